"""The methods of prediction, and the choice among them."""

import dataclasses

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsk._core.arguments import as_count
from jaxsk._core.errors import InputError, unknown_name
from jaxsk.data import Data, Sites
from jaxsk.models import Model
from jaxsk.prediction.kriging.predictor import Kriging
from jaxsk.prediction.kriging.spread import as_neighbors
from jaxsk.prediction.laws import Law
from jaxsk.prediction.optimal import Optimal
from jaxsk.prediction.prediction import Prediction
from jaxsk.simulation.keys import generator

METHODS = ("linear", "optimal")


class _Unstated(str):
    """A default that can be told from the same word when a caller gives it."""


# Kriging, but for a model that has a margin of its own, which gets its own distribution.
DEFAULT_METHOD: str = _Unstated("linear")


def make_predictor(
    model: Model,
    data: Data,
    n_targets: int,
    method: str,
    neighbors: int | None,
    key: PRNGKeyArray | None,
    particles: int | None,
) -> Kriging | Optimal:
    """What gives the distributions at targets, or at each site from the others."""
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    neighbors = as_neighbors(
        neighbors, model.is_gaussian or model.transforms_gaussian or method == "linear"
    )
    if method == "linear":
        if particles is not None:
            raise InputError("particles belongs to method='optimal': give that, or leave it out.")
        return Kriging(model, data, neighbors, n_targets)
    particles = None if particles is None else as_count(particles, "particles")
    rng = np.random.default_rng(0) if key is None else generator(key)
    return Optimal(model, data, neighbors, n_targets, rng, particles)


def as_prediction(law: Law, sites: Sites, data: Data, predictor: Kriging | Optimal) -> Prediction:
    """The distributions, with how this predictor found them."""
    if isinstance(predictor, Kriging):
        return Prediction.of(law, sites, data, "linear", predictor.neighbors)
    prediction = Prediction.of(law, sites, data, "optimal", predictor.neighbors)
    error, notes = predictor.mc_error, tuple(predictor.notes)
    return dataclasses.replace(
        prediction, mc_error=error, particles=predictor.particles, notes=notes
    )
