"""Each observation as a standard Gaussian value, with the log Jacobian and their derivatives."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._backend.devices import Devices
from jaxsk._core.layout import Layout, Params
from jaxsk._core.parameters import values_of, with_values
from jaxsk.data import Data
from jaxsk.likelihoods.vecchia.terms import Terms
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

    def __init__(self, model: Model, layout: Layout, data: Data, terms: Terms) -> None:
        idle = {"nugget", "beta", *values_of(model.latent)}
        names = [name for name in layout.free if name not in idle]
        self._layout = part_of(with_values(model, {"beta": None}), names)
        self._has_beta, self._frees_beta = model.beta is not None, "beta" in layout.free
        self.entries = positions(layout, [*self._layout.free, *["beta"] * self._frees_beta])
        self._shape, self._counts = terms.replicates.shape, terms.replicates.ravel() >= 0
        self._variable = terms.variable.repeat(self._shape[1])
        if self._has_beta:
            columns = np.moveaxis(data.sites.covariates, -1, 0)[..., None]
            tables = [terms.table(np.broadcast_to(x, data.cube.shape)).ravel() for x in columns]
            mine = self._variable[:, None] == np.arange(data.n_variables)
            self._design = (np.transpose(tables)[..., None] * mine[:, None]).reshape(len(mine), -1)

    def __call__(
        self, params: Params, table: Float[np.ndarray, "terms width"], devices: Devices
    ) -> Standardized:
        flat, z = self._layout.flatten(params), table.ravel()
        if self._has_beta:
            z = z - self._design @ params["beta"].ravel()
        found, own = np.empty((2, len(z), 1 + len(self.entries))), 1 + self._layout.size

        def fill(k: int) -> None:
            part = slice(k * _BLOCK, min((k + 1) * _BLOCK, len(z)))
            inputs = (np.resize(column[part], _BLOCK) for column in (z, self._variable))
            with jax.enable_x64():  # the setting is one thread's own
                block = np.asarray(_standardize(self._layout, flat, *inputs))
            block = np.where(self._counts[part], block[..., : part.stop - part.start], 0.0).mT
            found[:, part, :own] = block[..., :own]
            if self._frees_beta:
                found[:, part, own:] = -block[..., own:] * self._design[part]

        devices.map(fill, -(-len(z) // _BLOCK))
        return Standardized(*found.reshape(2, *self._shape, -1))


def part_of(model: Model, free: list[str]) -> Layout:
    """The model's layout with only these parameters free."""
    return Layout.of(model, [name for name in model.params if name not in free])


def positions(layout: Layout, names: Any) -> np.ndarray:
    """Where these parameters lie among the free entries."""
    return np.array([k for name in names for k in range(layout.size)[layout.slices[name]]], int)


@functools.partial(jax.jit, static_argnums=0)
def _standardize(
    layout: Layout, flat: Array, z: Float[Array, " n"], variable: Array
) -> Float[Array, "2 1+free+1 n"]:
    """The Gaussian value and the log Jacobian, and their slopes in the free entries and in z."""
    params = layout.unflatten(flat)

    def both(vector: Array, z: Array) -> tuple[Array, Array]:
        model = layout.model(params | layout.unpack(vector))
        if model.transforms_gaussian:
            found = jnp.stack(model.to_gaussian(z))
        else:
            mean, variance = (jnp.ravel(each)[variable] for each in (model.mean, model.variance))
            found = jnp.stack([(z - mean) * jax.lax.rsqrt(variance), -jnp.log(variance) / 2])
        return found, found

    def moved(step: Array) -> tuple[Array, Array]:
        return both(layout.vector(params) + step[:-1], z + step[-1])

    slopes, found = jax.jacfwd(moved, has_aux=True)(jnp.zeros(layout.size + 1))
    return jnp.concatenate([found[:, None], slopes.mT], axis=1)
