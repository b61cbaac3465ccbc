"""Quantiles of a continuous law, from its distribution function."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsk._core.parameters import Numbers
from jaxsk.special.elementary import as_floats, is_double, materialize
from jaxsk.special.normal import normal_logpdf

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
    x = _root(
        lambda x: (cdf(x) - target) / size,
        jnp.broadcast_to(start, shape),
        lambda first: _search(lambda x: (cdf(x), logpdf(x)), target, first, width),
    )
    return jnp.where(inside, x, jnp.where(p == 0, -jnp.inf, jnp.where(p == 1, jnp.inf, jnp.nan)))


def _root(miss: Function, start: Array, search: Function) -> Array:
    """What `search` finds from `start`, with the derivatives of a root of `miss`."""
    return lax.custom_root(
        miss, start, lambda _, first: search(first), lambda linear, y: y / linear(jnp.ones_like(y))
    )


def _search(
    law: Callable[[Array], tuple[Array, Array]], p: Array, start: Array, width: Array
) -> Array:
    """Newton's method inside a bracket, for the log of the nearer tail.

    `law` gives the distribution function and the log density. The steps are in
    s = asinh((x − start)/width), in which the log of a power tail is straight.
    """
    eps, largest = jnp.finfo(p.dtype).eps, jnp.finfo(p.dtype).max
    upper = p > 0.5

    def step(search: _Search) -> _Search:
        x, d = search.x, search.x - start
        value, log_density = law(x)
        low = jnp.where(value < p, x, search.low)
        high = jnp.where(value < p, search.high, x)
        tail = jnp.where(upper, 1 - value, value)
        miss = jnp.log(tail / jnp.where(upper, 1 - p, p))
        radius = jnp.hypot(width, d)
        ds = jnp.where(upper, miss, -miss) * jnp.exp(jnp.log(tail) - jnp.log(radius) - log_density)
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
        stuck = lax.platform_dependent(low, high, cpu=_are_adjacent, default=_are_close)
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
    ends = jnp.abs(low), jnp.abs(high)
    size = lax.platform_dependent(*ends, cpu=_middle_float, default=_geometric_mean)
    narrow = jnp.where(high <= 0, -size, jnp.where(low >= 0, size, 0))
    return jnp.where((s_high - s_low > 0.01) & jnp.isfinite(wide), wide, narrow)


def _middle_float(a: Array, b: Array) -> Array:
    integer = jnp.int64 if is_double(a) else jnp.int32
    i, j = (lax.bitcast_convert_type(end, integer) for end in (a, b))
    return lax.bitcast_convert_type(i + (j - i) // 2, a.dtype)


def _geometric_mean(a: Array, b: Array) -> Array:
    """Nearly `_middle_float`, for devices that cannot read the bits of a float64."""
    least = jnp.finfo(a.dtype).tiny
    mean = jnp.sqrt(jnp.maximum(a, least)) * jnp.sqrt(jnp.maximum(b, least))
    return jnp.where(jnp.abs(b - a) < mean, a + (b - a) / 2, mean)


def _are_adjacent(low: Array, high: Array) -> Array:
    return high <= jnp.nextafter(low, high)


def _are_close(low: Array, high: Array) -> Array:
    """Nearly `_are_adjacent`, for the same devices."""
    limits = jnp.finfo(low.dtype)
    size = jnp.minimum(jnp.abs(low), jnp.abs(high))
    ends_there = (low >= limits.max) | (high <= -limits.max)
    return (high - low <= jnp.maximum(limits.eps * size, 2 * limits.tiny)) | ends_there


def invert_score(
    score: Function, logpdf: Function, g: Float[Array, "..."], start: Float[Array, "..."]
) -> Float[Array, "..."]:
    """The x at which an increasing normal `score` equals the finite g, however far out that is.

    `logpdf` is the log density of x, and `start` a guess. Derivatives are implicit.
    """

    def law(x: Array) -> tuple[Array, Array]:
        """A function that is ½ at the root, and whose log is linear in the score."""
        found = materialize(score(x))
        miss = jnp.clip((found - g) / (1 + jnp.abs(g)), -30, 30)
        log_slope = logpdf(x) - normal_logpdf(found) - jnp.log1p(jnp.abs(g))
        return 0.5 * jnp.exp(miss), miss - math.log(2) + log_slope

    shape = jnp.broadcast_shapes(g.shape, jnp.shape(score(start)))
    half, one = jnp.asarray(0.5, g.dtype), jnp.ones((), g.dtype)
    first = jnp.broadcast_to(start, shape)
    return _root(lambda x: score(x) - g, first, lambda first: _search(law, half, first, one))


def least_count(score: Function, g: Float[Array, "..."]) -> Float[Array, "..."]:
    """The least whole k ≥ 0 whose increasing `score` is at least the finite g."""
    shape = jnp.broadcast_shapes(g.shape, jnp.shape(score(g)))

    def is_open(bracket: tuple[Array, Array]) -> Array:
        low, high = bracket
        return high - low > jnp.maximum(1, 2 * jnp.finfo(g.dtype).eps * low)

    def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        k = jnp.where(high == jnp.inf, 4 * low + 5, jnp.floor((low + high) / 2))
        found = lax.stop_gradient(score(jnp.maximum(k, 0)))
        moved = jnp.where(found < g, k, low), jnp.where(found >= g, k, high)
        moved = moved[0], jnp.where(jnp.isnan(found + g), jnp.nan, moved[1])
        return jax.tree.map(lambda new, old: jnp.where(is_open(bracket), new, old), moved, bracket)

    first = jnp.full(shape, -1, g.dtype), jnp.full(shape, jnp.inf, g.dtype)
    return lax.while_loop(lambda bracket: is_open(bracket).any(), narrow, first)[1]
