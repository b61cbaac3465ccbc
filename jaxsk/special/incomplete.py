"""The gamma and beta distributions, with derivatives of any order in their shapes too.

A tail is a power term over a continued fraction (DiDonato and Morris, 1992). The power term is
written with Stirling's series (Loader, 2000), so that shapes in the millions keep their digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array

from jaxsk.special.elementary import Batch, as_floats, log, polynomial, with_own_slope
from jaxsk.special.normal import LOG_2PI, score_of_tail
from jaxsk.special.pointwise import pointwise

_MOST_TERMS = 100_000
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
    return score_of_tail(gamma_log_power(a, x) - _gamma_log_fraction(a, x), x > a + 1)


@jax.jit
def beta_score(a: Batch, b: Batch, x: Batch, y: Batch) -> Batch:
    """Φ⁻¹(F(x)) of the beta distribution, for x > 0 and y = 1 − x > 0 with all its digits."""
    a, b, x, y = as_floats(a, b, x, y)
    is_upper = (b + 1) * x > (a + 1) * y
    return score_of_tail(beta_log_power(a, b, x, y) - _beta_log_fraction(a, b, x, y), is_upper)


@with_own_slope
def _stirling_error(a: Batch) -> Batch:
    """log Γ(a) − (a − ½)·log a + a − ½·log 2π."""
    is_large = a > 12
    inverse, small = 1 / jnp.where(is_large, a, 12.0), jnp.where(is_large, 1.0, a)
    direct = gammaln(small) - (small - 0.5) * log(small) + small - LOG_2PI / 2
    return jnp.where(is_large, inverse * polynomial(inverse * inverse, _STIRLING), direct)


def _deviance(a: Batch, x: Batch, excess: Batch) -> Batch:
    """x − a − a·log(x/a), given `excess` = x − a with all its digits."""
    v = excess / (x + a)
    is_near = jnp.abs(v) < 0.1
    series = polynomial(v * v, [1 / (2 * n + 3) for n in range(8)])
    return jnp.where(is_near, v * (excess - 2 * a * v * v * series), excess - a * (log(x) - log(a)))


@pointwise
def _gamma_log_fraction(a: Batch, x: Batch) -> Batch:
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
def _beta_log_fraction(a: Batch, b: Batch, x: Batch, y: Batch) -> Batch:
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
    start = 2 * one, first + step, step, 1 / below, lax.stop_gradient(bound)
    _, total, _, _, bound = lax.while_loop(
        lambda state: is_open(state[-1]).any() & (state[0] < _MOST_TERMS), deepen, start
    )
    return jnp.where(is_open(bound), jnp.nan, total)
