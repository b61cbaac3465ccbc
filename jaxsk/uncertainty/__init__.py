"""Standard errors, intervals, information criteria and tests that allow for overlapping pairs."""

from jaxsk.uncertainty.bootstrap import bootstrap
from jaxsk.uncertainty.compare import compare
from jaxsk.uncertainty.godambe import godambe
from jaxsk.uncertainty.nested import NestedTest, likelihood_ratio_test, wald_test
from jaxsk.uncertainty.result import Uncertainty

__all__ = [
    "NestedTest",
    "Uncertainty",
    "bootstrap",
    "compare",
    "godambe",
    "likelihood_ratio_test",
    "wald_test",
]
