"""The law of α·|X| + Y for standard normal X and Y, at one site and at two."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsk.special.bivariate_normal import log_wedge_chance
from jaxsk.special.elementary import Batch, as_floats, log, log_add, materialize
from jaxsk.special.normal import LOG_2PI, normal_logcdf, normal_logpdf


@jax.jit
def skew_normal_logpdf(x: Batch, alpha: Batch) -> Batch:
    """log of (2/ω)·φ(x/ω)·Φ(αx/ω), with ω = √(1 + α²)."""
    omega = jnp.sqrt(1 + alpha * alpha)
    slanted = alpha * jnp.where(jnp.isinf(x), 0, x) / omega  # 0·∞ would be NaN
    return log(2 / omega) + normal_logpdf(x / omega) + normal_logcdf(slanted)


@jax.jit
def skew_normal_cdf(x: Batch, alpha: Batch) -> Batch:
    """2·Φ₂(x/ω, 0; −α/ω)."""
    x, alpha = as_floats(x, alpha)
    omega = jnp.sqrt(1 + alpha * alpha)
    u = jnp.clip(x / omega, -100.0, 100.0)
    chance = 2 * jnp.exp(log_wedge_chance(u, jnp.zeros_like(u), -alpha / omega, 1 / omega))
    return jnp.minimum(chance, 1.0)


@jax.jit
def skew_normal_pair_logpdf(
    x1: Batch, x2: Batch, alpha1: Batch, alpha2: Batch, gap_x: Batch, gap_y: Batch
) -> Batch:
    """The log density of two values, where X has correlation ρ = 1 − gap_x and Y has r = 1 − gap_y.

    It is Theorem 3.1 of Bevilacqua, Caamaño, Arellano-Valle and Morales-Oñate (2021), which is
    smooth at α = 0: for each sign of ρ, twice the normal density of α·X + Y, times the chance
    that X is positive at both sites given it.
    """
    x1, x2, alpha1, alpha2, gap_x, gap_y = map(
        materialize, as_floats(x1, x2, alpha1, alpha2, gap_x, gap_y)
    )

    def term(sign: int) -> Batch:
        e1, e2, a, b, r, s, over = pair_term(x1, x2, alpha1, alpha2, gap_x, gap_y, sign)
        return log_wedge_chance(a, b, r, s) + log(over) - (e1 * e1 + e2 * e2) / 2

    return log_add(term(1), term(-1)) + math.log(2) - LOG_2PI


class Term(NamedTuple):
    """2·over·φ(e1)·φ(e2)·Φ₂(a, b; r), with s = √(1 − r²). The first four are linear in x."""

    e1: Batch
    e2: Batch
    a: Batch
    b: Batch
    r: Batch
    s: Batch
    over: Batch


def pair_term(
    x1: Batch,
    x2: Batch,
    alpha1: Batch,
    alpha2: Batch,
    gap_x: Batch,
    gap_y: Batch,
    sign: Batch | int,
) -> Term:
    """The term of the pair density for ρ = sign·(1 − gap_x).

    Differences such as 1 − rρ are written in the gaps.
    """
    r, det_x, det_y = 1 - gap_y, gap_x * (2 - gap_x), gap_y * (2 - gap_y)
    aa, v1, v2 = alpha1 * alpha2, 1 + alpha1**2, 1 + alpha2**2
    # Given the values, X has covariance [[A2, C], [C, A1]] / det.
    A1, A2 = det_y + alpha1**2 * det_x, det_y + alpha2**2 * det_x
    over1, over2 = jax.lax.rsqrt(A1), jax.lax.rsqrt(A2)
    spread = (jnp.sqrt(det_x) * over1) * (jnp.sqrt(det_y) * over2)

    gap = jnp.where(sign > 0, gap_x, 2 - gap_x)
    rho = 1 - gap
    det = det_y + aa * aa * det_x + (alpha1 - alpha2) ** 2 + 2 * aa * (gap_y + r * gap)
    over, shared = jax.lax.rsqrt(det), gap_y + aa * gap
    w1 = (v2 * (x1 - x2) + (alpha2 * (alpha2 - alpha1) + shared) * x2) * over
    w2 = (v1 * (x2 - x1) + (alpha1 * (alpha1 - alpha2) + shared) * x1) * over
    return Term(
        x1 * jax.lax.rsqrt(v1),
        w2 * jax.lax.rsqrt(v1),
        (alpha1 * w1 + rho * alpha2 * w2) * over2,
        (alpha2 * w2 + rho * alpha1 * w1) * over1,
        (rho * det_y + aa * r * det_x) * over1 * over2,
        spread * (det * over),
        over,
    )
