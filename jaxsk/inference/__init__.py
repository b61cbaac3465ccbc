"""Likelihood sums, fits and their uncertainty."""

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
    "FitResult",
    "NestedTest",
    "Uncertainty",
    "bootstrap",
    "compare",
    "fit",
    "godambe",
    "likelihood_ratio_test",
    "loglik",
    "wald_test",
]
