"""Matérn and Wendland correlations at any real smoothness, as polynomials from a table.

Both leave 1 like x^(2ν). Write ν = n + ε with n whole. Up to an edge, with q = (x / edge)²,

    1 − ρ = P(q) + Q(q)·(q^ε − 1)/ε,

a series that has no pole at whole ν. Beyond the edge, log ρ is a known envelope plus a polynomial
R. The host interpolates the coefficients of P, Q and R in ε, once for each n. Compiled code is left
with one small product for each ν, and three short polynomials for each distance.
"""

import abc
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev
from scipy.special import gamma, rgamma

from jaxsk.parameters import Parameter, is_traced
from jaxsk.special.elementary import as_floats, is_double

# Numbers of terms for float64. Float32 takes about half.
_SERIES_TERMS = 14
_ORDER_TERMS = 26


class Expansion(abc.ABC):
    """What a family tells of itself. Subclasses are frozen dataclasses, and key the tables."""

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
    def envelope(self, x: Array, log_x: Array, nu: Array, n: Array) -> tuple[Array, Array]:
        """The envelope of log ρ beyond the edge, and the variable u in [−1, 1] of R."""

    @abc.abstractmethod
    def remainder(self, u: np.ndarray, nu: np.ndarray, n: int) -> np.ndarray:
        """R(u): log ρ less the envelope, on the host."""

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
        return _evaluate(self, rows, complement, *as_floats(log_x, nu))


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


