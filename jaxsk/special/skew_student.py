"""The skew-t law of Azzalini and Capitanio (2003): (δ·|X| + √(1 − δ²)·Y)/√W.

Its slant is α = δ/√(1 − δ²).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsk.special.elementary import Batch, as_floats, is_double, log1p
from jaxsk.special.pointwise import pointwise
from jaxsk.special.student import student_cdf, student_logcdf, student_logpdf

_FAR = 1e15  # beyond which x²/(ν + x²) is 1, and x² may overflow


@jax.jit
def skew_student_logpdf(x: Batch, alpha: Batch, df: Batch) -> Batch:
    """log of 2·t(x; ν)·T(αx·√((ν + 1)/(ν + x²)); ν + 1)."""
    x, alpha, df = as_floats(x, alpha, df)
    near = jnp.clip(x, -_FAR, _FAR)
    slanted = alpha * near * lax.rsqrt(1 + (near * near - 1) / (df + 1))
    return math.log(2) + student_logpdf(x, df) + student_logcdf(slanted, df + 1)


def _thin_tail(x: Batch, alpha: Batch, df: Batch) -> Batch:
    """F(−|x|) = (1/π)·∫ (1 + x²(1 + c²)/ν)^(−ν/2) / (1 + c²) dc over c > α, for α ≥ 0.

    The trapezoid rule runs over t, where c − α = width·exp(3·sinh t).
    """
    count, end = (257, 3.2) if is_double(x) else (65, 2.5)
    t, step = np.linspace(-end, end, count, retstep=True)
    offsets = np.exp(3 * np.sinh(t))
    nodes = np.c_[offsets, 3 * step * np.cosh(t) * offsets].astype(x.dtype)

    square, omega = jnp.clip(x, -_FAR, _FAR) ** 2, jnp.sqrt(1 + alpha * alpha)
    k = square / (df + square * omega**2)
    width = lax.stop_gradient(1 / (1 / omega + df * k * alpha + jnp.sqrt(df * k)))

    def add_node(total: Batch, node: Batch) -> tuple[Batch, None]:
        d = width * node[0]
        rise = d * (2 * alpha + d)  # c² − α²
        return total + node[1] * jnp.exp(-df / 2 * log1p(k * rise)) / (omega**2 + rise), None

    total = lax.scan(add_node, jnp.zeros_like(k), nodes)[0]
    log_ratio = student_logpdf(x * omega, df) - student_logpdf(jnp.zeros_like(df), df)
    return jnp.exp(log_ratio * (df / (df + 1))) * width * total / math.pi


def _cdf(alpha: Batch, df: Batch, x: Batch) -> Batch:
    """F(x; α) + F(x; −α) = 2·T(x) and F(x; α) + F(−x; −α) = 1 lead from the thin tail to all."""
    upper, infinite = x > 0, jnp.isinf(x)
    lower = jnp.where(infinite, -1, jnp.where(upper, -x, x))
    slant = jnp.where(upper, -alpha, alpha)
    thin = _thin_tail(lower, jnp.where(slant < 0, -slant, slant), df)
    tail = jnp.where(infinite, 0, jnp.where(slant < 0, 2 * student_cdf(lower, df) - thin, thin))
    return jnp.where(upper, 1 - tail, tail)


_differentiable_cdf = pointwise(
    _cdf, lambda alpha, df, x: jnp.exp(skew_student_logpdf(x, alpha, df))
)


@jax.jit
def skew_student_cdf(x: Batch, alpha: Batch, df: Batch) -> Batch:
    """F(x), with relative accuracy in the lower tail."""
    return _differentiable_cdf(*as_floats(alpha, df, x))
