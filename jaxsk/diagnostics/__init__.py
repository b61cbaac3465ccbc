"""Variograms, outliers, scores and cross-validation."""

from jaxsk.diagnostics.empirical import variogram
from jaxsk.diagnostics.neighbors import h_scatter, outliers
from jaxsk.diagnostics.scores import scores
from jaxsk.diagnostics.validation import cross_validate

__all__ = [
    "cross_validate",
    "h_scatter",
    "outliers",
    "scores",
    "variogram",
]
