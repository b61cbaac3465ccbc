"""Some of the replicates of data, or one of their variables."""

import jax
import numpy as np

from jaxsk._core.modules import evolve
from jaxsk.data.data import Data


def of_replicates(data: Data, replicates: np.ndarray) -> Data:
    """The replicates at these positions. Data that have one are left as they are."""
    if data.n_replicates == 1:
        return data
    sites = data.sites
    if sites.covariates.ndim == 3:
        sites = evolve(sites, covariates=sites.covariates[replicates])
    if sites.exposure is not None and sites.exposure.ndim == 2:
        sites = evolve(sites, exposure=sites.exposure[replicates])
    values, censored = jax.tree.map(lambda each: each[replicates], (data.values, data.censored))
    return evolve(data, values=values, censored=censored, sites=sites, replicate_labels=None)


def of_variable(data: Data, variable: int) -> Data:
    """The variable at this position, with no axis of variables."""
    if data.variables is None:
        return data
    values, censored = jax.tree.map(lambda each: each[..., variable], (data.values, data.censored))
    name = data.variables[variable]
    return evolve(data, values=values, censored=censored, variables=None, name=name)