def _sizes(family: Expansion, rows: range, double: bool) -> tuple[int, int, int]:
    """The numbers of terms in ε, in P and Q, and in R. The first is even: no node is at ε = 0."""
    far = family.remainder_terms(rows[-1])
    return (_ORDER_TERMS, _SERIES_TERMS, far) if double else (14, 8, far // 2 + 1)


@functools.lru_cache(maxsize=64)
def _table(family: Expansion, rows: range, double: bool) -> Float[np.ndarray, "rows order terms"]:
    """For each n, the Chebyshev coefficients in 2ε of the coefficients of P, Q and R."""
    order, near, far = _sizes(family, rows, double)
    over_order, over_u = _to_chebyshev(order).T, _to_chebyshev(far)

    def row(n: int) -> np.ndarray:
        nu = n + _nodes(order)[:, None] / 2
        # Powers come last: they magnify the rounding of whatever follows them.
        remainder = over_order @ family.remainder(_nodes(far), nu, n) @ over_u @ _to_powers(far)
        return np.hstack([*(over_order @ c for c in _series(family, n, nu, near)), remainder])

    return np.stack([row(n) for n in rows])


class _Row(NamedTuple):
    """All that varies with ν: itself, and the coefficients of P, Q and R along a last axis."""

    nu: Array
    p: Array
    q: Array
    r: Array


def _look_up(family: Expansion, rows: range, nu: Array) -> tuple[_Row, Array]:
    """The row at this ν, and its n."""
    n = jnp.clip(jnp.floor(jax.lax.stop_gradient(nu) + 0.5), rows[0], rows[-1])
    # Rounding to float32 can move ν just over the end of a row. Further out there is no answer.
    nu = jnp.where(jnp.abs(nu - n) < 0.501, nu, jnp.nan)
    order, near, _ = _sizes(family, rows, is_double(nu))
    table = jnp.asarray(_table(family, rows, is_double(nu)), nu.dtype)
    t, k = 2 * (nu - n)[..., None], np.arange(order)
    powers = math.prod(jnp.where(k >> b & 1, t ** (2**b), 1.0) for b in range(order.bit_length()))
    basis = jnp.matmul(powers, _to_powers(order).T.astype(nu.dtype), precision="highest")
    entries = table[(n - rows[0]).astype(jnp.int32)]
    values = jnp.einsum("...k,...kc->...c", basis, entries, precision="highest")
    return _Row(nu, *jnp.split(values, [near, 2 * near], axis=-1)), n


@jax.custom_jvp
@jax.jit
def _polynomial(coefficients: Float[Array, "... terms"], x: Array) -> Array:
    """Estrin's scheme, which keeps a CPU busy where Horner's would wait on each step."""
    terms = list(jnp.unstack(coefficients, axis=-1))
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


@functools.partial(_polynomial.defjvp, symbolic_zeros=True)
def _polynomial_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Derivatives are polynomials of their own, so that no partial sum has to be stored."""
    (c, x), (dc, dx) = primals, tangents
    changes = [] if isinstance(dc, SymbolicZero) else [_polynomial(dc, x)]
    if not isinstance(dx, SymbolicZero):
        changes.append(_polynomial(c[..., 1:] * np.arange(1, c.shape[-1], dtype=c.dtype), x) * dx)
    return _polynomial(c, x), sum(changes[1:], changes[0])


def _singular_factor(log_q: Array, epsilon: Array, n: Array) -> Array:
    """(q^ε − 1)/ε, which is log q at ε = 0; or q^ε where n = 0."""
    # Where q underflows Q is 0, and a negative power of q must not overflow against it.
    floor = math.log(jnp.finfo(log_q.dtype).tiny)
    log_q = jnp.where((log_q < floor) & (n > 0), floor, log_q)
    z = epsilon * log_q
    power, small = jnp.exp(z), jnp.abs(z) < 0.25
    taylor = jnp.asarray(rgamma(np.arange(2, 14 if is_double(z) else 9)), z.dtype)
    inverse = 1 / jnp.where(jnp.abs(epsilon) < 1e-5, 1.0, epsilon)  # there z is always small
    quotient = jnp.where(small, log_q * _polynomial(taylor, z), (power - 1) * inverse)
    return jnp.where(n > 0, quotient, power)


def _piecewise(family: Expansion, complement: bool, log_x: Array, row: _Row, n: Array) -> Array:
    nu, p, q, r = row
    edge = jnp.asarray(family.edge(n), nu.dtype)
    log_edge, x = jnp.log(edge), jnp.exp(jnp.where(log_x > 20, 20.0, log_x))
    near, beyond = x < edge, x >= family.reach

    square = jnp.where(near, x * (1 / edge), 1.0) ** 2
    singular = _singular_factor(jnp.where(near, 2 * (log_x - log_edge), 0.0), nu - n, n)
    series = _polynomial(p, square) + singular * _polynomial(q, square)

    idle = near | beyond
    envelope, u = family.envelope(jnp.where(idle, edge, x), jnp.where(idle, log_edge, log_x), nu, n)
    rho = jnp.where(beyond, 0.0, jnp.exp(envelope + _polynomial(r, u)))
    return jnp.where(near, series, 1 - rho) if complement else jnp.where(near, 1 - series, rho)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _value(family: Expansion, rows: range, complement: bool, log_x: Array, nu: Array) -> Array:
    return _piecewise(family, complement, log_x, *_look_up(family, rows, nu))


@functools.partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(
    family: Expansion, rows: range, complement: bool, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    """Forward mode for each argument: reverse mode would carry a row for every distance."""
    (log_x, nu), (d_log_x, d_nu) = primals, tangents
    look_up = functools.partial(_look_up, family, rows)
    row, d_row, n = jax.jvp(look_up, (nu,), (jnp.ones_like(nu),), has_aux=True)
    function = functools.partial(_piecewise, family, complement, n=n)
    changes = []
    if not isinstance(d_log_x, SymbolicZero):
        value, slope = jax.jvp(lambda v: function(v, row), (log_x,), (jnp.ones_like(log_x),))
        changes.append(slope * d_log_x)
    if not isinstance(d_nu, SymbolicZero):
        value, slope = jax.jvp(lambda v: function(log_x, v), (row,), (d_row,))
        changes.append(slope * d_nu)
    return value, sum(changes[1:], changes[0])


_evaluate = jax.jit(_value, static_argnums=(0, 1, 2))
