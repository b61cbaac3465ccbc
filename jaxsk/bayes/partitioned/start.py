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
from jaxsk.models import Gaussian, Model

_STARTS = ("pairwise", "quick")
_SCATTER = 0.5  # between chains, on a log scale or in spreads of the data
_FARTHEST = 8.0  # a factor from the typical value: a fit may end on a bound, where no chain moves
_MEAN_Z = 0.85  # over the scale, at a typical df
# Two cells that trade places each day mimic two that persist. From 0, chains fall into that mode.
_PERSISTENCE = 0.7


def suggested(
    start: Any, model: Model, data: Data, threshold: float, fixed: tuple[str, ...]
) -> Params:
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
            result = _pairwise_fit(model, data, threshold, fixed)
        except InputError:
            return {}
    if result.message == Status.INTERRUPTED.value:
        raise KeyboardInterrupt
    return result.model.params


def _pairwise_fit(model: Any, data: Data, threshold: float, fixed: tuple[str, ...]) -> FitResult:
    """A fit of the Gaussian field with this correlation, which knows censored values as limits."""
    gaussian = Gaussian(model.latent, **{n: getattr(model, n) for n in ("beta", "nugget")})
    below = data.values <= threshold
    if np.any(below):
        data = Data(np.maximum(data.values, threshold), data.sites, censored=-below.astype(np.int8))
    held = [name for name in fixed if name in gaussian.params and name not in ("loc", "scale")]
    return fit(gaussian, data, fixed=held, progress=False)


def scattered(
    layout: Layout,
    priors: Mapping[str, Prior],
    sizes: Sizes,
    given: Params,
    chain: int,
    rng: np.random.Generator,
) -> Params:
    """One chain's free parameters: scattered about those given, or else about typical ones.

    Every second chain has the opposite skew, with a `loc` that keeps the mean.
    """
    centre = {name: typical(name, layout.declarations[name], sizes) for name in priors}
    centre |= {name: value for name, value in given.items() if name in priors}
    if "skew" in priors:
        before = centre["skew"]
        size = np.clip(abs(before), 1, _FARTHEST)
        centre["skew"] = (-1) ** chain * (np.sign(before) or sizes.lean) * size
        if "loc" in priors:
            shift = _MEAN_Z * (before - centre["skew"]) * centre.get("scale", sizes.spread)
            centre["loc"] = centre["loc"] + shift
    start = {}
    for name, (_, lower, upper) in priors.items():
        declaration = layout.declarations[name]
        value, floor = centre[name], declaration.support.lower
        step = _SCATTER * rng.standard_normal(lower.shape)
        if name == "loc":
            value = value + step * sizes.spread
        elif name == "beta":
            value = value + step * sizes.spread / np.hypot(sizes.spread / sizes.slopes, sizes.means)
        elif name.startswith("persistence"):
            value = np.tanh(np.arctanh(_PERSISTENCE) + step / 2)
        elif np.isfinite(floor):
            usual = typical(name, declaration, sizes) - floor
            gap = np.clip(value - floor, usual / _FARTHEST, usual * _FARTHEST)
            value = floor + gap * np.exp(step)
        else:
            value = value * np.exp(step)
        start[name] = _inside(value, lower, upper, rng)
    return start


def _inside(value: Any, lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator) -> Any:
    """The value, or else a point a little inside the end that it is on or beyond."""
    with np.errstate(invalid="ignore"):
        room = np.minimum(upper - lower, np.abs(value) + np.abs(np.clip(value, lower, upper)))
        room = np.where(room > 0, room, np.minimum(upper - lower, 1)) * rng.uniform(0.05, 0.2)
        return np.where(value <= lower, lower + room, np.where(value >= upper, upper - room, value))
