"""Pairwise likelihoods for spatial data that are not Gaussian, in JAX."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxsk import likelihoods, margins, special
from jaxsk._core.errors import InputError, InputWarning
from jaxsk._core.parameters import Interval, parameter
from jaxsk.bayes import Adjustment, Posterior, factor, sample_posterior
from jaxsk.bayes.partitioned import ExtremesPosterior, fit_extremes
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
    PoweredExponential,
    Separable,
    Spherical,
    SquaredExponential,
    Warped,
    Wendland,
)
from jaxsk.data import Data, Sites
from jaxsk.data.maxima import block_maxima
from jaxsk.diagnostics import (
    cross_validate,
    h_scatter,
    joint_exceedance,
    madogram,
    model_tail_dependence,
    outliers,
    return_levels,
    scores,
    tail_dependence,
    tail_dependence_in_time,
    variogram,
)
from jaxsk.fitting import FitResult, as_result, fit, unconstrained
from jaxsk.io import load, read_csv, read_sites, save
from jaxsk.likelihoods.loglik import loglik
from jaxsk.likelihoods.vecchia.likelihood import vecchia_terms
from jaxsk.models import (
    BrownResnick,
    ChiSquare,
    Copula,
    ExtremalT,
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
from jaxsk.prediction import Prediction, Spread, grid, predict, predict_blocks, simulate_conditional
from jaxsk.selection import AutoResult, auto
from jaxsk.simulation import simulate
from jaxsk.surfaces import Linear, Network, Smooth
from jaxsk.uncertainty import (
    NestedTest,
    Uncertainty,
    bootstrap,
    compare,
    godambe,
    likelihood_ratio_test,
    wald_test,
)

if TYPE_CHECKING:
    from jaxsk import plots

__version__ = "0.2.0"

__all__ = [
    "Adjustment",
    "Anisotropic",
    "Askey",
    "AutoResult",
    "BrownResnick",
    "Cauchy",
    "ChiSquare",
    "Copula",
    "Correlation",
    "Cutoff",
    "Dagum",
    "Data",
    "Exponential",
    "ExtremalT",
    "ExtremesPosterior",
    "Field",
    "FitResult",
    "Gaussian",
    "Gneiting",
    "InputError",
    "InputWarning",
    "Interval",
    "Lag",
    "Linear",
    "Matern",
    "Mixed",
    "MomentMatched",
    "MultivariateGaussian",
    "MultivariateSkewGaussian",
    "Nearest",
    "Nested",
    "NestedTest",
    "Network",
    "PairRule",
    "Pairs",
    "PartitionedSkewT",
    "Posterior",
    "PoweredExponential",
    "Prediction",
    "Region",
    "Separable",
    "Sites",
    "SkewGaussian",
    "SkewT",
    "Smooth",
    "Spherical",
    "Spread",
    "SquaredExponential",
    "StudentT",
    "TransformedGaussian",
    "TukeyGH",
    "TukeyH",
    "TwoPieceGaussian",
    "TwoPieceT",
    "TwoPieceTukeyH",
    "Uncertainty",
    "Warped",
    "Wendland",
    "as_result",
    "auto",
    "block_maxima",
    "bootstrap",
    "compare",
    "cross_validate",
    "factor",
    "fit",
    "fit_extremes",
    "godambe",
    "grid",
    "h_scatter",
    "joint_exceedance",
    "likelihood_ratio_test",
    "likelihoods",
    "load",
    "loglik",
    "madogram",
    "margins",
    "model_tail_dependence",
    "outliers",
    "parameter",
    "plots",
    "predict",
    "predict_blocks",
    "read_csv",
    "read_sites",
    "return_levels",
    "sample_posterior",
    "save",
    "scores",
    "simulate",
    "simulate_conditional",
    "special",
    "tail_dependence",
    "tail_dependence_in_time",
    "unconstrained",
    "variogram",
    "vecchia_terms",
    "wald_test",
]


def __getattr__(name: str) -> ModuleType:
    """`plots` is loaded when it is first used, since matplotlib is slow to import."""
    if name == "plots":
        return importlib.import_module("jaxsk.plots")
    raise AttributeError(f"module 'jaxsk' has no attribute {name!r}")
