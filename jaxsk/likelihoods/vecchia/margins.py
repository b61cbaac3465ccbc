"""Each observation as a standard Gaussian value, with the log Jacobian and their derivatives."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._backend.batches import batches, map_batches, padded
from jaxsk._core.layout import Layout, Params
from jaxsk._core.modules import values_of
from jaxsk.data import Data
from jaxsk.likelihoods.vecchia.terms import VecchiaTerms
from jaxsk.models import Model

_BLOCK = 2**12  # values in a call: with one size, a family is compiled once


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
        rule = model.location_rule
        self._coefficients = rule.coefficients
        idle = {"nugget", rule.coefficients, *values_of(model.latent)}
        self._layout = Layout.with_free(rule.without_covariates(), {*layout.free} - idle)
        linear = [rule.coefficients] if rule.coefficients in layout.free else []
        self.entries = layout.positions([*self._layout.free, *linear])
        self._shape, self._counts = terms.replicates.shape, terms.replicates.ravel() >= 0
        self._variable = terms.variable.repeat(self._shape[1])
        self._design = None
        if rule.uses_covariates:
            columns = np.moveaxis(data.sites.covariates, -1, 0)[..., None]
            covariates = np.array([terms.table(column).ravel() for column in columns])
            variable = self._variable if model.is_multivariate else None
            self._design = rule.design(covariates, variable).T

    def __call__(self, params: Params, table: Float[np.ndarray, "terms width"]) -> Standardized:
        flat, z, design = self._layout.flatten(params), table.ravel(), self._design
        effect = 0 * z if design is None else design @ params[self._coefficients].ravel()
        found, own = np.empty((2, len(z), 1 + len(self.entries))), 1 + self._layout.size

        def fill(part: slice) -> None:
            inputs = (padded(column[part], _BLOCK) for column in (z, effect, self._variable))
            block = np.asarray(_standardize(self._layout, flat, *inputs))
            block = np.where(self._counts[part], block[..., : part.stop - part.start], 0.0).mT
            found[:, part, :own] = block[..., :own]
            if design is not None and own < found.shape[2]:
                found[:, part, own:] = block[..., own:] * design[part]

        list(map_batches(fill, batches(len(z), _BLOCK)))
        return Standardized(*found.reshape(2, *self._shape, -1))


@functools.partial(jax.jit, static_argnums=0)
def _standardize(
    layout: Layout, flat: Array, z: Float[Array, " n"], effect: Float[Array, " n"], variable: Array
) -> Float[Array, "2 1+free+1 n"]:
    """The Gaussian value and the log Jacobian, with slopes in the free entries and the effect."""
    params = layout.unflatten(flat)

    def moved(step: Array) -> tuple[Array, Array]:
        model = layout.model(params | layout.unpack(layout.vector(params) + step[:-1]))
        found = jnp.stack(model.location_rule.to_gaussian(z, effect + step[-1], variable))
        return found, found

    slopes, found = jax.jacfwd(moved, has_aux=True)(jnp.zeros(layout.size + 1))
    return jnp.concatenate([found[:, None], slopes.mT], axis=1)
