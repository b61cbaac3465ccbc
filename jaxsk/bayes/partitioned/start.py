"""Where the chains start."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsk._core.errors import InputError, InputWarning, unknown_name
from jaxsk._core.layout import Layout, Params
from jaxsk.bayes.partitioned.posterior import ExtremesPosterior
from jaxsk.bayes.partitioned.priors import Sizes, typical
from jaxsk.bayes.priors import Prior
from jaxsk.data import Data
from jaxsk.fitting import FitResult, fit
from jaxsk.fitting.optimizer.minimize import Status
from jaxsk.models import Model

_STARTS = ("pairwise", "quick")
_SCATTER = 0.25  # between chains, on a log scale or in spreads of the data
_FARTHEST = 8.0  # a factor from the typical value: a fit may end on a bound, where no chain moves


def suggested(start: Any, model: Model, data: Data, fixed: tuple[str, ...]) -> Params:
    """The values that `start` stands for. A pairwise fit that fails suggests none."""
    if isinstance(start, Model | FitResult | ExtremesPosterior):
        values, own = start.params, model.params
        return {n: x for n, x in values.items() if n in own and np.shape(x) == np.shape(own[n])}
    if not isinstance(start, str) or start not in _STARTS:
        given = start if isinstance(start, str) else type(start).__name__
        raise unknown_name("start", given, [*_STARTS, "a model", "a fit", "a posterior"])
    if start == "quick":
        return {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        try:
            result = fit(model, data, fixed=[n for n in fixed if n in model.params], progress=False)
        except InputError:
            return {}
    if result.message == Status.INTERRUPTED.value:
        raise KeyboardInterrupt
    return result.model.params


def scattered(
    layout: Layout,
    priors: Mapping[str, Prior],
    sizes: Sizes,
    given: Params,
    rng: np.random.Generator,
) -> Params:
    """One chain's free parameters: near those given, or else near typical ones."""
    start = {}
    for name, (_, lower, upper) in priors.items():
        declaration = layout.declarations[name]
        usual = sizes.lean if name == "skew" else typical(name, declaration, sizes)
        value, floor = given.get(name, usual), declaration.support.lower
        step = _SCATTER * rng.standard_normal(lower.shape)
        if name in ("loc", "beta"):
            value = value + step * sizes.spread * (name == "loc")
        elif np.isfinite(floor):
            gap = np.clip(value - floor, (usual - floor) / _FARTHEST, (usual - floor) * _FARTHEST)
            value = floor + gap * np.exp(step)
        else:
            value = np.clip(value, -_FARTHEST, _FARTHEST) * np.exp(step) + step / 10
        start[name] = _inside(value, lower, upper, rng)
    return start


def _inside(value: Any, lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator) -> Any:
    """The value, or else a point a little inside the end that it is on or beyond."""
    with np.errstate(invalid="ignore"):
        room = np.minimum(upper - lower, np.abs(value) + np.abs(np.clip(value, lower, upper)))
        room = np.where(room > 0, room, np.minimum(upper - lower, 1)) * rng.uniform(0.05, 0.2)
        return np.where(value <= lower, lower + room, np.where(value >= upper, upper - room, value))
