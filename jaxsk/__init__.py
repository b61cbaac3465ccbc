"""Pairwise likelihoods for spatial data that are not Gaussian, in JAX.

Each name is loaded when it is first used, so that a program pays only for the parts that it needs.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxsk import likelihoods, margins, plots, special
    from jaxsk._backend.disk_cache import use_disk_cache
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
    from jaxsk.prediction import (
        Prediction,
        Spread,
        grid,
        predict,
        predict_blocks,
        simulate_conditional,
    )
    from jaxsk.selection import AutoResult
    from jaxsk.selection.auto import auto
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
    "use_disk_cache",
    "variogram",
    "vecchia_terms",
    "wald_test",
]

_NAMES_IN = {
    "_backend.disk_cache": "use_disk_cache",
    "_core.errors": "InputError InputWarning",
    "_core.parameters": "Interval parameter",
    "bayes": "Adjustment Posterior factor sample_posterior",
    "bayes.partitioned": "ExtremesPosterior fit_extremes",
    "correlations": (
        "Anisotropic Askey Cauchy Correlation Dagum Exponential Gneiting Lag Matern Nested "
        "PoweredExponential Separable Spherical SquaredExponential Warped Wendland"
    ),
    "data": "Data Sites",
    "data.maxima": "block_maxima",
    "diagnostics": (
        "cross_validate h_scatter joint_exceedance madogram model_tail_dependence outliers "
        "return_levels scores tail_dependence tail_dependence_in_time variogram"
    ),
    "fitting": "FitResult as_result fit unconstrained",
    "io": "load read_csv read_sites save",
    "likelihoods.loglik": "loglik",
    "likelihoods.vecchia.likelihood": "vecchia_terms",
    "models": (
        "BrownResnick ChiSquare Copula ExtremalT Field Gaussian MomentMatched "
        "MultivariateGaussian MultivariateSkewGaussian PartitionedSkewT Region SkewGaussian "
        "SkewT StudentT TransformedGaussian TukeyGH TukeyH TwoPieceGaussian TwoPieceT "
        "TwoPieceTukeyH"
    ),
    "pairs": "Cutoff Mixed Nearest PairRule Pairs",
    "prediction": "Prediction Spread grid predict predict_blocks simulate_conditional",
    "selection": "AutoResult auto",
    "simulation": "simulate",
    "surfaces": "Linear Network Smooth",
    "uncertainty": (
        "NestedTest Uncertainty bootstrap compare godambe likelihood_ratio_test wald_test"
    ),
}
_HOME = {name: module for module, names in _NAMES_IN.items() for name in names.split()}

if not TYPE_CHECKING:  # a checker should still find a misspelt name

    def __getattr__(name: str) -> Any:
        if name in _HOME:
            globals()[name] = getattr(importlib.import_module(f"jaxsk.{_HOME[name]}"), name)
            return globals()[name]
        is_package = name.isidentifier() and not name.startswith("__")
        if is_package and importlib.util.find_spec(f"jaxsk.{name}"):
            return importlib.import_module(f"jaxsk.{name}")
        raise AttributeError(f"module 'jaxsk' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
