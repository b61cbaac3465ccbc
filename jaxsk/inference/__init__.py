"""Likelihood sums, fits and their uncertainty."""

from jaxsk.inference.fit import fit
from jaxsk.inference.loglik import loglik
from jaxsk.inference.result import FitResult

__all__ = ["FitResult", "fit", "loglik"]
