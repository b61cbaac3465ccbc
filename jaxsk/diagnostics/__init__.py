"""Variograms, outliers, scores and cross-validation."""

from jaxsk.diagnostics.scores import scores
from jaxsk.diagnostics.validation import cross_validate

__all__ = [
    "cross_validate",
    "scores",
]
