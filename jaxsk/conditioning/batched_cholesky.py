"""Compiled loops that set up and solve many small kriging systems.

A chunk of targets lies along the last axis, so that each step of a factorisation is a vector
operation on data in the cache. Nothing here depends on the family.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Float, Int

from jaxsk.conditioning.correlation_table import CorrelationTable
from jaxsk.geometry import Space

T = TypeVar("T")

LANES = 16
BOUNDLESS = 1e200  # the variance of a stand-in for a neighbour, which thus gets no weight
_GROUP = 4  # earlier columns that one pass subtracts; those not yet filled are 0

_compiled = functools.partial(jax.jit, compiler_options={"xla_cpu_prefer_vector_width": 512})


class Solution(NamedTuple):
    weights: Float[Any, "*chunks neighbors variables lanes"]  # K⁻¹c
    explained: Float[Any, "*chunks variables variables lanes"]  # cᵀK⁻¹c
    least_pivot: Float[Any, "*chunks lanes"]  # squared; NaN or negative if K is not definite


def below_diagonal(n: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The column and row of each packed entry: n columns in turn, each below its diagonal."""
    column, row = np.triu_indices(n, 1, rows)
    return column.astype(np.uint32), row.astype(np.uint32)


def chunked(array: np.ndarray, size: int) -> np.ndarray:
    """From (targets, …) to (chunks, …, lanes). One size for all batches means one compilation."""
    array = np.resize(array, (size, *array.shape[1:])) if len(array) < size else array
    return np.ascontiguousarray(np.moveaxis(array.reshape(-1, LANES, *array.shape[1:]), 1, -1))


def unchunked(array: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.asarray(array), -1, 1).reshape(-1, *array.shape[1:-1])


@_compiled
def correlations(
    table: CorrelationTable,
    points: Float[Array, "chunks rows dim lanes"],
    column: Int[Array, " packed"],
    row: Int[Array, " packed"],
    pair: Int[Array, " packed"],
) -> Float[Array, "chunks packed lanes"]:
    """The table's value between the points of each column and row."""

    def chunk(points: Array) -> Array:
        p, q = (points.at[k].get(mode="promise_in_bounds").mT for k in (column, row))
        return table(Space(p.shape[-1]).distance(p, q), pair[:, None])

    return _each_chunk(chunk, points)


@_compiled
def solve(
    packed: Float[Array, "chunks packed lanes"], diagonal: Float[Array, "chunks neighbors lanes"]
) -> Solution:
    """Solves Kλ = c, where the rows of c stand below those of K."""
    return _each_chunk(lambda system: _solve(*system), (packed, diagonal))


def _solve(packed: Array, diagonal: Array) -> Solution:
    """Cholesky's K = LLᵀ by columns, which also turns the rows of c into w = L⁻¹c."""
    n, lanes = diagonal.shape
    rows = (len(packed) + n * (n + 1) // 2) // n
    packed = jnp.pad(packed, ((1, 0), (0, 0)))

    def factor_column(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factor, explained, least = state
        # What lies above the diagonal belongs to other columns, and is never used.
        column = lax.dynamic_slice_in_dim(packed, j * (rows - 1) - j * (j + 1) // 2, rows)
        column = jnp.where(jnp.arange(rows)[:, None] == j, diagonal[j], column)

        def subtract(group: Array, rest: Array) -> Array:
            earlier = (group * _GROUP + k for k in range(_GROUP))
            return rest - sum(factor[k] * factor[k, j] for k in earlier)

        column = lax.fori_loop(0, (j + _GROUP - 1) // _GROUP, subtract, column)
        pivot = column[j]
        column *= lax.rsqrt(pivot)
        w = column[n:]
        return factor.at[j].set(column), explained + w[:, None] * w, jnp.minimum(least, pivot)

    start = (
        jnp.zeros((n + _GROUP, rows, lanes)),
        jnp.zeros((rows - n, rows - n, lanes)),
        jnp.ones(lanes),
    )
    factor, explained, least = lax.fori_loop(0, n, factor_column, start)

    def substitute(step: Array, w: Array) -> Array:
        j = n - 1 - step
        weight, k = w[j] / factor[j, j], jnp.arange(n)[:, None, None]
        return jnp.where(k < j, w - factor[:n, j, None] * weight, jnp.where(k == j, weight, w))

    return Solution(lax.fori_loop(0, n, substitute, factor[:n, n:]), explained, least)


def _each_chunk(function: Callable[[Any], T], chunks: Any) -> T:
    """On a CPU, as one kernel: else each small operation would be handed to a thread pool."""
    if jax.default_backend() != "cpu":
        return jax.vmap(function)(chunks)
    results = jax.jit(lambda chunks: lax.map(function, chunks))(chunks)
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
