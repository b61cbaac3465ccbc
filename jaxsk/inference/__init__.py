"""Likelihood sums, fits and their uncertainty."""

from jaxsk.inference.fit import fit
from jaxsk.inference.loglik import loglik
from jaxsk.inference.result import FitResult
from jaxsk.inference.uncertainty import Uncertainty, bootstrap, godambe

__all__ = ["FitResult", "Uncertainty", "bootstrap", "fit", "godambe", "loglik"]
