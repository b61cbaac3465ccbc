"""Predicts new observations from data and a model."""

import jax
from jaxtyping import PRNGKeyArray

from jaxsk.data import Data, Sites
from jaxsk.data.arrays import as_count
from jaxsk.data.conform import conform, expect
from jaxsk.errors import InputError, unknown_name
from jaxsk.models import Model
from jaxsk.parameters import is_traced
from jaxsk.prediction.linear import Kriging
from jaxsk.prediction.prediction import Prediction
from jaxsk.prediction.targets import match_targets
from jaxsk.progress import Progress

METHODS = {"linear": Kriging}


def predict(
    model: Model,
    data: Data,
    sites: Sites,
    method: str = "linear",
    neighbors: int | None = None,
    key: PRNGKeyArray | None = None,
    *,
    progress: bool | None = None,
) -> Prediction:
    """The law of a new observation at each site, for each replicate and variable of the data.

    With no nugget, an observed site gets its datum and variance 0. With one, it gets a smoothed
    value. The parameters are taken as known.

    Args:
        model: Any model with a `mean`, a `variance` and a `covariance`.
        data: The observations. Each replicate is predicted from its own.
        sites: The targets, with the covariates that the model uses.
        method: `"linear"` is simple kriging, or cokriging, and gives Gaussian laws.
        neighbors: How many of the nearest places serve a target, for each variable. `None` uses
            all the data while that is cheap, and else the nearest 40.
        key: For a method that draws at random, which `"linear"` does not.
        progress: Whether to show a progress bar. By default a long job does, in a terminal.
    """
    sites = sites.sites if isinstance(sites, Data) else sites
    expect(sites, Sites, "Sites(x=…, y=…) or grid(data)")
    model, neighbors = _prepare(model, data, sites, method, neighbors)
    targets = match_targets(sites, data, model)
    predictor = METHODS[method](model, data, neighbors, len(sites))
    with Progress("Predicting", progress) as bar:
        law = predictor.at(targets, bar)
    return Prediction.of(law, sites, data, method, predictor.neighbors)


def predict_drop_one(
    model: Model,
    data: Data,
    method: str = "linear",
    neighbors: int | None = None,
    key: PRNGKeyArray | None = None,
    *,
    progress: bool | None = None,
) -> Prediction:
    """Predicts the observations at each site from those at all others, as `predict` would."""
    model, neighbors = _prepare(model, data, None, method, neighbors)
    predictor = METHODS[method](model, data, neighbors, 0)
    with Progress("Predicting", progress) as bar:
        law = predictor.drop_one(bar)
    return Prediction.of(law, data.sites, data, method, predictor.neighbors)


def _prepare(
    model: Model, data: Data, sites: Sites | None, method: str, neighbors: int | None
) -> tuple[Model, int | None]:
    expect(model, Model, "result.model or StudentT(Exponential())")
    expect(data, Data, "read_csv(…) or Data(values, sites)")
    if is_traced((model, data, sites)):
        raise InputError("predict runs on the host: call it outside jit, grad and vmap.")
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    with jax.enable_x64():
        model = conform(model.replace(**model.params), data)
    return model, None if neighbors is None else as_count(neighbors, "neighbors")
