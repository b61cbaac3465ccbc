"""A model's first two moments, as kriging on the host needs them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsk._core.errors import InputError
from jaxsk._core.parameters import in_units
from jaxsk.conditioning.correlation_table import CorrelationTable, tabulate
from jaxsk.data import Sites
from jaxsk.data.binding import covariate_effect
from jaxsk.geometry import Lag, Space
from jaxsk.models import Model

_BLOCK = 2**14  # distances in a call: with one size, a family is compiled once


class Moments:
    """Splits each variable, scaled to variance 1, into a continuous signal and white noise.

    Attributes:
        mean, sd: Those of each variable.
        at_site: The covariance matrix of the signals at one site.
        noise: The share of each variable's variance that two observations at a site do not share.
        table: The correlations by chord, of the pairs of variables that `pair` numbers. `None`
            where they depend on direction or time.
        stretch: There, the matrix that takes points to where neighbours are searched.
    """

    def __init__(self, model: Model, space: Space) -> None:
        self.model, self.space = model, space
        each = np.arange(model.n_variables)
        mean, variance = mean_and_variance(model)
        self.mean = np.broadcast_to(mean, each.shape)
        self.sd = np.sqrt(np.broadcast_to(variance, each.shape))
        if not np.all(np.isfinite(self.mean) & np.isfinite(self.sd) & (self.sd > 0)):
            raise InputError(
                f"Kriging needs a finite mean and variance, but this {type(model).__name__} has "
                f"{mean} and {variance}: give it lighter tails."
            )
        origin = np.zeros(space.n_axes)
        self.at_site = self.exactly_between(origin, origin, each[:, None], each)
        noise = np.maximum(1 - np.diagonal(self.at_site), 0.0)
        self.noise = np.where((np.asarray(model.nugget) == 0) & (noise < 1e-8), 0.0, noise)
        self.at_site[each, each] = 1 - self.noise
        self.table, self.stretch = None, None
        if model.latent.needs_lag:
            self.stretch = model.latent.search_points(np.eye(space.n_axes), space)
        else:
            self.table, self.pair = self._tabulate()

    def trend(self, sites: Sites) -> Float[np.ndarray, "#replicates sites variables"]:
        """The mean at each site."""
        return covariate_effect(self.model, sites) + self.mean

    def correlation(
        self, h: Float[np.ndarray, "..."] | Lag, i: Int[ArrayLike, "..."], j: Int[ArrayLike, "..."]
    ) -> Float[np.ndarray, "..."]:
        """The model's own correlation of two different observations, of variables i and j."""
        columns = [h, i, j] if self.model.is_multivariate else [h]
        return in_blocks(_correlation, self.model, *columns)

    def exactly_between(
        self, p: Float[np.ndarray, "... dim"], q: Float[np.ndarray, "... dim"], i: Any, j: Any
    ) -> Float[np.ndarray, "..."]:
        """The same between points. All broadcast."""
        h = self.model.latent.lag(p, q, self.space)
        shape = np.broadcast_shapes(h.shape, np.shape(i), np.shape(j))
        return self.correlation(jax.tree.map(lambda part: np.broadcast_to(part, shape), h), i, j)

    def between(
        self, p: Float[np.ndarray, "... dim"], q: Float[np.ndarray, "... dim"], i: Any, j: Any
    ) -> Float[np.ndarray, "..."]:
        """The same, from the table where there is one and it is accurate."""
        if self.table is None:
            return self.exactly_between(p, q, i, j)
        chord = Space(self.space.dim).distance(p, q)
        result = in_blocks(_look_up, self.table, chord, self.pair[i, j])
        if (gaps := np.isnan(result)).any():
            p, q = (np.broadcast_to(end, (*gaps.shape, self.space.dim))[gaps] for end in (p, q))
            i, j = (np.broadcast_to(end, gaps.shape)[gaps] for end in (i, j))
            result[gaps] = self.exactly_between(p, q, i, j)
        return result

    def _tabulate(self) -> tuple[CorrelationTable, Int[np.ndarray, "variables variables"]]:
        i, j = np.triu_indices(len(self.sd))
        pair, radius = np.zeros(self.at_site.shape, int), self.space.radius
        pair[i, j] = pair[j, i] = np.arange(len(i))

        def exact(chord: np.ndarray) -> np.ndarray:
            h = (
                chord
                if radius is None
                else 2 * radius * np.arcsin(np.minimum(chord / radius / 2, 1))
            )
            return self.correlation(h[None], i[:, None, None], j[:, None, None])

        lengthscale = min(map(np.max, in_units(self.model.latent, "distance").values()))
        with jax.enable_x64():
            return tabulate(exact, float(lengthscale)), pair


def in_blocks(function: Callable[..., Array], constant: Any, *columns: Any) -> np.ndarray:
    """`function(constant, *columns)`, entry by entry. A column may be a `Lag`."""
    leaves, structure = jax.tree.flatten(columns)
    columns = np.broadcast_arrays(*leaves)
    flat, result = [column.ravel() for column in columns], np.empty(columns[0].size)
    with jax.enable_x64():
        for start in range(0, len(result), _BLOCK):
            part = slice(start, min(start + _BLOCK, len(result)))
            filled = [_filled(column[part]) for column in flat]
            block = function(constant, *jax.tree.unflatten(structure, filled))
            result[part] = np.asarray(block)[: part.stop - start]
    return result.reshape(columns[0].shape)


_look_up = jax.jit(CorrelationTable.__call__)


def _filled(column: np.ndarray) -> np.ndarray:
    return column if len(column) == _BLOCK else np.pad(column, (0, _BLOCK - len(column)), "edge")


def mean_and_variance(model: Model) -> tuple[np.ndarray, np.ndarray]:
    with jax.enable_x64():
        return jax.device_get(_margin(model))


@jax.jit
def _margin(model: Model) -> tuple[Array, Array]:
    return model.mean, model.variance


def field_correlation(model: Model, h: Any, *components: Int[Array, "..."]) -> Array:
    """`model.correlation`, with the shape of `h`."""
    arguments = {"components": components} if components else {}
    return jnp.broadcast_to(model.correlation(h, **arguments), h.shape)


_correlation = jax.jit(field_correlation)
