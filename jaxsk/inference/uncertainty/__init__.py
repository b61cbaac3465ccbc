"""Standard errors, intervals, information criteria and tests that allow for overlapping pairs."""

from jaxsk.inference.uncertainty.bootstrap import bootstrap
from jaxsk.inference.uncertainty.compare import compare
from jaxsk.inference.uncertainty.godambe import godambe
from jaxsk.inference.uncertainty.nested import NestedTest, likelihood_ratio_test, wald_test
from jaxsk.inference.uncertainty.record import Uncertainty

__all__ = [
    "NestedTest",
    "Uncertainty",
    "bootstrap",
    "compare",
    "godambe",
    "likelihood_ratio_test",
    "wald_test",
]
