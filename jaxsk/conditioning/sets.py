"""Many small sets of observations, laid out for vector instructions.

A set's members are some neighbours, and then the targets that are conditioned on them. Sets come in
chunks of `LANES`, which lie along the last axis, so that each step of the algebra is one vector
operation on data in the cache. A set's matrix is packed: each column in turn, below its diagonal.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from jaxsk._backend.batches import padded
from jaxsk.correlations import Correlation
from jaxsk.geometry import Space
from jaxsk.special.elementary import is_double, materialize

LANES = 16
_TILE = 8  # rows that one pass of `sum_rows` adds


class Members(NamedTuple):
    """Where each member is, and of which variable. With one variable, `variable` is `None`."""

    points: Float[Any, "*chunks members axes lanes"]
    variable: Int[Any, "*chunks members lanes"] | None

    def separations(self, latent: Correlation, space: Space) -> tuple[Any, Any, Any]:
        """The lag h and the variables i and j of each entry of one chunk's packed matrices."""
        p, q = at_both_ends(self.points)
        h = latent.lag(p.mT, q.mT, space)
        return (h, 0, 0) if self.variable is None else (h, *at_both_ends(self.variable))


def packed_entries(members: int) -> tuple[Int[np.ndarray, " packed"], Int[np.ndarray, " packed"]]:
    """The column and the row of each entry of a packed matrix."""
    column, row = np.triu_indices(members, 1)
    return column.astype(np.uint32), row.astype(np.uint32)


def at_both_ends(x: Shaped[Array, "members ..."]) -> tuple[Array, Array]:
    """For each entry of a packed matrix, x at its column and x at its row."""
    column, row = packed_entries(len(x))
    return x.at[column].get(mode="promise_in_bounds"), x.at[row].get(mode="promise_in_bounds")


def sum_rows(x: Float[Array, "rows lanes"]) -> Float[Array, " lanes"]:
    """A sum as a loop of additions, which can stand inside one kernel. A reduction cannot."""
    n_tiles = len(x) // _TILE
    total = jnp.zeros_like(x[0])
    if n_tiles:

        def add(k: Array, sums: Array) -> Array:
            return sums + lax.dynamic_slice_in_dim(
                x, k * _TILE, _TILE, allow_negative_indices=False
            )

        total = sum(lax.fori_loop(1, n_tiles, add, x[:_TILE]), total)
    return sum(x[n_tiles * _TILE :], total)


def in_lanes(array: Any, size: int) -> Any:
    """From (sets, …) to (chunks, …, lanes), with the last set repeated until there are `size`."""
    chunks = padded(array, size).reshape(-1, LANES, *array.shape[1:])
    return np.ascontiguousarray(np.moveaxis(chunks, 1, -1))


def from_lanes(array: Any, count: int) -> np.ndarray:
    """The first `count` sets of an array that is shaped (chunks, …, lanes)."""
    chunks = np.asarray(array)[: count_chunks(count)]
    return np.moveaxis(chunks, -1, 1).reshape(-1, *chunks.shape[1:-1])[:count]


def count_chunks(sets: int) -> int:
    """How many chunks hold so many sets."""
    return -(-sets // LANES)


def lost_in_float32(points: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    return (points - points.astype(np.float32)).astype(np.float32)


def from_last(
    points: Float[Array, "members axes lanes"], lost: Array, space: Space
) -> tuple[Float[Array, "members axes lanes"], Space]:
    """In float32, the members' offsets from the last, which it can hold where it cannot hold them.

    `lost` is what `lost_in_float32` gave for the points. In float64 they stay as they are.
    """
    if is_double(points):
        return points, space
    offsets = materialize(points - points[-1]) + (lost - lost[-1])
    return offsets, _AnyOrigin(space.dim, space.radius, space.timed, space.chordal)


class _AnyOrigin(Space):
    """Measures distance by the chord alone, so that a sphere need not be centred on the origin."""

    def distance(self, p: Any, q: Any) -> Any:
        return self.arc(Space(self.dim).distance(p, q))
