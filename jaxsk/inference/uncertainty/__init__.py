"""Standard errors, intervals, information criteria and tests that allow for overlapping pairs."""

from jaxsk.inference.uncertainty.bootstrap import bootstrap
from jaxsk.inference.uncertainty.godambe import godambe
from jaxsk.inference.uncertainty.record import Uncertainty

__all__ = ["Uncertainty", "bootstrap", "godambe"]
