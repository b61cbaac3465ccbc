"""Fits by maximum likelihood."""

from jaxsk.fitting.fit import fit
from jaxsk.fitting.own_loop import as_result, unconstrained
from jaxsk.fitting.result import FitResult

__all__ = ["FitResult", "as_result", "fit", "unconstrained"]
