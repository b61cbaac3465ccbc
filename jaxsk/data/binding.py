"""Fits a model's shapes to the sites and variables that it is about to meet."""

from typing import TypeVar

from jaxsk._core.arguments import expect
from jaxsk._core.modules import check_supports, surfaces_of
from jaxsk._core.parameters import is_traced
from jaxsk.correlations.correlation import check_lags
from jaxsk.data.data import Data
from jaxsk.data.sites import Sites
from jaxsk.models import Model
from jaxsk.models.local_field import check_surfaces
from jaxsk.surfaces.evaluation import bind_surfaces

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
    model = model.location_rule.bind(sites.covariate_names)
    if surfaces_of(model):
        model = bind_surfaces(model, sites)
        check_surfaces(model, sites)
    check_supports(model)
    if not is_traced(model):
        model.check_space(sites.space)
    return model
