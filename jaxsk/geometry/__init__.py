"""Spaces, lags, searches for neighbours, and orderings of points."""

from jaxsk.geometry.lag import Lag
from jaxsk.geometry.space import Space

__all__ = ["Lag", "Space"]
