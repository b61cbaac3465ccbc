"""The methods of prediction, and the choice among them."""

import dataclasses
from typing import Any, NamedTuple, TypeAlias

from jaxtyping import PRNGKeyArray

from jaxsk._core.arguments import Unstated, as_count
from jaxsk._core.errors import InputError, unknown_name
from jaxsk.data import Data, Sites
from jaxsk.latent.stationary_form import StationaryForm
from jaxsk.models import Model
from jaxsk.models.site_parameters import margin_surfaces
from jaxsk.prediction.kriging.predictor import Kriging
from jaxsk.prediction.kriging.spread import Everything, as_neighbors
from jaxsk.prediction.kriging.universal import Design, UniversalKriging
from jaxsk.prediction.latent.predictor import LatentPredictor
from jaxsk.prediction.latent.setting import is_predicted_latently
from jaxsk.prediction.laws import Law
from jaxsk.prediction.max_stable.predictor import MaxStablePredictor
from jaxsk.prediction.optimal import Optimal
from jaxsk.prediction.prediction import Prediction
from jaxsk.prediction.request import PLAIN, Request
from jaxsk.prediction.varying import VaryingPredictor
from jaxsk.simulation.keys import generator_or_default

METHODS = ("linear", "optimal")
Predictor: TypeAlias = (
    Kriging | UniversalKriging | Optimal | LatentPredictor | MaxStablePredictor | VaryingPredictor
)


# Kriging, but for a copula, a chi-square field or censored data, which get their own distribution.
DEFAULT_METHOD: str = Unstated("linear")


class Options(NamedTuple):
    """The arguments of `predict` that choose a predictor, not yet checked."""

    method: str
    neighbors: int | str | None
    key: PRNGKeyArray | None = None
    particles: int | None = None
    request: Request = PLAIN


def make_predictor(model: Model, data: Data, n_targets: int, options: Options) -> Predictor:
    """What gives the distributions at targets, or at each site from the others."""
    method, asked, key, particles, request = options
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if request.trend and request.design is None:
        request = request._replace(design=Design.of(model, data.sites))
    if StationaryForm.is_needed(model):
        form = StationaryForm(model, data.sites)
        options = options._replace(request=request)
        inner = make_predictor(form.model, form.data(data), n_targets, options)
        return VaryingPredictor(form, data, inner)
    if method is DEFAULT_METHOD and is_predicted_latently(model, data):
        method = "optimal"
    neighbors = as_neighbors(
        asked, model.is_gaussian or model.transforms_gaussian or method == "linear"
    )
    if method == "linear":
        if particles is not None:
            raise InputError("particles belongs to method='optimal': give that, or leave it out.")
        _check_linear(model, data)
        return request.kriging(model, data, neighbors, n_targets)
    particles = None if particles is None else as_count(particles, "particles")
    rng = generator_or_default(key)
    is_latent = is_predicted_latently(model, data)
    if request == PLAIN and not is_latent:
        return Optimal(model, data, neighbors, n_targets, rng, particles)
    if model.is_gaussian and not is_latent and request.widening is None:
        return request.kriging(model, data, neighbors, n_targets)
    if request != PLAIN and not model.transforms_gaussian:
        raise InputError(
            f"The distribution of this {type(model).__name__} is sampled, and offers neither "
            "noise=False nor uncertainty='trend': use method='linear', or a transform of a "
            "Gaussian field such as TukeyGH. uncertainty= also takes the result of godambe."
        )
    if model.is_max_stable:
        return MaxStablePredictor(model, data, neighbors, particles)
    return LatentPredictor(model, data, neighbors, n_targets, rng, particles, request)


def _check_linear(model: Model, data: Data) -> None:
    if margin_surfaces(model):
        raise InputError(
            "The shape of this model's margin varies by site, so that it has no one variance to "
            "krige with: leave method out, or give method='optimal'."
        )
    has_exposure = model.location_rule.uses_exposure and data.sites.exposure is not None
    if data.censored is not None or has_exposure:
        raise InputError(
            "Kriging would take limits for values, and counts as if they had no exposure: leave "
            "method out, or give method='optimal'."
        )


def cautions(model: Model, data: Data, method: str) -> tuple[str, ...]:
    """What to say when chances are read from a Gaussian distribution that nobody asked for."""
    if method is not DEFAULT_METHOD or model.is_gaussian or is_predicted_latently(model, data):
        return ()
    return (
        f"These quantiles and chances are those of a Gaussian distribution with the kriging mean "
        f"and variance, and may be far from those of a {type(model).__name__} field: give "
        "method='optimal' for its own, or method='linear' to keep these.",
    )


def as_prediction(law: Law, sites: Sites, data: Data, predictor: Any) -> Prediction:
    """The distributions, with how this predictor found them."""
    neighbors = None if isinstance(predictor.neighbors, Everything) else predictor.neighbors
    notes = tuple(predictor.notes)
    if isinstance(getattr(predictor, "inner", predictor), Kriging | UniversalKriging):
        return dataclasses.replace(
            Prediction.of(law, sites, data, "linear", neighbors), notes=notes
        )
    prediction, error = Prediction.of(law, sites, data, "optimal", neighbors), predictor.mc_error
    return dataclasses.replace(
        prediction, mc_error=error, particles=predictor.particles, notes=notes
    )
