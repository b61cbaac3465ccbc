"""Variograms, tail dependence, outliers, scores and cross-validation."""

from jaxsk.diagnostics.empirical import variogram
from jaxsk.diagnostics.joint_exceedance import joint_exceedance
from jaxsk.diagnostics.madogram import madogram
from jaxsk.diagnostics.model_tails import model_tail_dependence
from jaxsk.diagnostics.neighbors import h_scatter, outliers
from jaxsk.diagnostics.return_levels import return_levels
from jaxsk.diagnostics.scores import scores
from jaxsk.diagnostics.tails import tail_dependence, tail_dependence_in_time
from jaxsk.diagnostics.validation import cross_validate

__all__ = [
    "cross_validate",
    "h_scatter",
    "joint_exceedance",
    "madogram",
    "model_tail_dependence",
    "outliers",
    "return_levels",
    "scores",
    "tail_dependence",
    "tail_dependence_in_time",
    "variogram",
]
