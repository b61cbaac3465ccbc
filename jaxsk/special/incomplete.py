"""The gamma and beta distributions, with derivatives of any order in their shapes too.

A tail is a power term over a continued fraction (DiDonato and Morris, 1992). The power term is
written with Stirling's series (Loader, 2000), so that shapes in the millions keep their digits.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln
from jaxtyping import Array

from jaxsk.special.elementary import (
    Batch,
    as_floats,
    log,
    materialize,
    polynomial,
    with_own_slope,
    within_range,
)
from jaxsk.special.inverse import invert_score
from jaxsk.special.normal import LOG_2PI, normal_logcdf, score_of_tail
from jaxsk.special.pointwise import pointwise

_MOST_TERMS, _SHIFT = 100_000, 12
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


class _Term(NamedTuple):
    """`above`·`factor` / (`below` + …), of a continued fraction."""

    above: Batch
    factor: Batch
    below: Batch


@jax.jit
def gamma_log_power(a: Batch, x: Batch) -> Batch:
    """log(xᵃ·exp(−x)/Γ(a)), for a > 0 and x > 0."""
    return (log(a) - LOG_2PI) / 2 - _stirling_error(a) - _deviance(a, x, x - a)


@jax.jit
def beta_log_power(a: Batch, b: Batch, x: Batch, y: Batch) -> Batch:
    """log(xᵃ·yᵇ/B(a, b)), for positive arguments with x + y = 1."""
    n, excess = a + b, b * x - a * y
    errors = _stirling_error(n) - _stirling_error(a) - _stirling_error(b)
    deviances = _deviance(a, n * x, excess) + _deviance(b, n * y, -excess)
    return (log(a * (b / n)) - LOG_2PI) / 2 + errors - deviances


@jax.jit
def gamma_score(a: Batch, x: Batch) -> Batch:
    """Φ⁻¹(F(x)) of the gamma distribution with shape a and scale 1, for finite x > 0."""
    a, x = as_floats(a, x)
    log_tail = materialize(gamma_log_power(a, x) - _gamma_log_fraction(a, x))
    return score_of_tail(log_tail, x > a + 1)


@jax.jit
def gamma_at_score(a: Batch, g: Batch) -> Batch:
    """The inverse of `gamma_score`, for finite g."""
    a, g = as_floats(a, g)

    def value(t: Batch) -> Batch:
        return within_range(jnp.exp(t))

    # Wilson and Hilferty's cube, or the first term of the lower tail's series if that is larger.
    cube = log(a) + 3 * log(jnp.maximum(1 - 1 / (9 * a) + g / (3 * jnp.sqrt(a)), 0.0))
    start = lax.stop_gradient(jnp.maximum(cube, (normal_logcdf(g) + gammaln(a + 1)) / a))
    underflows = start < math.log(1e4 * jnp.finfo(a.dtype).tiny)
    root = invert_score(
        lambda t: gamma_score(a, value(t)),
        lambda t: gamma_log_power(a, value(t)),
        jnp.where(underflows, 4.0, g),
        jnp.where(underflows, lax.stop_gradient(jnp.log1p(a)), start),
    )
    return value(jnp.where(underflows, start, root))


@jax.jit
def beta_score(a: Batch, b: Batch, x: Batch, y: Batch) -> Batch:
    """Φ⁻¹(F(x)) of the beta distribution, for x > 0 and y = 1 − x > 0 with all its digits."""
    a, b, x, y = as_floats(a, b, x, y)
    is_upper = (b + 1) * x > (a + 1) * y
    log_tail = materialize(beta_log_power(a, b, x, y) - _beta_log_fraction(a, b, x, y))
    return score_of_tail(log_tail, is_upper)


@with_own_slope
def _stirling_error(a: Batch) -> Batch:
    """log Γ(a) − (a − ½)·log a + a − ½·log 2π. A small a is first raised by `_SHIFT`."""
    is_large = a > _SHIFT
    small = jnp.where(is_large, 1.0, a)
    inverse = 1 / jnp.where(is_large, a, a + _SHIFT)
    rising = math.prod((small + k) * inverse for k in range(1, _SHIFT))
    steps = -(small + 0.5) * log(small * inverse) - log(jnp.where(is_large, 1.0, rising)) - _SHIFT
    series = inverse * polynomial(inverse * inverse, _STIRLING)
    return materialize(series + jnp.where(is_large, 0.0, steps))


@jax.custom_jvp
def _deviance(a: Batch, x: Batch, excess: Batch) -> Batch:
    """x − a − a·log(x/a), given `excess` = x − a with all its digits."""
    v = excess / (x + a)
    series = polynomial(v * v, [1 / (2 * n + 3) for n in range(8)])
    near = v * (excess - 2 * a * v * v * series)
    return materialize(jnp.where(jnp.abs(v) < 0.1, near, excess - a * (log(x) - log(a))))


@_deviance.defjvp
def _(primals: tuple[Batch, ...], tangents: tuple[Batch, ...]) -> tuple[Batch, Batch]:
    """As a function of a and x/a, in which nothing cancels however large both are."""
    (a, x, excess), (da, dx, _) = primals, tangents
    value = _deviance(*primals)
    return value, value * (da / a) + excess * (dx / x - da / a)


@jax.custom_jvp
def _gamma_log_fraction(a: Batch, x: Batch) -> Batch:
    """The log of the power term over the nearer tail."""
    return _gamma_continued(a, x)


@functools.partial(_gamma_log_fraction.defjvp, symbolic_zeros=True)
def _gamma_jvp(primals: tuple[Batch, ...], tangents: tuple[Any, ...]) -> tuple[Batch, Batch]:
    """The slope in x is a closed form, so that the loop carries only that in the shape."""
    (a, x), (da, dx) = primals, tangents
    value, change = _along_shapes(lambda a: _gamma_continued(a, x), (a,), (da,))
    if isinstance(dx, SymbolicZero):
        return value, change
    return value, change + (a - x + jnp.where(x > a + 1, 1, -1) * jnp.exp(value)) * (dx / x)


@jax.custom_jvp
def _beta_log_fraction(a: Batch, b: Batch, x: Batch, y: Batch) -> Batch:
    """The log of the power term over the nearer tail."""
    return _beta_continued(a, b, x, y)


@functools.partial(_beta_log_fraction.defjvp, symbolic_zeros=True)
def _beta_jvp(primals: tuple[Batch, ...], tangents: tuple[Any, ...]) -> tuple[Batch, Batch]:
    (a, b, x, y), (da, db, dx, dy) = primals, tangents
    value, change = _along_shapes(lambda a, b: _beta_continued(a, b, x, y), (a, b), (da, db))
    if isinstance(dx, SymbolicZero):
        return value, change
    sign = jnp.where((b + 1) * x > (a + 1) * y, 1, -1)
    return value, change + (a * y - b * x + sign * jnp.exp(value)) * (dx / x - dy / y)


def _along_shapes(
    function: Callable[..., Batch], shapes: tuple[Batch, ...], tangents: tuple[Any, ...]
) -> tuple[Batch, Batch]:
    """The JVP in those shapes that move."""
    moved = {k: d for k, d in enumerate(tangents) if not isinstance(d, SymbolicZero)}

    def at(changed: dict[int, Batch]) -> Batch:
        return function(*(changed.get(k, shape) for k, shape in enumerate(shapes)))

    return jax.jvp(at, ({k: shapes[k] for k in moved},), (moved,))


@pointwise
def _gamma_continued(a: Batch, x: Batch) -> Batch:
    """Legendre's fraction for the upper tail, and for the lower the limit of the beta's."""
    is_upper = x > a + 1

    def term(m: Batch) -> _Term:
        ratio = x / (a + 2 * m - 1)
        lower = m + m * ratio + (a + m) / (a + 2 * m + 1) * (a - x + 1 + 2 * m)
        return _Term(
            jnp.where(is_upper, m, m * (a + m - 1) * ratio * ratio),
            jnp.where(is_upper, a - m, 1.0),
            jnp.where(is_upper, x - a + 1 + 2 * m, lower),
        )

    return log(_continued(jnp.where(is_upper, x - a + 1, a / (a + 1) * (a - x + 1)), term))


@pointwise
def _beta_continued(a: Batch, b: Batch, x: Batch, y: Batch) -> Batch:
    is_upper = (b + 1) * x > (a + 1) * y
    a, b = jnp.where(is_upper, b, a), jnp.where(is_upper, a, b)
    x, y = jnp.where(is_upper, y, x), jnp.where(is_upper, x, y)
    lead = a * y - b * x + 1

    def term(m: Batch) -> _Term:
        ratio = x / (a + 2 * m - 1)
        below = m + m * (b - m) * ratio + (a + m) / (a + 2 * m + 1) * (lead + m * (1 + y))
        return _Term(m * (a + m - 1) * ratio * ((a + b + m - 1) * ratio), b - m, below)

    return log(_continued(a / (a + 1) * lead, term))


def _continued(first: Batch, term: Callable[[Batch], _Term]) -> Batch:
    """`first` + the fraction of the terms from 1 on, by Steed's method; NaN unless it converges.

    A whole shape makes a `factor` 0. That ends the fraction, but not its derivative in the shape.
    So the loop watches a `bound` on the steps, in which no factor counts for less than 1.
    """
    eps = jnp.finfo(first.dtype).eps

    def is_open(bound: Batch) -> Array:
        return bound > eps * jnp.abs(first)

    def deepen(state: tuple[Batch, ...]) -> tuple[Batch, ...]:
        m, total, step, inverse, bound = state
        above, factor, below = term(m)
        deeper = 1 / (below + above * factor * inverse)
        shrink = above * inverse * deeper
        step = -step * shrink * factor
        bound = bound * jnp.abs(shrink) * jnp.maximum(jnp.abs(factor), 1)
        return m + 1, total + step, step, deeper, lax.stop_gradient(bound)

    one = jnp.ones((), first.dtype)
    above, factor, below = term(one)
    step, bound = above * factor / below, jnp.abs(above / below) * jnp.maximum(jnp.abs(factor), 1)
    start: tuple[Batch, ...] = 2 * one, first + step, step, 1 / below, lax.stop_gradient(bound)
    _, total, _, _, bound = lax.while_loop(
        lambda state: is_open(state[-1]).any() & (state[0] < _MOST_TERMS), deepen, start
    )
    return jnp.where(is_open(bound), jnp.nan, total)
