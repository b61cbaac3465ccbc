"""Fits by maximum likelihood."""

from jaxsk.fitting.fit import fit
from jaxsk.fitting.result import FitResult

__all__ = ["FitResult", "fit"]
