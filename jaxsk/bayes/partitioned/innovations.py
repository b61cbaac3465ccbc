"""The censored field in terms of its innovations, which frees the imputed values of all bounds.

With L the Cholesky factor of the correlation matrix, a day's standard field is g = L·e. Given the
innovations e of the sites before it, a site's value or threshold sets a bound b for its own:

    bᵢ = (limitᵢ − Σⱼ Lᵢⱼ·eⱼ)/Lᵢᵢ.

Where the value is seen, e is b. Where it is censored, e = b − softplus(b − η), and where it is
missing, e = η. The numbers η are then close to independent standard normals, whatever the
parameters are, as in the Geweke–Hajivassiliou–Keane simulator.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsk._backend.one_kernel import as_one_kernel
from jaxsk.bayes.partitioned.state import CensoredData, Grid, Matrix, row_of, tighten, with_row
from jaxsk.special.elementary import log

_CHUNK = 8  # terms of a row's sum that are added in one pass over the days


class RootSlope(NamedTuple):
    """For L̄ the gradient in L, the lower triangle of LᵀL̄: that of left·eᵀ, plus a diagonal."""

    left: Grid
    e: Grid
    diagonal: Float[Array, " sites"]


class FieldDensity(NamedTuple):
    """The log density of η and of the seen g, its gradients in η, the limits and L."""

    value: Float[Array, ""]
    by_eta: Grid
    by_limits: Grid
    by_root: RootSlope


def field_density(root: Matrix, eta: Grid, limits: Grid, observed: CensoredData) -> FieldDensity:
    """One pass through the sites gives the innovations, and one pass back gives the gradients."""
    seen, censored, pivots = observed.seen, observed.censored, jnp.diag(root)[:, None]

    def innovation(total: Array, limit: Array, pivot: Array, *rest: Array) -> Array:
        return tighten(rest[0], (limit - total) / pivot, *rest[1:])[0]

    e, totals = _substitute(root, innovation, limits, pivots, eta, seen, censored)
    bound = (limits - totals) / pivots
    log_slope = tighten(eta, bound, seen, censored)[1]
    slope = jnp.where(seen, 0, jnp.exp(log_slope))  # de/dη, and de/db is 1 less that
    counts = seen.sum(axis=1)
    value = jnp.sum(log_slope - e * e / 2) - counts @ log(pivots[:, 0])

    def by_limit(total: Array, own: Array, weight: Array) -> Array:
        return own - weight * total

    weight = (1 - slope) / pivots
    flipped = root.T[::-1, ::-1], by_limit, (weight * (censored - e))[::-1], weight[::-1]
    by_limits, later = (each[::-1] for each in _substitute(*flipped))
    by_eta = -slope * (e + later) - censored * (1 - slope)
    diagonal = pivots[:, 0] * jnp.sum(by_limits * (e - bound), axis=1) - counts
    by_root = RootSlope(-later - pivots * by_limits, e, diagonal)
    return FieldDensity(value, by_eta, by_limits, by_root)


def _substitute(matrix: Matrix, solve: Callable[..., Array], *rows: Array) -> tuple[Grid, Grid]:
    """xᵢ = solve(Σⱼ matrixᵢⱼ·xⱼ over j < i, row i of each of `rows`), in turn; and those sums."""
    sites, days = rows[0].shape
    spare = -sites % _CHUNK
    matrix = jnp.pad(matrix, [(0, 0), (0, spare)])

    def advance(i: Array, found: tuple[Grid, Grid]) -> tuple[Grid, Grid]:
        x, totals = found

        def add(chunk: Array, total: Array) -> Array:
            for k in range(_CHUNK):  # the rows of x from i on are still 0
                j = chunk * _CHUNK + k
                entry = lax.dynamic_slice(matrix, (i, j), (1, 1), allow_negative_indices=False)
                total += entry[0] * row_of(x, j)
            return total

        total = lax.fori_loop(0, lax.div(i + _CHUNK - 1, _CHUNK), add, jnp.zeros(days))
        new = solve(total, *(row_of(each, i) for each in rows))
        return with_row(x, new, i), with_row(totals, total, i)

    blank = jnp.zeros((sites + spare, days)), jnp.zeros((sites, days))
    x, totals = as_one_kernel(lambda: lax.fori_loop(0, sites, advance, blank))
    return x[:sites], totals
