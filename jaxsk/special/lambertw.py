"""The principal branch of Lambert's W, the solution of w·exp(w) = x with w ≥ −1."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsk.special.elementary import as_floats, log1p, polynomial
from jaxsk.special.pointwise import refuse_nan

# A minimax fit of W/L as a ratio of polynomials in L = log(1 + x). It gives W to 1e-3 for any x.
_NUMERATOR = (1, 1.1247635, 0.26235438, 0.0647210792, 0.00240360239, 7.76238679e-06)
_DENOMINATOR = (1, 1.6197828, 0.430820615, 0.0758064766, 0.00245902522, 7.76697753e-06)
_INVERSE_E = (0.36787944117144233, -1.2428753672788363e-17)  # the nearest float, and the rest


def _refine(w: Array, x: Array) -> Array:
    """A step of fifth order: the root d of w + d = t·exp(−d), t = x·exp(−w), as a series."""
    t = x * jnp.exp(-w)
    inverse = 1 / (1 + t)
    u, q = (t - w) * inverse, t * inverse
    return w + u * (1 + u * q * (1 / 2 + u * (q / 2 - 1 / 6 + u * (q * (15 * q - 10) + 1) / 24)))


@jax.custom_jvp
def _nonnegative(x: Array) -> Array:
    log = log1p(x)
    w = log * polynomial(log, _NUMERATOR) * (1 / polynomial(log, _DENOMINATOR))
    return jnp.where(x == jnp.inf, x, _refine(w, x))


@functools.cache
def _branch_series() -> list[float]:
    """The coefficients of W in powers of √(2(e·x + 1)), as in Corless and others (1996)."""
    mu, alpha = [-1.0, 1.0], [2.0, -1.0]
    for k in range(2, 36):
        alpha.append(sum(mu[j] * mu[k + 1 - j] for j in range(2, k)))
        mu.append(
            (k - 1) / (k + 1) * (mu[-2] / 2 + alpha[-3] / 4) - alpha[-1] / 2 - mu[-1] / (k + 1)
        )
    return mu


@jax.custom_jvp
def _principal(x: Array) -> Array:
    # The distance to −1/e needs more digits of 1/e than one float holds.
    nearest = float(np.asarray(_INVERSE_E[0], x.dtype))
    rest = _INVERSE_E[0] - nearest + _INVERSE_E[1]
    below = jnp.where(x < 0, x, 0)
    p = jnp.sqrt(jnp.maximum(2 * math.e * (below + nearest) + 2 * math.e * rest, 0))
    series = polynomial(p, _branch_series())
    w = jnp.where(x < -0.1, series, below * (1 - below))
    negative = jnp.where(p < 0.55, series, _refine(_refine(w, below), below))
    return jnp.where(x >= 0, _nonnegative(x), jnp.where(x >= -nearest, negative, jnp.nan))


def _tangent(dx: Array, w: Array, x: Array) -> Array:
    """W′ = 1/(x + exp W), which has no special case at 0. Rounding may not turn its sign."""
    return dx * (1 / jnp.abs(x + jnp.exp(w)))


_nonnegative.defjvps(_tangent)
_principal.defjvps(_tangent)
_compiled = jax.jit(_principal)


@jax.jit
def lambertw_nonnegative(x: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """W(x) for x ≥ 0, unchecked, from one logarithm and one exponential."""
    return _nonnegative(*as_floats(x))


def lambertw(x: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """The principal branch of Lambert's function: the W with W·exp(W) = x.

    Args:
        x: From −1/e to ∞. Below that, concrete input raises `InputError` and traced input gives
            NaN.

    Returns:
        W(x), shaped like `x` and in the caller's precision.

    Example:
        >>> round(float(sk.special.lambertw(np.e)), 4)
        1.0
    """
    return refuse_nan(_compiled(*as_floats(x)), "lambertw is real only for x ≥ −1/e", x=x)
