"""Predicts new observations from data and a model."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsk._backend.memory import require_memory
from jaxsk._backend.placement import placed_on
from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import expect
from jaxsk._core.errors import InputError, InputWarning
from jaxsk._core.parameters import is_traced
from jaxsk._core.progress import Progress
from jaxsk.data import Data, Sites
from jaxsk.data.binding import bind_to_data
from jaxsk.models import Model
from jaxsk.prediction.assembly import assemble
from jaxsk.prediction.methods import (
    DEFAULT_METHOD,
    Options,
    as_prediction,
    cautions,
    make_predictor,
)
from jaxsk.prediction.mixture import mixed
from jaxsk.prediction.prediction import Prediction
from jaxsk.prediction.request import PLAIN, Request
from jaxsk.prediction.targets import Targets

_PARAMETER_DRAWS = 32
_PART = 2**18  # targets at a time, so that a large map holds little more than its result


def predict(
    model: Model,
    data: Data,
    sites: Sites,
    method: str = DEFAULT_METHOD,
    neighbors: int | str | None = None,
    key: PRNGKeyArray | None = None,
    *,
    particles: int | None = None,
    progress: bool | None = None,
    noise: bool = True,
    uncertainty: Any = None,
    dtype: Any = "float64",
    devices: Any = None,
) -> Prediction:
    """Predicts the distribution of a new observation at each site, for each replicate and variable.

    With no nugget, an observed site gets its datum and variance 0. With one, it gets a smoothed
    value. The parameters are taken as known, unless `uncertainty` is given.

    Args:
        model: Any model with a `mean`, a `variance` and a `covariance`.
        data: The observations. Each replicate is predicted from its own.
        sites: The targets, with the covariates that the model uses. Those in another CRS are
            reprojected. The cells of a grid that are masked or lack a covariate get NaN.
        method: `"linear"` is simple kriging, or cokriging, and gives Gaussian distributions.
            `"optimal"` is the field's own conditional distribution: exact for a Gaussian field or
            a transform of one, and else sampled, with the error of each mean in `mc_error`.
            Unless told, a `Copula`, or any model of censored data, gets its own distribution.
        neighbors: How many of the nearest places serve a target, for each variable. `None` uses all
            the data while that is cheap, and else the nearest 40; for a sampled distribution, 20.
            `Spread(100)` takes them at several distances, which suits targets in large gaps.
            `"all"` gives the exact kriging mean at any size; above 4,000 observations, the
            variance then comes from 64 neighbours.
        key: For a sampled distribution. Without one, every call uses the same random numbers.
        particles: The effort for a sampled distribution, 256 by default. Four times as many halve
            its error.
        progress: Whether to show a progress bar. By default a long job does, in a terminal.
        noise: `False` leaves the nugget out of the targets, and so predicts the smooth signal.
        uncertainty: `"trend"` takes the mean and the covariates' slopes as unknown, which gives
            ordinary or universal kriging. What `godambe`, `bootstrap` or `sample_posterior` gives
            is carried into the result, as a mixture over 32 sets of all the parameters.
        dtype: `"float32"` solves the neighbours' kriging systems in single precision, and those
            that it cannot hold again in double. All else stays in float64.
        devices: This host's JAX devices, or a count, which share the targets of kriging.

    Returns:
        A distribution for each target, with its mean, quantiles and chances.

    Example:
        >>> data = sk.Data([0.3, -0.1, 1.2], sk.Sites(x=[0.0, 1.0, 2.5]))
        >>> model = sk.Gaussian(sk.Exponential(2.0))
        >>> sk.predict(model, data, sk.Sites(x=[1.0]), uncertainty="trend").mean.round(3).tolist()
        [-0.1]
    """
    sites = sites.sites if isinstance(sites, Data) else sites
    expect(sites, Sites, "Sites(x=…, y=…) or grid(data)")
    model = prepare(model, data, sites)
    is_trend = isinstance(uncertainty, str) and uncertainty == "trend"
    options = Options(method, neighbors, key, particles, Request(bool(noise), is_trend))
    with placed_on(devices, dtype):
        if uncertainty is None or is_trend:
            prediction = predict_in_parts(model, data, sites, options, progress)
        else:
            models = _plausible(uncertainty, model)
            prediction = _over_parameters(models, data, sites, options, progress)
    return dataclasses.replace(prediction, cautions=cautions(model, data, method))


def predict_in_parts(
    model: Model, data: Data, sites: Sites, options: Options, progress: bool | None
) -> Prediction:
    """The prediction of a bound model."""
    targets = Targets(sites, data, model)
    count = int(np.count_nonzero(targets.wanted))
    predictor = make_predictor(model, data, count, options)
    # A sampled law must see all its targets at once, to tell whether its tables fit in memory.
    # And each part goes once over the data, which must stay a small share of its work.
    size = None if getattr(predictor, "particles", None) else max(_PART, 4 * data.values.size)
    with Progress("Predicting", progress) as bar:
        share = _ShareOf(bar, count)

        def at(part: Sites) -> Prediction:
            share.begin(len(part))
            return as_prediction(predictor.at(part, share), part, data, predictor)

        parts = ((rows, at(part)) for rows, part in targets.parts(size))
        return assemble(parts, sites, targets.wanted)


def _plausible(uncertainty: Any, model: Model) -> list[Model]:
    """The models over which a prediction is averaged."""
    if not hasattr(uncertainty, "plausible_models"):
        raise InputError(
            "uncertainty takes 'trend', or what godambe, bootstrap or sample_posterior gives, not "
            f"{uncertainty!r:.60}."
        )
    models = uncertainty.plausible_models(_PARAMETER_DRAWS)
    if len({jax.tree.structure(each) for each in (models[0], model)}) > 1:
        raise InputError(
            f"That uncertainty is of another model, a {models[0].title}: give that of this fit."
        )
    return models


def _over_parameters(
    models: list[Model], data: Data, sites: Sites, options: Options, progress: bool | None
) -> Prediction:
    job = f"A prediction at {len(sites):,} targets for each of {len(models)} sets of parameters"
    size = 64 * len(models) * len(sites) * data.n_replicates * data.n_variables
    require_memory(size, job, "predict in parts, or give uncertainty='trend'")
    parts: list[Prediction] = []
    with Progress("Predicting", progress) as bar, warnings.catch_warnings():
        for model in models:
            parts.append(predict_in_parts(prepare(model, data, sites), data, sites, options, False))
            warnings.simplefilter("ignore", InputWarning)  # the first has given them
            bar.update(len(parts) / len(models))
    prediction = mixed(parts, np.ones(len(parts)).tolist(), has_counts(models[0]))
    note = f"It is the mixture over {len(parts)} plausible sets of parameters."
    return dataclasses.replace(prediction, notes=(*prediction.notes, note))


def has_counts(model: Model) -> bool:
    return model.location_rule.margin.is_discrete


class _ShareOf(Progress):
    """Reports the progress of each part of a job on the bar of the whole."""

    def __init__(self, whole: Progress, total: int) -> None:
        self._whole, self._total = whole, max(total, 1)
        self._before = self._size = 0

    def begin(self, size: int) -> None:
        self._before, self._size = self._before + self._size, size

    def update(self, done: float, note: str = "") -> None:
        self._whole.update((self._before + done * self._size) / self._total, note)


def predict_drop_one(
    model: Model,
    data: Data,
    method: str = DEFAULT_METHOD,
    neighbors: int | str | None = None,
    key: PRNGKeyArray | None = None,
    *,
    particles: int | None = None,
    progress: bool | None = None,
    request: Request = PLAIN,
) -> Prediction:
    """Predicts the observations at each site from those at all others, as `predict` would."""
    model = prepare(model, data, None)
    predictor = make_predictor(model, data, 0, Options(method, neighbors, key, particles, request))
    with Progress("Predicting", progress) as bar:
        law = predictor.drop_one(bar)
    return as_prediction(law, data.sites, data, predictor)


def prepare(model: Model, data: Data, sites: Sites | None) -> Model:
    """Checks the arguments' kinds, and conforms the model to the data."""
    expect(model, Model, "result.model or StudentT(Exponential())")
    expect(data, Data, "read_csv(…) or Data(values, sites)")
    if is_traced((model, data, sites)):
        raise InputError("predict runs on the host: call it outside jit, grad and vmap.")
    with own_settings():
        return bind_to_data(model.replace(**model.params), data)
