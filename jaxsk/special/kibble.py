"""The law of (W₁, W₂), the means of ν squared Gaussian fields at two sites (Kibble, 1941).

With a = ν/2, D = 1 − ρ², p = √(W₁W₂) and y = 2ρp/D, the density of (log p, ½·log(W₁/W₂)) is

    2·(ap)^(2a) / (Γ(a)²·Dᵃ) · ₀F₁(; a; a²y²/4) · exp(−2ap/D) · exp(−a·(√W₁ − √W₂)²/D).

Its log has terms as large as ν/D that cancel. The forms here have them taken out by hand.
"""

import functools
import math

import jax.numpy as jnp
from numpy.polynomial import Polynomial

from jaxsk.special.elementary import (
    Batch,
    log,
    log1p,
    materialize,
    one_minus_exp,
    polynomial,
    with_own_slope,
)

_SHIFT, _TERMS = 8, 6  # of Debye's expansion, which then errs by less than 3e-8


def ridge_logpdf(log_p: Batch, log_det: Batch, df: Batch, rough: bool = False) -> Batch:
    """The log density on the line W₁ = W₂, less `log_constant`, for `log_det` = log D.

    `rough` keeps the first term of Debye's expansion alone, which is enough to find a mode.
    """
    a, D = df / 2, jnp.exp(log_det)
    yy = 4 * (1 - D) * jnp.exp(2 * (log_p - log_det))
    S = jnp.sqrt(1 + yy)

    # The terms that grow with a, in v = D(1 + S)/2 and ω = p²/v, which are both 1 at p = 1.
    log_v = materialize(log_det + log((1 + S) / 2))
    excess = -2 * one_minus_exp(-2 * log_p) / (D * S + 2 - D)  # ω − 1
    near = excess > -0.5
    log_omega = materialize(jnp.where(near, log1p(jnp.where(near, excess, 0)), 2 * log_p - log_v))
    roots = jnp.exp(log_v / 2) + jnp.exp(log_omega / 2)
    leading = a * (log_omega - excess + D * (excess / roots) ** 2)
    rest = log((1 + S) / (2 * jnp.sqrt(S))) if rough else _rest(a, yy, S)
    return leading + rest


@with_own_slope
def log_constant(df: Batch) -> Batch:
    """The terms in ν alone: log(a/π), Stirling's error in Γ(a)², and what `_rest` leaves out."""
    a, n, b = df / 2, _SHIFT, df / 2 + _SHIFT
    rising = math.prod((a + j) / b for j in range(n))
    at_zero = _debye_sums(jnp.ones_like(b), 1 / b)[0]
    return jnp.log(a / math.pi * at_zero * rising**2) + n - (2 * a - 1) * jnp.log1p(n / a)


def ridge_mode(rate: Batch, det: Batch, df: Batch) -> Batch:
    """The p at which the terms that grow with ν, less rate·p, are greatest."""
    e = 2 * rate / df
    return 1 / (2 / (2 + det * e) + e * (0.5 + 1 / (2 + det * e)))


def _rest(a: Batch, yy: Batch, S: Batch) -> Batch:
    """log ₀F₁(; a; a²y²/4) − a·(S − 1 − log((1 + S)/2)), but for a term in a alone.

    Debye's expansion gives ₀F₁ at the orders b = a + n and b + 1, and a recurrence leads down.
    """
    n, b = _SHIFT, a + _SHIFT
    Sb = jnp.sqrt(1 + yy * (a / b) ** 2)
    U, V = map(materialize, _debye_sums(1 / Sb, 1 / b))
    shrink = 2 / (1 + Sb)  # of each step, so that nothing overflows
    above, here, square = U, (U + Sb * V) * shrink / 2, yy * shrink * shrink
    for j in reversed(range(n)):
        above, here = here, shrink * here + (a * a / 4) * square * above / ((a + j) * (a + j + 1))

    spread = n * (a + b)  # b² − a²
    exponents = spread / (b * Sb + a * S) - a * log1p(-yy / (S + Sb) / (1 + S) * spread / b**2)
    return log(here / (shrink * jnp.sqrt(Sb))) + exponents


def _debye_sums(t: Batch, inverse: Batch) -> tuple[Batch, Batch]:
    """Σ uₖ(t)/bᵏ and Σ vₖ(t)/bᵏ, the series of the Bessel function I and of its derivative."""

    def series(rows: list[list[float]]) -> Batch:
        terms = [polynomial(t * t, row) for row in reversed(rows)]
        return functools.reduce(lambda total, term: total * (t * inverse) + term, terms)

    u, v = _debye_coefficients()
    return series(u), series(v)


@functools.cache
def _debye_coefficients() -> tuple[list[list[float]], list[list[float]]]:
    """uₖ(t)/tᵏ and vₖ(t)/tᵏ as polynomials in t² (DLMF 10.41.9 and 10.41.11)."""
    t, u = Polynomial([0, 1]), Polynomial([1])
    us, vs = [[1.0]], [[1.0]]
    for k in range(1, _TERMS + 1):
        last, u = u, t**2 * (1 - t**2) * u.deriv() / 2 + ((1 - 5 * t**2) * u).integ() / 8
        v = u + t * (t**2 - 1) * (last / 2 + t * last.deriv())
        us.append(u.coef[k::2].tolist())
        vs.append(v.coef[k::2].tolist())
    return us, vs
