"""Matérn and Wendland correlations at any real smoothness, as polynomials from a table.

Both leave 1 like x^(2ν). Write ν = n + ε with n whole. Up to an edge, with q = (x / edge)²,

    1 − ρ = P(q) + Q(q)·(q^ε − 1)/ε,

a series that has no pole at whole ν. Beyond the edge, with a, b and u known functions of x and n,

    ρ = ν·exp((ν − ½)·a + b + R(u)).

The host interpolates the coefficients of the polynomials P, Q and R in ε, once for each n. Compiled
code is left with one small product for each ν, and a few short polynomials for each distance.
"""

import abc
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev
from scipy.special import gamma, rgamma

from jaxsk._core.parameters import Parameter, is_traced
from jaxsk.correlations.polynomials import exprel, polynomial_at, slope_at
from jaxsk.special.elementary import as_floats, is_double

Slopes = tuple[Array, Array, Array]  # a value, and its derivatives in log x and in ν

# Numbers of terms in ε, and in P and Q, for float64 and else. The first is even: no node is at 0.
_TERMS = {True: (26, 14), False: (14, 8)}


class Expansion(eqx.Module):
    """What a family tells of itself. Its settings key the tables."""

    @property
    @abc.abstractmethod
    def rows(self) -> range:
        """The values of n that a traced ν may have."""

    @property
    @abc.abstractmethod
    def reach(self) -> float:
        """ρ is 0 from this x on."""

    @abc.abstractmethod
    def edge(self, n: Any) -> Any:
        """The x at which the series hands over."""

    @abc.abstractmethod
    def weight(self, s: np.ndarray, nu: np.ndarray) -> np.ndarray | float:
        """G(s), where ρ is the sum of the residues of Γ(−s)·Γ(ν − s)/Γ(ν)·G(s)·(x/2)^(2s)."""

    @abc.abstractmethod
    def envelope(self, x: Array, log_x: Array, n: Array) -> tuple[Array, Array, Array]:
        """a, b and u beyond the edge, with u in [−1, 1]."""

    @abc.abstractmethod
    def remainder(self, u: np.ndarray, nu: np.ndarray, n: int) -> np.ndarray:
        """R(u), on the host."""

    @abc.abstractmethod
    def remainder_terms(self, n: int) -> int:
        """How many terms R needs in float64, up to this n."""

    def evaluate(
        self, log_x: Float[Array, "..."], nu: Parameter, *, complement: bool
    ) -> Float[Array, "..."]:
        """ρ, or 1 − ρ. It is NaN for a traced ν beyond the table."""
        rows = self.rows
        if not is_traced(nu):
            n = np.floor(np.asarray(nu) + 0.5)
            rows = range(int(n.min()), int(n.max()) + 1)
        log_x, nu = as_floats(log_x, nu)
        # The table is an argument, so that other rows and settings reuse the compiled code.
        entries = _table(self, rows, is_double(nu)).astype(nu.dtype)
        return _evaluate(complement, _Table(self, entries, float(rows[0])), log_x, nu)


def _nodes(count: int) -> Float[np.ndarray, " count"]:
    return chebyshev.chebpts1(count)


def _to_chebyshev(count: int) -> Float[np.ndarray, "count count"]:
    """Takes a row of values at the nodes to the row of their Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(_nodes(count), count - 1)).T


@functools.cache
def _to_powers(count: int) -> Float[np.ndarray, "count count"]:
    """Row k holds the coefficients of the Chebyshev polynomial Tₖ."""
    rows = [chebyshev.cheb2poly(unit) for unit in np.eye(count)]
    return np.array([np.pad(row, (0, count - len(row))) for row in rows])


def _series(family: Expansion, n: int, nu: np.ndarray, terms: int) -> list[np.ndarray]:
    """The coefficients of P and Q. For n = 0 nothing has a pole, and Q multiplies q^ε itself."""

    def residue(k: np.ndarray, s: np.ndarray, other_pole: np.ndarray) -> np.ndarray:
        weight = family.weight(s, nu) * (family.edge(n) / 2) ** (2 * s)
        return -((-1.0) ** k) * rgamma(k + 1) * gamma(other_pole) * rgamma(nu) * weight

    k = np.arange(terms)
    j = np.arange(max(terms - n, 0))
    whole = np.where(k > 0, residue(k, k, nu - k), 0.0)
    fractional = np.pad(residue(j, nu + j, -nu - j), [(0, 0), (terms - len(j), 0)])
    return [whole + fractional, (nu - n) * fractional] if n else [whole, fractional]


@functools.lru_cache(maxsize=64)
def _table(family: Expansion, rows: range, double: bool) -> Float[np.ndarray, "rows order terms"]:
    """For each n, the Chebyshev coefficients in 2ε of the coefficients of P, Q and R."""
    (order, near), far = _TERMS[double], family.remainder_terms(rows[-1])
    far = far if double else far // 2 + 1
    over_order, over_u = _to_chebyshev(order).T, _to_chebyshev(far)

    def row(n: int) -> np.ndarray:
        nu = n + _nodes(order)[:, None] / 2
        # Powers come last: they magnify the rounding of whatever follows them.
        remainder = over_order @ family.remainder(_nodes(far), nu, n) @ over_u @ _to_powers(far)
        return np.hstack([*(over_order @ c for c in _series(family, n, nu, near)), remainder])

    return np.stack([row(n) for n in rows])


class _Table(NamedTuple):
    family: Expansion
    entries: Float[Any, "rows order terms"]
    first_row: float


class _Row(NamedTuple):
    """All that varies with ν: itself, and the coefficients of P, Q and R along a last axis."""

    nu: Array
    p: Array
    q: Array
    r: Array


def _look_up(table: _Table, nu: Array) -> tuple[_Row, Array]:
    """The row at this ν, and its n."""
    index = jnp.floor(jax.lax.stop_gradient(nu) + 0.5) - table.first_row
    index = jnp.clip(index, 0, len(table.entries) - 1)
    n = table.first_row + index
    # Rounding to float32 can move ν just over the end of a row. Further out there is no answer.
    nu = jnp.where(jnp.abs(nu - n) < 0.501, nu, jnp.nan)
    order, near = _TERMS[is_double(nu)]
    t, k = 2 * (nu - n)[..., None], np.arange(order)
    powers = math.prod(jnp.where(k >> b & 1, t ** (2**b), 1.0) for b in range(order.bit_length()))
    basis = _combine(powers, _to_powers(order).T.astype(nu.dtype))
    values = _combine(basis, table.entries[index.astype(jnp.int32)])
    return _Row(nu, *jnp.split(values, [near, 2 * near], axis=-1)), n


def _combine(weights: Any, rows: Any) -> Float[Array, "... columns"]:
    """Σₖ weightsₖ·rowsₖ as a loop, since a matrix product cannot join a fit's single kernel."""
    terms = jnp.moveaxis(weights, -1, 0)[..., None], jnp.moveaxis(rows, -2, 0)
    zero = jnp.zeros_like(terms[0][0] * terms[1][0])
    return jax.lax.scan(lambda total, term: (total + term[0] * term[1], None), zero, terms)[0]


