"""The chance of a rectangle under the bivariate normal distribution, exact far into the tails.

A narrow side is integrated by Gauss's rule. Any other rectangle is a signed sum of four quadrants,
which all open away from its most likely point. The first then holds little more than the
rectangle, and the sum keeps its digits.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxsk.special.bivariate_normal import check_correlation, log_wedge_chance
from jaxsk.special.elementary import Batch, as_floats, is_double, log, materialize, one_minus_exp
from jaxsk.special.normal import (
    LOG_2PI,
    far_score,
    normal_log_interval,
    normal_logpdf,
    scaled_interval,
)

_NODES = 4
_NARROW = (
    0.25  # the change in the log of the integrand over a side, up to which Gauss's rule serves
)


class _Side(NamedTuple):
    low: Batch
    high: Batch

    @property
    def width(self) -> Batch:
        return self.high - self.low


def log_bvn_rectangle(
    lower1: Float[ArrayLike, "..."],
    upper1: Float[ArrayLike, "..."],
    lower2: Float[ArrayLike, "..."],
    upper2: Float[ArrayLike, "..."],
    r: Float[ArrayLike, "..."],
) -> Float[Array, "..."]:
    """log P(lower1 < X ≤ upper1, lower2 < Y ≤ upper2), for standard normal X and Y.

    It has relative accuracy in narrow and in far rectangles, and derivatives of any order.

    Args:
        lower1, upper1, lower2, upper2: The ends, which may be infinite. All arguments broadcast.
        r: The correlation of X and Y, in [−1, 1].

    Returns:
        The log of the chance, which is −∞ for an empty rectangle.

    Example:
        >>> round(float(sk.special.log_bvn_rectangle(-1.0, 1.0, -1.0, 1.0, 0.0)), 3)
        -0.763
    """
    check_correlation(r)
    return _log_bvn_rectangle(*as_floats(lower1, upper1, lower2, upper2, r))


@jax.jit
def _log_bvn_rectangle(a1: Batch, b1: Batch, a2: Batch, b2: Batch, r: Batch) -> Batch:
    far, tiny = far_score(r), 1e-40 if is_double(r) else 1e-10
    is_empty = (b1 <= a1) | (b2 <= a2)
    is_empty |= (r == 1) & ((b1 <= a2) | (b2 <= a1))
    is_empty |= (r == -1) & ((b1 <= -b2) | (-a2 <= a1))
    a1, a2 = (jnp.where(is_empty, -1.0, jnp.clip(end, -far, far)) for end in (a1, a2))
    b1, b2 = (jnp.where(is_empty, 1.0, jnp.clip(end, -far, far)) for end in (b1, b2))
    s = jnp.sqrt(jnp.where(jnp.abs(r) == 1, tiny**2, (1 - r) * (1 + r)))
    return jnp.where(is_empty, -jnp.inf, log_rectangle_chance(a1, b1, a2, b2, r, s))


def log_rectangle_chance(a1: Batch, b1: Batch, a2: Batch, b2: Batch, r: Batch, s: Batch) -> Batch:
    """The same for finite ends with a < b, given s = √(1 − r²) > 0 with all its digits."""
    return _log_chance(*map(materialize, jnp.broadcast_arrays(a1, b1, a2, b2, r, s)))


def log_edge_density(x: Batch, low: Batch, high: Batch, r: Batch, s: Batch) -> Batch:
    """The log of the density of X at x, times the chance of low < Y ≤ high given that."""
    start, end = (_standardized(y, x, r, s) for y in (low, high))
    return normal_logpdf(x) + normal_log_interval(start, end, (high - low) / s)


def _standardized(y: Batch, x: Batch, r: Batch, s: Batch) -> Batch:
    """(y − r·x)/s, without the cancellation as |r| → 1."""
    sign = jnp.where(r < 0, -1.0, 1.0)
    return (y - sign * x) / s + sign * s / (1 + sign * r) * x


@jax.custom_jvp
def _log_chance(a1: Batch, b1: Batch, a2: Batch, b2: Batch, r: Batch, s: Batch) -> Batch:
    x, y, change = _narrower_first(_Side(a1, b1), _Side(a2, b2), r, s)
    found = jnp.where(change < _NARROW, _by_gauss(x, y, r, s), _by_quadrants(x, y, r, s))
    return materialize(jnp.minimum(found, 0.0))


@_log_chance.defjvp
def _(primals: tuple[Batch, ...], tangents: tuple[Batch, ...]) -> tuple[Batch, Batch]:
    """The slope in an end is the density along that edge, and in r a sum over the corners."""
    (a1, b1, a2, b2, r, s), (da1, db1, da2, db2, dr, ds) = primals, tangents
    value = _log_chance(*primals)

    def edge(x: Batch, low: Batch, high: Batch) -> Batch:
        return jnp.exp(log_edge_density(x, low, high, r, s) - value)

    change = edge(b1, a2, b2) * db1 - edge(a1, a2, b2) * da1
    change += edge(b2, a1, b1) * db2 - edge(a2, a1, b1) * da2
    x, y, _ = _narrower_first(_Side(a1, b1), _Side(a2, b2), r, s)
    by_angle = _corner_difference(x, y.high, r, s, value) - _corner_difference(
        x, y.low, r, s, value
    )
    return value, change + by_angle * (s * dr - r * ds)


def _corner_difference(x: _Side, y: Batch, r: Batch, s: Batch, log_unit: Batch) -> Batch:
    """s·(φ₂(x.high, y) − φ₂(x.low, y)), in units of exp(`log_unit`)."""
    low, high = (_standardized(end, y, r, s) for end in x)
    rises = low + high < 0
    fall = x.width / s * jnp.where(rises, -(low + high), low + high) / 2
    larger = jnp.exp(normal_logpdf(y) + normal_logpdf(jnp.where(rises, high, low)) - log_unit)
    return jnp.where(rises, larger, -larger) * one_minus_exp(jnp.minimum(fall, 100.0))


def _narrower_first(one: _Side, two: _Side, r: Batch, s: Batch) -> tuple[_Side, _Side, Batch]:
    """The two sides, and roughly how much the log of the integrand changes over the first."""

    def change(x: _Side, y: _Side) -> Batch:
        middle = (x.low + x.high) / 2
        pull = jnp.clip(0.0, *(_standardized(end, middle, r, s) for end in y))
        return x.width * (jnp.abs(middle - r / s * pull) + 1 / s)

    first, second = change(one, two), change(two, one)
    # Two half lines tie. Copies of this test that rounded differently would mix their ends.
    keeps = materialize(first - second) <= 0
    x = _Side(*(jnp.where(keeps, a, b) for a, b in zip(one, two, strict=True)))
    y = _Side(*(jnp.where(keeps, b, a) for a, b in zip(one, two, strict=True)))
    return x, y, jnp.minimum(first, second)


def _by_gauss(x: _Side, y: _Side, r: Batch, s: Batch) -> Batch:
    def at(node: Any) -> tuple[Batch, Batch]:
        """The integrand, as the exponent of a normal density and a factor."""
        where = x.low + x.width * node
        low, high = (_standardized(end, where, r, s) for end in y)
        point, scaled = scaled_interval(low, high, y.width / s)
        return (where * where + point * point) / 2, scaled

    def add_node(sums: tuple[Batch, Batch], rule: Batch) -> tuple[tuple[Batch, Batch], None]:
        (shift, total), (exponent, scaled) = sums, at(rule[0])
        shift = jnp.where(total == 0, exponent, shift)
        return (shift, total + rule[1] * scaled * jnp.exp(shift - exponent)), None

    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    rules, zeros = jnp.asarray(np.c_[1 + nodes, weights] / 2, r.dtype), jnp.zeros_like(r)
    shift, total = lax.scan(add_node, (zeros, zeros), rules)[0]
    return log(total * x.width) - shift - LOG_2PI


def _by_quadrants(x: _Side, y: _Side, r: Batch, s: Batch) -> Batch:
    # The most likely point lies on the side of x or of y that is farther from 0.
    near_x, near_y = jnp.clip(0.0, *x), jnp.clip(0.0, *y)
    x_leads = jnp.abs(near_x) > jnp.abs(near_y)
    free_x, free_y = jnp.where(x_leads, 0.0, r * near_y), jnp.where(x_leads, r * near_x, 0.0)
    best_x, best_y = jnp.clip(free_x, *x), jnp.clip(free_y, *y)
    (x, sign_x), (y, sign_y) = _facing_down(x, best_x), _facing_down(y, best_y)
    r = r * sign_x * sign_y

    def add_corner(k: Array, sums: tuple[Batch, Batch]) -> tuple[Batch, Batch]:
        low_x, low_y = (k & 1) == 1, k >= 2
        corner = jnp.where(low_x, x.low, x.high), jnp.where(low_y, y.low, y.high)
        quadrant = log_wedge_chance(*corner, r, s)
        first = jnp.where(k == 0, quadrant, sums[0])
        share = jnp.exp(jnp.minimum(quadrant - first, 0.0))
        return first, sums[1] + jnp.where(low_x == low_y, share, -share)

    first, share = lax.fori_loop(0, 4, add_corner, (jnp.zeros_like(r), jnp.zeros_like(r)))
    return first + log(jnp.maximum(share, jnp.finfo(r.dtype).eps))


def _facing_down(side: _Side, best: Batch) -> tuple[_Side, Batch]:
    """The side, mirrored if that brings its upper end nearer to `best`; and −1 if it is."""
    is_mirrored = materialize((best - side.low) - (side.high - best)) < 0
    low = jnp.where(is_mirrored, -side.high, side.low)
    high = jnp.where(is_mirrored, -side.low, side.high)
    return _Side(low, high), jnp.where(is_mirrored, -1.0, 1.0).astype(best.dtype)
