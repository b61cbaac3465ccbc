"""The distinct observations of some data, and their place in the latent field."""

import functools
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxsk._core.layout import Layout, Params
from jaxsk.data import Data
from jaxsk.geometry.neighbors import Index
from jaxsk.latent.observations import Observed
from jaxsk.likelihoods.site_terms import SiteTerms
from jaxsk.models import Model
from jaxsk.models.latent_intervals import is_interval, to_latent
from jaxsk.models.location import LocationRule

# Observations in a call. A continued fraction runs until the slowest of them has converged.
_FEW, _BLOCK = 2**8, 2**10


class LatentTable:
    """Observations that are alike in value, limit, exposure and covariates share one record.

    Args:
        model, layout, data: The bound model, its free parameters, and data of one variable.
        wanted: Which sites the likelihood reads.
        conditional: As for `latent_columns`.

    Attributes:
        record: That of each observation, and −1 where it is missing or not wanted.
        is_interval, is_half_line: What each record is in the latent field.
        entries: Where the parameters that act on it lie among the free entries of the fit.
    """

    def __init__(
        self,
        model: Model,
        layout: Layout,
        data: Data,
        wanted: Any = True,
        conditional: bool = False,
    ) -> None:
        rule, observed = model.location_rule, Observed.of(model, data)
        where = np.nonzero(~np.isnan(observed.z) & wanted)
        columns = [column[where] for column in (observed.z, observed.censored, observed.exposure)]
        table = data.sites.covariates
        if rule.uses_covariates:
            columns += list((table[where] if table.ndim == 3 else table[where[1]]).T)
        number, first = _distinct(columns)
        self.record = np.full(observed.z.shape, -1, np.int32)
        self.record[where] = number

        z, censored, exposure, *covariates = (column[first] for column in columns)
        margin = rule.margin
        self.is_interval = is_interval(margin, z, censored) & rule.dependence.is_gaussian
        self.is_half_line = self.is_interval & ((censored != 0) | (z == 0))
        self._columns = z, None if data.censored is None else censored, exposure
        design = np.column_stack(covariates) if covariates else None
        function = _conditional_columns if conditional else latent_columns
        self._sites = SiteTerms(model, layout, function, design, _FEW if len(z) <= _FEW else _BLOCK)
        self.entries = self._sites.entries

    def __len__(self) -> int:
        return len(self.is_interval)

    def __call__(self, params: Params) -> Float[np.ndarray, "records 3 1+q"]:
        """The `latent_columns`, and after each its derivatives in `entries`."""
        if not len(self):
            return np.zeros((0, 3, 1 + len(self.entries)))
        return self._sites(params, *self._columns)


def latent_columns(
    rule: LocationRule,
    effect: Any,
    z: Array,
    censored: Any,
    exposure: Any,
    conditional: bool = False,
) -> tuple[Array, Array, Array]:
    """The low and the high end of each observation, and what it adds to a latent log density.

    A `conditional` term is twice that of the pair, with half of each log density taken out.
    """
    found = to_latent(rule.margin_at(effect, exposure), rule.dependence, z, censored)
    return found.low, found.high, found.log_density / (1 + conditional) - found.log_latent


_conditional_columns = functools.partial(latent_columns, conditional=True)


def dependence_part(model: Model, free: Collection[str]) -> tuple[Layout, Params]:
    """The standard latent field and its parameters, with those of `free` that move it."""
    field = model.location_rule.dependence
    return Layout.with_free(field, {*free} - {"loc", "scale"}), field.params


def standard_params(params: Params) -> Params:
    """A model's parameters as its standard latent field has them."""
    return params | {"loc": np.zeros(()), "scale": np.ones(())}


def _distinct(columns: list[np.ndarray]) -> tuple[Index, Index]:
    """The number of each row among the distinct ones, and a row that has each number."""
    number, count = np.zeros(len(columns[0]), np.int64), min(1, len(columns[0]))
    for column in columns:
        if count < len(column) and np.any(column != column[0]):
            codes, levels = pd.factorize(column)
            number, found = pd.factorize(number * len(levels) + codes)
            count = len(found)
    row = np.empty(count, np.int64)
    row[number] = np.arange(len(number))
    return number, row
