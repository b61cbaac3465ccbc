"""The modified Bessel function of the second kind, for real order."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float

from jaxsk.special.elementary import as_floats

_DEPTH = 45.0  # the integrand is cut off where it has fallen by exp(−45)
_OUT_OF_RANGE = 800.0  # a log beyond this overflows or underflows in any precision


@jax.jit
def bessel_k(order: Float[ArrayLike, "..."], x: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """The modified Bessel function of the second kind, K_ν(x) = ∫₀^∞ cosh(νt)·exp(−x·cosh t) dt.

    It can be differentiated any number of times in both arguments.

    Args:
        order: ν, any real number.
        x: Positive. The result is infinite at 0, and NaN below it.

    Returns:
        K_ν(x), in the broadcast shape of the arguments and in the caller's precision.

    Example:
        >>> round(float(sk.special.bessel_k(0.5, 1.0)), 4)
        0.4611
    """
    return _derivative(0, *jnp.broadcast_arrays(*as_floats(order, x)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivative(k: int, order: Float[Array, "..."], x: Float[Array, "..."]) -> Float[Array, "..."]:
    """∂ᵏK/∂νᵏ. Its own derivatives are of the same form, so none runs through the loop."""
    nu = jnp.abs(order)
    r = jnp.hypot(nu, x)
    mode = jnp.where(nu < 1e8 * x, jnp.arcsinh(nu / x), jnp.log(2 * nu) - jnp.log(x))
    peak = jnp.where(x == 0, jnp.inf, jnp.where(x == jnp.inf, -jnp.inf, nu * mode - r))
    usable = jnp.abs(peak) < _OUT_OF_RANGE
    area = _trapezoid(k, *(jnp.where(usable, value, 1.0) for value in (nu, x, r, mode)))
    root = jnp.exp(peak / 2)  # exp(peak) can overflow where the result does not
    value = root * jnp.where(usable, area, 1.0) * root
    return jnp.sign(order) * value if k % 2 else value


def _trapezoid(
    k: int,
    nu: Float[Array, "..."],
    x: Float[Array, "..."],
    r: Float[Array, "..."],
    mode: Float[Array, "..."],
) -> Float[Array, "..."]:
    """The integral over the peak of exp(νt − x·cosh t), whose curvature is r = √(ν² + x²)."""
    step = lax.rsqrt(25 + 2.2 * r)
    reach = math.sqrt(_DEPTH / 2) * lax.rsqrt(r)
    first = jnp.floor(jnp.maximum(mode - 2 * reach * (1 + reach), 0) / step)
    count = (mode + 2 * jnp.arcsinh(reach)) / step - first
    height = nu * mode - nu * (nu / (r + x))  # that of the peak, plus x

    def add(i: Array, total: Float[Array, "..."]) -> Float[Array, "..."]:
        t = (first + i) * step
        mirror = -jnp.expm1(-2 * nu * t) if k % 2 else 1 + jnp.exp(-2 * nu * t)
        term = t**k * mirror * jnp.exp(nu * t - height - 2 * (jnp.sqrt(x) * jnp.sinh(t / 2)) ** 2)
        return total + jnp.where(t == 0, term / 2, term)

    nodes = jnp.max(count, initial=0).astype(jnp.int32) + 2
    return step / 2 * lax.fori_loop(jnp.int32(0), nodes, add, jnp.zeros_like(x))


@functools.partial(_derivative.defjvp, symbolic_zeros=True)
def _derivative_jvp(
    k: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (order, x), (d_order, dx) = primals, tangents
    change = jnp.zeros_like(x)
    if not isinstance(d_order, SymbolicZero):
        change += _derivative(k + 1, order, x) * d_order
    if not isinstance(dx, SymbolicZero):
        neighbours = _derivative(k, jnp.stack([order - 1, order + 1]), jnp.stack([x, x]))
        change -= neighbours.mean(axis=0) * dx
    return _derivative(k, order, x), change
