"""A Cholesky solver for the CPU, whose every step is a vector operation across a chunk of sets.

LAPACK takes several times as long on matrices this small. The loops hold only operations that can
stand inside one kernel, and have no derivative in reverse mode.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsk._backend.batches import batches
from jaxsk.conditioning.solver import DenseSolver, Solver, unpack

_GROUP = 4  # earlier columns that one pass subtracts
_PANELS = 2  # runs of columns, each compiled for the rows that are left


class _Factor(NamedTuple):
    """The columns of L that belong to the neighbours. The targets' rows hold L⁻¹c."""

    columns: Float[Array, "columns members lanes"]  # below the diagonal, and 0 elsewhere
    inverse: Float[Array, "neighbors lanes"]  # of the diagonal
    explained: Float[Array, "targets targets lanes"]  # cᵀK⁻¹c
    least_pivot: Float[Array, " lanes"]


class LaneSolver(Solver):
    """The `Solver` that is tuned for the CPU."""

    def __init__(self, packed: Array, diagonal: Array, given: int) -> None:
        self._factor = factor = _factorize(packed, diagonal, given)
        targets = len(diagonal) - given
        among_targets = unpack(packed[len(packed) - math.comb(targets, 2) :], diagonal[given:])
        whitened = factor.columns[:given, given:].swapaxes(0, 1)
        self.weights = _substitute(factor, whitened, transposed=True)
        self.covariance = among_targets - factor.explained
        self.least_pivot = factor.least_pivot

    def solve(self, x: Array) -> Array:
        whitened = _substitute(self._factor, x, transposed=False)
        return _substitute(self._factor, whitened, transposed=True)


def solver_for(platform: str) -> type[Solver]:
    """The quickest solver on this kind of device."""
    return LaneSolver if platform == "cpu" else DenseSolver


def _factorize(packed: Array, diagonal: Array, given: int) -> _Factor:
    """Cholesky's method by columns. The zeros cancel the columns that are yet to come."""
    members, lanes = diagonal.shape
    packed = jnp.pad(packed, ((1, 0), (0, 0)))  # the first column, too, is read from row 0

    def add_column(top: int, j: Array, factor: _Factor) -> _Factor:
        def block(column: Array, row: Any, size: int) -> Array:
            start = _indices(column, row, 0)
            shape = 1, size, lanes
            return lax.dynamic_slice(factor.columns, start, shape, allow_negative_indices=False)[0]

        def subtract(group: Array, rest: Array) -> Array:
            earlier = [group * _GROUP + k for k in range(_GROUP)]
            return rest - sum(block(k, top, members - top) * block(k, j, 1) for k in earlier)

        # What is read above the diagonal belongs to other columns, and is never used.
        rows = jnp.arange(top, members)[:, None]
        start = j * (members - 1) - lax.div(j * (j + 1), 2) + top
        column = lax.dynamic_slice_in_dim(packed, start, len(rows), allow_negative_indices=False)
        column = jnp.where(rows == j, _at(diagonal, j), column)
        column = lax.fori_loop(0, lax.div(j + _GROUP - 1, _GROUP), subtract, column)
        pivot = _at(column, j - top)
        scale = lax.rsqrt(pivot)
        below = jnp.where(rows > j, column * scale, 0.0)
        whitened = below[given - top :]
        return _Factor(
            _put(factor.columns, below[None], j, top, 0),
            _put(factor.inverse, scale[None], j, 0),
            factor.explained + whitened[:, None] * whitened,
            jnp.minimum(factor.least_pivot, pivot),
        )

    factor = _Factor(
        jnp.zeros_like(diagonal, shape=(given + _GROUP, members, lanes)),
        jnp.zeros_like(diagonal, shape=(given, lanes)),
        jnp.zeros_like(diagonal, shape=(members - given, members - given, lanes)),
        jnp.ones_like(diagonal, shape=lanes),
    )
    for panel in batches(given, max(8, -(-given // _PANELS))):
        step = functools.partial(add_column, panel.start)
        factor = lax.fori_loop(panel.start, panel.stop, step, factor)
    return factor


def _substitute(
    factor: _Factor, x: Float[Array, "*targets neighbors lanes"], transposed: bool
) -> Float[Array, "*targets neighbors lanes"]:
    """L⁻¹x, or L⁻ᵀx."""
    n = len(factor.inverse)

    def eliminate(step: Array, x: Array) -> Array:
        j = n - 1 - step if transposed else step
        line = _at(factor.columns, j, axis=1 if transposed else 0)[:n]
        solved = _at(x, j, axis=x.ndim - 2) * _at(factor.inverse, j)
        return x - line * solved[..., None, :]

    return lax.fori_loop(0, n - 1, eliminate, x) * factor.inverse


def _at(x: Array, k: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(x, k, axis, keepdims=False, allow_negative_indices=False)


def _put(whole: Array, part: Array, *start: Any) -> Array:
    return lax.dynamic_update_slice(whole, part, _indices(*start), allow_negative_indices=False)


def _indices(*positions: Any) -> tuple[Array, ...]:
    return tuple(jnp.asarray(k, jnp.int32) for k in positions)
