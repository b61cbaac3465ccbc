"""Fits a model's shapes to the sites and variables that it is about to meet."""

from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsk._core.arguments import expect
from jaxsk._core.errors import InputError
from jaxsk._core.parameters import check_supports, is_traced, with_values
from jaxsk.correlations.correlation import check_lags
from jaxsk.data.data import Data
from jaxsk.data.sites import Sites
from jaxsk.models import Model

M = TypeVar("M", bound=Model)


def bind_to_data(model: M, where: Data | Sites) -> M:
    """The model with one entry a variable, and `beta` shaped (covariates,) or (covariates, p).

    Refuses a model that does not suit the data, or is not valid on their space. Values that are
    traced cannot be checked.
    """
    expect(model, Model, "StudentT(Exponential())")
    sites = where.sites if isinstance(where, Data) else where
    expect(sites, Sites, "Sites(x=…, y=…)")
    model = model.for_variables(where.n_variables if isinstance(where, Data) else model.n_variables)
    model = model.for_sites(sites)
    check_lags(model.latent, sites.space)
    if model.beta is not None:
        model = with_values(model, {"beta": _shaped_beta(model, sites.covariate_names)})
    if not is_traced(model):
        check_supports(model)
        model.check_space(sites.space)
    return model


def beta_shape(model: Model, n_covariates: int) -> tuple[int, ...]:
    return (n_covariates, model.n_variables) if model.is_multivariate else (n_covariates,)


def _shaped_beta(model: Model, names: tuple[str, ...]) -> Any:
    shape, given = beta_shape(model, len(names)), jnp.shape(model.beta)
    if [n for n in given if n != 1] != [n for n in shape if n != 1]:
        have = f"the covariates {', '.join(names)}" if names else "no covariates"
        raise InputError(
            f"beta has shape {given}, but the sites have {have}, which asks for {shape}: "
            "give the sites the covariates of the model."
        )
    return model.beta.reshape(shape) if names else None


def covariate_effect(model: Model, sites: Sites) -> Float[Any, "#replicates sites #variables"]:
    """`covariates @ beta` for a conformed model, shaped to broadcast against `Data.cube`."""
    if model.beta is None:
        return np.zeros((1, len(sites), 1))
    effect = sites.covariates @ model.beta.reshape(len(model.beta), -1)
    return effect if effect.ndim == 3 else effect[None]
