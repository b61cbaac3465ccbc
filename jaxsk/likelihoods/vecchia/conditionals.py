"""The law of a standard Gaussian value given its neighbours, and its gradient, in one kernel.

Let LLᵀ be the correlation matrix of a term's members, with the value itself last, and u the last
row of L⁻¹. Values y have the innovation e = uᵀy, and the term is log uₙ − e²/2. Its derivative in
the correlation of members i and j is uᵢvⱼ + uⱼvᵢ, where Lᵀv is L⁻¹y·e with (e² − 1)/2 as its last
entry. So one factorisation serves every parameter, and every replicate.

Terms lie along the last axis, so that each step is a vector operation on data in the cache.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsk._backend.one_kernel import map_first
from jaxsk._backend.tuning import tuning
from jaxsk._core.layout import Layout, Params
from jaxsk.conditioning.batched_cholesky import LANES
from jaxsk.geometry import Space

_TILE = 8  # rows of a column whose correlations are found together
_GROUP = 8  # earlier columns that one pass subtracts
_PANELS = 4  # runs of columns, each compiled for the rows that are left


class Members(NamedTuple):
    """The inputs of the terms. Where there is no replicate, `values` is 0."""

    points: Float[Any, "*chunks axes members lanes"]
    variable: Int[Any, "*chunks members lanes"] | None
    diagonal: Float[Any, "*chunks members lanes"]
    values: Float[Any, "*chunks width members lanes"]
    replicates: Float[Any, "*chunks lanes"]


class Factor(NamedTuple):
    columns: Float[Array, "columns rows lanes"]  # of L below its diagonal, and 0 elsewhere
    inverse: Float[Array, "members lanes"]  # of its diagonal


@functools.lru_cache(maxsize=128)
def kernel(layout: Layout, space: Space, platform: str) -> Callable[..., tuple[Array, Array]]:
    """From the Gaussian model's flat parameters, `Members` and how many of their chunks count, to
    u and the derivatives in the free entries. Both are NaN where a matrix is not definite.
    """

    def run(flat: Array, chunks: Members, count: Array) -> tuple[Array, Array]:
        chunk = functools.partial(_chunk, layout, space, layout.unflatten(flat))
        return map_first(chunk, chunks, count, platform)

    return jax.jit(run, compiler_options=tuning(platform).compiler_options)


def _chunk(layout: Layout, space: Space, params: Params, members: Members) -> tuple[Array, Array]:
    matrix, slopes = _correlations(layout, space, params, members)
    factor, n = _factorize(matrix, members.diagonal), len(members.diagonal)
    is_last = jnp.arange(n)[:, None] == n - 1
    u = _solve(factor, jnp.where(is_last, 1.0, jnp.zeros(LANES)), transposed=True)
    if not slopes:
        return u, jnp.zeros((1, LANES))

    def add(r: Array, total: Array) -> Array:
        y = _at(members.values, r)
        return total + y * _total(u * y)

    z = _solve(factor, lax.fori_loop(0, len(members.values), add, jnp.zeros_like(u)))
    v = _solve(factor, jnp.where(is_last, (z - members.replicates) / 2, z), transposed=True)
    return u, _contract(slopes, u, v)


def _tiles(n: int) -> Int[Array, "tiles 2"]:
    """The column and the first row of tiles that cover what lies below the diagonal."""
    return jnp.asarray(np.array([(j, i) for j in range(n) for i in range(j + 1, n, _TILE)], "i"))


def _correlations(
    layout: Layout, space: Space, params: Params, members: Members
) -> tuple[Float[Array, "columns rows lanes"], tuple[Float[Array, "tiles rows lanes"], ...]]:
    """The matrix below its diagonal, and by tile its derivatives in each free entry."""
    n = len(members.diagonal)
    tiles, scalars = _tiles(n), {name: tuple(params[name].ravel()) for name in layout.free}
    points, variable = jax.tree.map(_padded, (tuple(members.points), members.variable))

    def correlation(scalars: dict[str, tuple], h: Any, components: Any) -> Array:
        free = {name: jnp.stack(v).reshape(params[name].shape) for name, v in scalars.items()}
        model = layout.model(params | free)
        return model.correlation(h, **({"components": components} if components else {}))

    def fill(t: Array, state: Any) -> Any:
        (j, i), (matrix, slopes) = _at(tiles, t), state
        p, q = (jnp.stack(end, -1) for end in zip(*(_ends(x, j, i) for x in points), strict=True))
        h = layout.model(params).latent.lag(p, q, space)
        each = jax.vmap(jax.vmap(jax.value_and_grad(correlation), (None, 0, 0)), (None, 0, 0))
        found = each(scalars, h, None if variable is None else _ends(variable, j, i))
        value, by_name = jax.tree.map(lambda tile: tile[None], found)
        new = tuple(by_name[name][k] for name, own in layout.entries.items() for k in own)
        slopes = jax.tree.map(lambda all, one: _put(all, one, t, 0, 0), slopes, new)
        return _put(matrix, value, j, i, 0), slopes

    slopes = tuple(jnp.zeros((len(tiles), _TILE, LANES)) for _ in range(layout.size))
    matrix = jnp.zeros((n + _GROUP, n + _TILE, LANES))
    return lax.fori_loop(0, len(tiles), fill, (matrix, slopes))


def _factorize(matrix: Float[Array, "columns rows lanes"], diagonal: Array) -> Factor:
    """Cholesky's method by columns, in place. The zeros cancel the columns that are yet to come."""
    n = len(diagonal)

    def column(top: int, j: Array, factor: Factor) -> Factor:
        def part(k: Array) -> Array:
            return _block(factor.columns, k, top, n - top)

        def subtract(group: Array, rest: Array) -> Array:
            earlier = [group * _GROUP + k for k in range(_GROUP)]
            return rest - sum(part(k) * _block(factor.columns, k, j, 1) for k in earlier)

        rest = lax.fori_loop(0, lax.div(j + _GROUP - 1, _GROUP), subtract, part(j))
        scale = lax.rsqrt(_at(diagonal, j) + _at(rest, j - top))
        below = jnp.where(jnp.arange(top, n)[:, None] > j, rest * scale, 0.0)
        inverse = _put(factor.inverse, scale[None], j, 0)
        return Factor(_put(factor.columns, below[None], j, top, 0), inverse)

    factor, width = Factor(matrix, jnp.zeros_like(diagonal)), max(8, -(-n // _PANELS))
    for top in range(0, n, width):
        factor = lax.fori_loop(top, min(n, top + width), functools.partial(column, top), factor)
    return factor


def _solve(factor: Factor, x: Float[Array, "members lanes"], transposed: bool = False) -> Array:
    """L⁻¹x, or L⁻ᵀx."""
    n = len(x)

    def substitute(step: Array, x: Array) -> Array:
        j = n - 1 - step if transposed else step
        line = _at(factor.columns, j, axis=int(transposed))[:n]
        return x - line * (_at(x, j) * _at(factor.inverse, j))

    return lax.fori_loop(0, n - 1, substitute, x) * factor.inverse


def _contract(slopes: tuple[Array, ...], u: Array, v: Array) -> Float[Array, "free lanes"]:
    """Σ (uᵢvⱼ + uⱼvᵢ)·∂Kᵢⱼ over the pairs of members."""
    tiles, u, v = _tiles(len(u)), _padded(u), _padded(v)

    def add(t: Array, sums: list[Array]) -> list[Array]:
        j, i = _at(tiles, t)
        weight = _rows(u, i) * _at(v, j) + _at(u, j) * _rows(v, i)
        return [total + weight * _at(slope, t) for total, slope in zip(sums, slopes, strict=True)]

    sums = lax.fori_loop(0, len(tiles), add, [jnp.zeros((_TILE, LANES)) for _ in slopes])
    return jnp.stack([sum(total[1:], total[0]) for total in sums])


def _total(x: Float[Array, "rows lanes"]) -> Float[Array, " lanes"]:
    """A loop of additions can stand inside one kernel, which a reduction cannot."""
    return lax.fori_loop(1, len(x), lambda k, total: total + _at(x, k), x[0])


def _padded(x: Float[Array, "members lanes"]) -> Float[Array, "rows lanes"]:
    return jnp.pad(x, ((0, _TILE), (0, 0)))


def _ends(x: Float[Array, "rows lanes"], j: Array, i: Array) -> tuple[Array, Array]:
    """For each entry of a tile, x at its column and at its row."""
    return jnp.broadcast_to(_at(x, j), (_TILE, LANES)), _rows(x, i)


def _rows(x: Float[Array, "rows lanes"], i: Array) -> Float[Array, "tile lanes"]:
    return lax.dynamic_slice_in_dim(x, i, _TILE, allow_negative_indices=False)


def _block(matrix: Array, column: Array, row: Any, size: int) -> Float[Array, "size lanes"]:
    start = column, jnp.asarray(row, column.dtype), jnp.zeros_like(column)
    return lax.dynamic_slice(matrix, start, (1, size, LANES), allow_negative_indices=False)[0]


def _at(x: Array, k: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(x, k, axis, keepdims=False, allow_negative_indices=False)


def _put(whole: Array, part: Array, *start: Any) -> Array:
    start = tuple(jnp.asarray(k, jnp.int32) for k in start)
    return lax.dynamic_update_slice(whole, part, start, allow_negative_indices=False)
