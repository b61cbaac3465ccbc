"""Likelihood sums, fits and their uncertainty."""

from jaxsk.inference.bayes import Adjustment, Posterior, factor, sample_posterior
from jaxsk.inference.fit import fit
from jaxsk.inference.loglik import loglik
from jaxsk.inference.result import FitResult
from jaxsk.inference.uncertainty import (
    NestedTest,
    Uncertainty,
    bootstrap,
    compare,
    godambe,
    likelihood_ratio_test,
    wald_test,
)

__all__ = [
    "Adjustment",
    "FitResult",
    "NestedTest",
    "Posterior",
    "Uncertainty",
    "bootstrap",
    "compare",
    "factor",
    "fit",
    "godambe",
    "likelihood_ratio_test",
    "loglik",
    "sample_posterior",
    "wald_test",
]
