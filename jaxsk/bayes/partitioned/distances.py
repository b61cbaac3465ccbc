"""The distances between the sites, and a grid from which to interpolate functions of them."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsk.geometry import Space

_NODES = 2048


def pair_distances(space: Space, points: np.ndarray) -> Float[np.ndarray, " pairs"]:
    """The distances below the diagonal, row by row."""
    rows = [space.distance(point, points[:i]) for i, point in enumerate(points)]
    return np.concatenate(rows)


class Distances(NamedTuple):
    """Distances at which to evaluate a correlation: those of the pairs, or else a grid of fewer.

    Attributes:
        nodes: The distances. A grid is even in their logarithms, after four nodes at 0.
        first: On a grid, the first of the four nodes around each pair.
        fraction: On a grid, how far each pair lies from the second of these to the third.
    """

    nodes: Float[Array, " nodes"]
    first: Int[Array, " pairs"] | None = None
    fraction: Float[Array, " pairs"] | None = None

    @classmethod
    def gridded(cls, distances: Float[np.ndarray, " pairs"]) -> Self:
        """A grid that spans these distances, unless they are too few to gain by it."""
        if len(distances) < 4 * _NODES:
            return cls(jnp.asarray(distances))
        apart = distances > 0
        logs = np.log(distances, where=apart, out=np.full(len(distances), np.nan))
        low, width = np.nanmin(logs), np.nanmax(logs) - np.nanmin(logs)
        spacing = max(width, 1e-3) / _NODES
        nodes = np.append(np.zeros(4), np.exp(low + spacing * np.arange(-1, _NODES + 3)))
        first, fraction = np.divmod(np.where(apart, 4 + (logs - low) / spacing, 0), 1)
        return cls(jnp.asarray(nodes), jnp.asarray(first.astype(np.uint32)), jnp.asarray(fraction))

    def apply(self, function: Callable[[Array], Array]) -> Float[Array, " pairs"]:
        """The function at every pair: exactly, or on a grid by Lagrange's cubic."""
        values = function(self.nodes)
        if self.first is None or self.fraction is None:
            return values
        t = self.fraction
        weights = (
            -t * (t - 1) * (t - 2) / 6,
            (t + 1) * (t - 1) * (t - 2) / 2,
            -(t + 1) * t * (t - 2) / 2,
            (t + 1) * t * (t - 1) / 6,
        )
        near = (values.at[self.first + k].get(mode="promise_in_bounds") for k in range(4))
        return jnp.asarray(sum(weight * each for weight, each in zip(weights, near, strict=True)))