def _near(log_q: Array, q: Array, n: Array, row: _Row, d_row: _Row) -> Slopes:
    """1 − ρ = P + Q·E, where E is (q^ε − 1)/ε, or q^ε for n = 0."""
    # Where q underflows Q is 0, and a negative power of q must not overflow against it.
    floor = math.log(jnp.finfo(q.dtype).tiny)
    log_q = jnp.where((log_q < floor) & (n > 0), floor, log_q)
    epsilon = row.nu - n
    power, quotient, quotient_slope = exprel(epsilon * log_q)
    e = jnp.where(n > 0, log_q * quotient, power)
    e_by_log_q = jnp.where(n > 0, 1.0, epsilon) * power
    e_by_nu = log_q * jnp.where(n > 0, log_q * quotient_slope, power)
    factor = polynomial_at(row.q, q)
    return (
        polynomial_at(row.p, q) + factor * e,
        2 * (q * (slope_at(row.p, q) + slope_at(row.q, q) * e) + factor * e_by_log_q),
        polynomial_at(d_row.p, q) + polynomial_at(d_row.q, q) * e + factor * e_by_nu,
    )


def _far(family: Expansion, x: Array, log_x: Array, n: Array, row: _Row, d_row: _Row) -> Slopes:
    """ρ = ν·exp((ν − ½)·a + b + R(u))."""
    envelope = functools.partial(family.envelope, n=n)
    (a, b, u), (da, db, du) = jax.jvp(envelope, (x, log_x), (x, jnp.ones_like(log_x)))
    rho = row.nu * jnp.exp((row.nu - 0.5) * a + b + polynomial_at(row.r, u))
    return (
        rho,
        rho * ((row.nu - 0.5) * da + db + slope_at(row.r, u) * du),
        rho * (1 / row.nu + a + polynomial_at(d_row.r, u)),
    )


def _with_slopes(complement: bool, table: _Table, log_x: Array, nu: Array) -> Slopes:
    family, look_up = table.family, functools.partial(_look_up, table)
    row, d_row, n = jax.jvp(look_up, (nu,), (jnp.ones_like(nu),), has_aux=True)
    edge = jnp.asarray(family.edge(n), nu.dtype)
    log_edge, x = jnp.log(edge), jnp.exp(jnp.where(log_x > 20, 20.0, log_x))
    # Each side is given the edge in place of distances that are not its own.
    is_near, vanished = x < edge, x >= family.reach
    idle = is_near | vanished
    log_q = jnp.where(is_near, 2 * (log_x - log_edge), 0.0)
    near = _near(log_q, jnp.where(is_near, x * (1 / edge), 1.0) ** 2, n, row, d_row)
    far = _far(family, jnp.where(idle, edge, x), jnp.where(idle, log_edge, log_x), n, row, d_row)

    def join(gap: Array, rho: Array, total: float) -> Array:
        rho = jnp.where(vanished, 0.0, rho)
        if complement:
            return jnp.where(is_near, gap, total - rho)
        return jnp.where(is_near, total - gap, rho)

    return join(near[0], far[0], 1.0), join(near[1], far[1], 0.0), join(near[2], far[2], 0.0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(complement: bool, table: _Table, log_x: Array, nu: Array) -> Array:
    return _with_slopes(complement, table, log_x, nu)[0]


@_value.defjvp
def _value_jvp(complement: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Left to itself, reverse mode would carry a row of coefficients for every distance."""
    value, by_log_x, by_nu = _with_slopes(complement, *primals)
    _, d_log_x, d_nu = tangents
    return value, by_log_x * d_log_x + by_nu * d_nu


_evaluate = jax.jit(_value, static_argnums=0)
