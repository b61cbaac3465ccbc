"""Pairwise likelihoods for spatial data that are not Gaussian, in JAX."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxsk import special
from jaxsk._core.errors import InputError, InputWarning
from jaxsk._core.parameters import Interval, parameter
from jaxsk.bayes.adjustment import Adjustment
from jaxsk.bayes.factor import factor
from jaxsk.bayes.partitioned import ExtremesPosterior, fit_extremes
from jaxsk.bayes.posterior import Posterior
from jaxsk.bayes.sample import sample_posterior
from jaxsk.correlations import (
    Anisotropic,
    Askey,
    Cauchy,
    Correlation,
    Dagum,
    Exponential,
    Gneiting,
    Lag,
    Matern,
    Nested,
    Separable,
    Wendland,
)
from jaxsk.data import Data, Sites
from jaxsk.diagnostics import (
    cross_validate,
    h_scatter,
    model_tail_dependence,
    outliers,
    scores,
    tail_dependence,
    tail_dependence_in_time,
    variogram,
)
from jaxsk.fitting import FitResult, fit
from jaxsk.io import load, read_csv, read_sites, save
from jaxsk.likelihoods.loglik import loglik
from jaxsk.models import (
    Field,
    Gaussian,
    MomentMatched,
    MultivariateGaussian,
    MultivariateSkewGaussian,
    PartitionedSkewT,
    Region,
    SkewGaussian,
    SkewT,
    StudentT,
    TransformedGaussian,
    TukeyGH,
    TukeyH,
    TwoPieceGaussian,
    TwoPieceT,
    TwoPieceTukeyH,
)
from jaxsk.pairs import Cutoff, Mixed, Nearest, PairRule, Pairs
from jaxsk.prediction import Prediction, Spread, grid, predict, simulate_conditional
from jaxsk.simulation import simulate
from jaxsk.uncertainty.bootstrap import bootstrap
from jaxsk.uncertainty.compare import compare
from jaxsk.uncertainty.godambe import godambe
from jaxsk.uncertainty.nested import NestedTest, likelihood_ratio_test, wald_test
from jaxsk.uncertainty.result import Uncertainty

if TYPE_CHECKING:
    from jaxsk import plots

__all__ = [
    "Adjustment",
    "Anisotropic",
    "Askey",
    "Cauchy",
    "Correlation",
    "Cutoff",
    "Dagum",
    "Data",
    "Exponential",
    "ExtremesPosterior",
    "Field",
    "FitResult",
    "Gaussian",
    "Gneiting",
    "InputError",
    "InputWarning",
    "Interval",
    "Lag",
    "Matern",
    "Mixed",
    "MomentMatched",
    "MultivariateGaussian",
    "MultivariateSkewGaussian",
    "Nearest",
    "Nested",
    "NestedTest",
    "PairRule",
    "Pairs",
    "PartitionedSkewT",
    "Posterior",
    "Prediction",
    "Region",
    "Separable",
    "Sites",
    "SkewGaussian",
    "SkewT",
    "Spread",
    "StudentT",
    "TransformedGaussian",
    "TukeyGH",
    "TukeyH",
    "TwoPieceGaussian",
    "TwoPieceT",
    "TwoPieceTukeyH",
    "Uncertainty",
    "Wendland",
    "bootstrap",
    "compare",
    "cross_validate",
    "factor",
    "fit",
    "fit_extremes",
    "godambe",
    "grid",
    "h_scatter",
    "likelihood_ratio_test",
    "load",
    "loglik",
    "model_tail_dependence",
    "outliers",
    "parameter",
    "plots",
    "predict",
    "read_csv",
    "read_sites",
    "sample_posterior",
    "save",
    "scores",
    "simulate",
    "simulate_conditional",
    "special",
    "tail_dependence",
    "tail_dependence_in_time",
    "variogram",
    "wald_test",
]


def __getattr__(name: str) -> ModuleType:
    """`plots` is loaded when it is first used, since matplotlib is slow to import."""
    if name == "plots":
        return importlib.import_module("jaxsk.plots")
    raise AttributeError(f"module 'jaxsk' has no attribute {name!r}")
