"""Latent correlation functions, and the spaces on which each is valid."""

from jaxsk.correlations.askey import Askey
from jaxsk.correlations.correlation import Correlation
from jaxsk.correlations.exponential import Exponential
from jaxsk.correlations.space import Space

__all__ = ["Askey", "Correlation", "Exponential", "Space"]
