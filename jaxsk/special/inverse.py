"""Quantiles of a continuous law, from its distribution function."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsk._core.parameters import Numbers
from jaxsk.special.elementary import as_floats, is_double

Function = Callable[[Float[Array, "..."]], Float[Array, "..."]]

_MOST_STEPS = 200


class _Search(NamedTuple):
    x: Float[Array, "..."]
    low: Float[Array, "..."]
    high: Float[Array, "..."]
    miss: Float[Array, "..."]  # before the last step, if that was Newton's
    done: Bool[Array, "..."]
    steps: Int[Array, ""]


def invert_cdf(
    cdf: Function,
    logpdf: Function,
    p: Numbers,
    start: Float[ArrayLike, "..."] = 0.0,
    width: Float[ArrayLike, "..."] = 1.0,
) -> Float[Array, "..."]:
    """The x with cdf(x) = p: −∞ at p = 0, ∞ at p = 1, and NaN outside [0, 1].

    `cdf` and `logpdf` act on each element alone. `start` and `width` are a rough centre and spread
    of the law. Derivatives, in p and in whatever `cdf` closes over, are implicit.
    """
    p, start, width = as_floats(p, start, width)
    inside = (p > 0) & (p < 1)
    target = jnp.where(inside, p, 0.5)
    size = lax.stop_gradient(target)  # keeps squares of the slope from underflowing
    shape = jnp.broadcast_shapes(p.shape, width.shape, jnp.shape(cdf(start)), start.shape)
    x = lax.custom_root(
        lambda x: (cdf(x) - target) / size,
        jnp.broadcast_to(start, shape),
        lambda _, first: _search(cdf, logpdf, target, first, width),
        lambda linear, y: y / linear(jnp.ones_like(y)),
    )
    return jnp.where(inside, x, jnp.where(p == 0, -jnp.inf, jnp.where(p == 1, jnp.inf, jnp.nan)))


def _search(cdf: Function, logpdf: Function, p: Array, start: Array, width: Array) -> Array:
    """Newton's method inside a bracket, for the log of the nearer tail.

    It steps in s = asinh((x − start)/width), in which the log of a power tail is straight.
    """
    eps, largest = jnp.finfo(p.dtype).eps, jnp.finfo(p.dtype).max
    upper = p > 0.5

    def step(search: _Search) -> _Search:
        x, d = search.x, search.x - start
        value = cdf(x)
        low = jnp.where(value < p, x, search.low)
        high = jnp.where(value < p, search.high, x)
        tail = jnp.where(upper, 1 - value, value)
        miss = jnp.log(tail / jnp.where(upper, 1 - p, p))
        radius = jnp.hypot(width, d)
        ds = jnp.where(upper, miss, -miss) * jnp.exp(jnp.log(tail) - jnp.log(radius) - logpdf(x))
        newton = x + radius * jnp.sinh(ds) + 2 * d * jnp.sinh(ds / 2) ** 2

        # An open side is explored by squaring the distance, so `cdf` sees no needlessly wild x.
        reach = 4 * radius * (radius / width)
        floor, ceiling = jnp.maximum(start - reach, -largest), jnp.minimum(start + reach, largest)
        left, right = (
            jnp.where(low > -jnp.inf, low, floor),
            jnp.where(high < jnp.inf, high, ceiling),
        )
        middle = _middle(left, right, start, width)
        fallback = jnp.where(low == -jnp.inf, left, jnp.where(high == jnp.inf, right, middle))
        useful = (newton > left) & (newton < right) & (jnp.abs(miss) < search.miss / 2)

        close = (jnp.abs(miss) < eps**0.6) | (jnp.abs(value - p) <= eps * p)
        stuck = high <= jnp.nextafter(low, high)
        last = jnp.where(close & (newton >= low) & (newton <= high), newton, x)
        last = jnp.where(stuck & ~close & (jnp.abs(x) == largest), x * jnp.inf, last)
        done = close | stuck | jnp.isnan(value)
        new = jnp.where(done, last, jnp.where(useful, newton, fallback))
        new = jnp.where(search.done, x, jnp.where(jnp.isnan(value), jnp.nan, new))
        miss = jnp.where(useful, jnp.abs(miss), jnp.inf)
        return _Search(new, low, high, miss, search.done | done, search.steps + 1)

    far = jnp.full_like(start, jnp.inf)
    first = _Search(start, -far, far, far, jnp.zeros(start.shape, bool), jnp.int32(0))
    found = lax.while_loop(lambda s: ~s.done.all() & (s.steps < _MOST_STEPS), step, first)
    return jnp.where(found.done, found.x, jnp.nan)


def _middle(low: Array, high: Array, start: Array, width: Array) -> Array:
    """Halves a wide bracket in s, and a narrow one by the count of floats in it.

    The second finds a quantile such as 1e-300, at the edge of a support, in at most 64 steps.
    """
    s_low, s_high = jnp.arcsinh((low - start) / width), jnp.arcsinh((high - start) / width)
    wide = start + width * jnp.sinh((s_low + s_high) / 2)
    integer = jnp.int64 if is_double(low) else jnp.int32
    i, j = (lax.bitcast_convert_type(jnp.abs(end), integer) for end in (low, high))
    size = lax.bitcast_convert_type(i + (j - i) // 2, low.dtype)
    narrow = jnp.where(high <= 0, -size, jnp.where(low >= 0, size, 0))
    return jnp.where((s_high - s_low > 0.01) & jnp.isfinite(wide), wide, narrow)
