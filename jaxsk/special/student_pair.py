"""The joint density of G/√W at two sites, where G has correlation r and the fields in W have ρ.

For ρ = r it equals the Appell F4 series of Bevilacqua, Caamaño, Arellano-Valle and Morales-Oñate
(2021), which needs thousands of terms as r → 1. With m = (ν + 3)/2, q = (1 − ρ²)/(1 − r²),
L = √((1 + qx²/ν)(1 + qy²/ν)) and A(s) = L·cosh s − q·r·x·y/ν,

    f(x, y) = Γ((ν+1)/2) / (π^(3/2)·Γ(ν/2)) · √q·(1 − ρ²)^(m−1) · ∫₀^∞ (A² + ρ²/ν)(A² − ρ²)^(−m) ds.

Here s is half the log of W₁/W₂, less a constant; the integral over W₁W₂ has a closed form.
Putting A(s) − A(0) = (A(0) − ρ)·sinh² u leaves an integrand of one width for every pair.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxsk.special.elementary import (
    Batch,
    as_floats,
    is_double,
    log,
    log1p,
    log1p_nonnegative,
    materialize,
)
from jaxsk.special.student import log_gamma_ratio


def _midpoint_rule(k: Batch, l: Batch, c: Batch, d: Batch, m: Batch) -> tuple[Batch, ...]:
    """The integral of `_log_integral`, and the five that give its derivatives, in one pass."""
    # The rule ends where cosh(u)^(−2m) = exp(−reach). The log error is below 2e-9, or 1e-5.
    nodes, reach = (20, 24.0) if is_double(k) else (10, 15.0)
    step = lax.stop_gradient(jnp.arcsinh(jnp.sqrt(jnp.expm1(reach / m)))) / nodes
    midpoints = np.arange(0.5, nodes, dtype=k.dtype).reshape(-1, *[1] * m.ndim)
    S = jnp.sinh(midpoints * step) ** 2
    log_cosh2 = log1p(S)
    weight = step * jnp.exp((0.5 - m) * log_cosh2)

    def add_node(sums: tuple[Batch, ...], node: tuple[Batch, ...]) -> tuple[tuple, None]:
        S, log_cosh2, weight = node
        u, v, w, log_u = 1 + k * S, 1 + l * S, 1 + c * S, materialize(log1p_nonnegative(k * S))
        # One power lower than the integrand's, so that no derivative needs a division.
        g = weight * jnp.exp(-(m + 1) * log_u) * lax.rsqrt(v * v * v)
        n, guv = w * w + d, g * u * v
        terms = (
            guv * n,
            g * v * n * S,
            g * u * n * S,
            guv * w * S,
            guv,
            guv * n * (log_u + log_cosh2),
        )
        return tuple(map(jnp.add, sums, terms)), None

    return lax.scan(add_node, (jnp.zeros_like(k),) * 6, (S, log_cosh2, weight))[0]


@jax.custom_jvp
def _log_integral(k: Batch, l: Batch, c: Batch, d: Batch, m: Batch) -> Batch:
    """log ∫₀^∞ ((1 + cS)² + d)·(1 + kS)^(−m)·(1 + lS)^(−½)·(1 + S)^(½−m) du, with S = sinh² u."""
    return log(_midpoint_rule(k, l, c, d, m)[0])


@_log_integral.defjvp
def _(primals: tuple[Batch, ...], tangents: tuple[Batch, ...]) -> tuple[Batch, Batch]:
    total, by_k, by_l, by_c, by_d, by_m = _midpoint_rule(*primals)
    (dk, dl, dc, dd, dm), m = tangents, primals[-1]
    change = -m * by_k * dk - by_l / 2 * dl + 2 * by_c * dc + by_d * dd - by_m * dm
    return log(total), change * (1 / total)


@jax.jit
def student_pair_logpdf(
    x: Float[ArrayLike, "..."],
    y: Float[ArrayLike, "..."],
    gap: Float[ArrayLike, "..."],
    df: Float[ArrayLike, "..."],
    gap_w: Float[Array, "..."] | None = None,
) -> Float[Array, "..."]:
    """log f(x, y) at r = 1 − gap, and at ρ = 1 − gap_w if that differs. No term grows with `df`."""
    x, y, gap, df = as_floats(x, y, gap, df)
    x, y, gap = map(materialize, (x, jnp.where(gap > 1, -y, y), jnp.where(gap > 1, 2 - gap, gap)))
    w, m, det = 1 / df, (df + 3) / 2, gap * (2 - gap)
    q: Batch | float = 1.0
    if gap_w is not None:
        gap_w = jnp.where(gap_w > 1, 2 - gap_w, gap_w)
        q, det = gap_w * (2 - gap_w) / det, gap_w * (2 - gap_w)
    qw = q * w
    L, xy = jnp.sqrt((1 + x * x * qw) * (1 + y * y * qw)), x * y * qw

    # e = A(0) − 1, as a sum of terms that are not negative.
    same = xy > 0
    e = jnp.where(same, x - y, x + y) ** 2 * qw * (1 / (L + 1 + jnp.where(same, xy, -xy)))
    e = materialize(e + xy * jnp.where(same, gap, gap - 2))

    gap = gap if gap_w is None else gap_w
    P, over_A, over_L, over_det = gap + e, 1 / (1 + e), 1 / L, 1 / det
    k, l, c, d = P * (1 / (2 - gap + e)), P * over_L / 2, P * over_A, ((1 - gap) * over_A) ** 2 * w
    front = log_gamma_ratio(df / 2) + log(df) / 2 - 1.5 * math.log(math.pi)
    return (
        front
        + log(jnp.sqrt(2 * q * l) * (1 + e) ** 2 * over_det)
        - m * log1p(e * (2 + e) * over_det)
        + _log_integral(k, l, c, d, m)
    )
