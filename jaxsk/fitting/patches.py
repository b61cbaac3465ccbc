"""How many independent patches of a field a region holds."""

import numpy as np

from jaxsk._core.modules import evolve
from jaxsk.conditioning.kernels import LatentKernel
from jaxsk.data import Sites
from jaxsk.latent.stationary_form import StationaryForm
from jaxsk.models import Model


def mean_correlation(model: Model, sites: Sites) -> float:
    """That of two observations taken at random: one over the number of independent patches."""
    i, j = np.random.default_rng(0).integers(len(sites), size=(2, 2**14))
    form = StationaryForm(model, sites)
    field, sites = form.model.marginal(0), form.sites(evolve(sites, error=None))
    lags = field.latent.lag(sites.points[i], sites.points[j], sites.space)
    between = (1 - field.nugget) * LatentKernel(field.latent).entries(lags, 0, 0)
    return float(max(between.mean() + field.nugget / len(sites), 1 / len(sites)))
