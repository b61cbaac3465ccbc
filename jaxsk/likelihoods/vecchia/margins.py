"""Each observation as a standard Gaussian value, with the log Jacobian and their derivatives."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.layout import Layout, Params
from jaxsk.data import Data
from jaxsk.likelihoods.site_terms import SiteTerms
from jaxsk.likelihoods.vecchia.terms import VecchiaTerms
from jaxsk.models import Model
from jaxsk.models.location import LocationRule

_BLOCK = 2**12  # values in a call: with few sizes, a family is seldom compiled
MANY = 30_000  # terms, from which on calls take more at a time


class Standardized(NamedTuple):
    """The last axis holds the quantity, and then its derivatives in `Margins.entries`."""

    values: Float[np.ndarray, "terms width 1+q"]
    log_jacobian: Float[np.ndarray, "terms width 1+q"]


class Margins:
    """The part of the likelihood that takes each observation alone.

    Attributes:
        entries: Where the parameters that act on it lie among the free entries of the fit.
    """

    def __init__(self, model: Model, layout: Layout, data: Data, terms: VecchiaTerms) -> None:
        rule, design = model.location_rule, None
        self._shape, self._is_idle = terms.replicates.shape, terms.replicates.ravel() < 0
        self._variable = terms.variable.repeat(self._shape[1])
        if rule.uses_covariates:
            columns = np.moveaxis(data.sites.covariates, -1, 0)[..., None]
            covariates = np.array([terms.table(column).ravel() for column in columns])
            design = rule.design(covariates, self._variable if model.is_multivariate else None).T
        block = 4 * _BLOCK if len(terms.points) > MANY else _BLOCK
        self._sites = SiteTerms(model, layout, _standardize, design, block)
        self.entries = self._sites.entries

    def __call__(self, params: Params, table: Float[np.ndarray, "terms width"]) -> Standardized:
        found = self._sites(params, table.ravel(), self._variable)
        found[self._is_idle] = 0.0
        return Standardized(
            *np.ascontiguousarray(found.swapaxes(0, 1)).reshape(2, *self._shape, -1)
        )


def _standardize(rule: LocationRule, effect: Array, z: Array, variable: Array) -> tuple[Array, ...]:
    return rule.to_gaussian(z, effect, variable)
