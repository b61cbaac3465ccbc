"""The standard normal law in one and two dimensions.

Bivariate functions take `gap` = 1 − r in place of the correlation r, since near sites have an r
that rounds to 1.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from jaxsk.special.elementary import is_double, log, log1p, materialize, one_minus_exp, polynomial

LOG_2PI = math.log(2 * math.pi)
_PIVOT = 5.0


def normal_logpdf(x: Float[Any, "..."]) -> Float[Any, "..."]:
    return -(x * x + LOG_2PI) / 2


@jax.custom_jvp
def bvn_logpdf(
    x: Float[Array, "..."], y: Float[Array, "..."], gap: Float[Array, "..."]
) -> Float[Array, "..."]:
    """log φ₂(x, y; r = 1 − gap)."""
    u, v, _ = _precision_times(x, y, gap)
    return -((x - y) * u + (x + y) * v + log(gap * (2 - gap))) / 2 - LOG_2PI


def _precision_times(
    x: Float[Array, "..."], y: Float[Array, "..."], gap: Float[Array, "..."]
) -> tuple[Float[Array, "..."], ...]:
    """x − y and x + y, which are independent, each over its variance; and 1/(1 − r²)."""
    return (x - y) / (2 * gap), (x + y) / (4 - 2 * gap), 1 / (gap * (2 - gap))


@bvn_logpdf.defjvp
def _(
    primals: tuple[Float[Array, "..."], ...], tangents: tuple[Float[Array, "..."], ...]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The same three quotients serve the value and all its derivatives."""
    (x, y, gap), (dx, dy, dgap) = primals, tangents
    u, v, inverse = _precision_times(x, y, gap)
    by_gap = u * u - v * v - (1 - gap) * inverse
    return bvn_logpdf(x, y, gap), -(u + v) * dx + (u - v) * dy + by_gap * dgap


@functools.cache
def _mills_coefficients(degree: int) -> list[float]:
    def scaled(t: Any) -> Any:
        x = _PIVOT * (1 + t) / (1 - t)
        return (x + _PIVOT) * math.sqrt(math.pi / 2) * scipy.special.erfcx(x / math.sqrt(2))

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, degree)).tolist()


def mills_ratio(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """(1 − Φ(x)) / φ(x) for x ≥ 0: a polynomial in (x − 5)/(x + 5), over x + 5."""
    coefficients = _mills_coefficients(22 if is_double(x) else 10)
    return polynomial(1 - 2 * _PIVOT / (x + _PIVOT), coefficients) / (x + _PIVOT)


@jax.custom_jvp
def normal_logcdf(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log Φ(x), with relative accuracy in both tails."""
    log_tail = normal_logpdf(x) + log(mills_ratio(jnp.abs(x)))
    return jnp.where(x < 0, log_tail, log1p(-jnp.exp(log_tail)))


normal_logcdf.defjvps(lambda dx, value, x: dx * jnp.exp(normal_logpdf(x) - value))


def far_score(x: Float[Any, "..."]) -> float:
    """What stands for an infinite end of an interval. Its square, over any gap, is finite."""
    return 1e30 if is_double(x) else 1e8


@jax.custom_jvp
def _lower_quantile(log_p: Float[Array, "..."]) -> Float[Array, "..."]:
    """Φ⁻¹(p) for p up to about ½: Hastings's approximation, and two of Newton's steps."""
    t = jnp.sqrt(-2 * log_p)
    above = polynomial(t, (2.515517, 0.802853, 0.010328))
    x = t - above / polynomial(t, (1.0, 1.432788, 0.189269, 0.001308))
    for _ in range(2):
        ratio = mills_ratio(x)
        x = materialize(x + ratio * (normal_logpdf(x) + log(ratio) - log_p))
    return -x


_lower_quantile.defjvps(lambda dlog_p, x, _: dlog_p * mills_ratio(-x))


def score_of_tail(log_tail: Float[Array, "..."], is_upper: Any) -> Float[Array, "..."]:
    """The normal score Φ⁻¹(F), from log F or, where `is_upper`, from log(1 − F).

    Either tail keeps its digits, also where the chance itself would underflow.
    """
    is_large = log_tail > -math.log(2)
    rest = one_minus_exp(-jnp.where(is_large, log_tail, -1.0))
    is_end = jnp.where(is_large, rest < jnp.finfo(rest.dtype).tiny * 16, log_tail == -jnp.inf)
    least = -(far_score(rest) ** 2) / 8
    log_small = jnp.where(is_large, log(jnp.where(is_end, 0.5, rest)), jnp.maximum(log_tail, least))
    x = jnp.where(is_end, -jnp.inf, _lower_quantile(materialize(log_small)))
    return materialize(jnp.where(is_large == is_upper, x, -x))


def normal_log_interval(
    low: Float[Array, "..."], high: Float[Array, "..."], width: Float[Array, "..."] | None = None
) -> Float[Array, "..."]:
    """log(Φ(high) − Φ(low)) for finite ends, however far out or near each other they are.

    `width` is their difference, where the caller knows more of its digits than they hold.
    """
    return _log_interval(*jnp.broadcast_arrays(low, high, high - low if width is None else width))


@jax.custom_jvp
def _log_interval(*ends_and_width: Float[Array, "..."]) -> Float[Array, "..."]:
    near, scaled = scaled_interval(*ends_and_width)
    return materialize(normal_logpdf(near) + log(scaled))


@_log_interval.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    value = _log_interval(*primals)
    at_low, at_high = (jnp.exp(normal_logpdf(end) - value) for end in primals[:2])
    return value, at_high * tangents[1] - at_low * tangents[0]


def scaled_interval(
    low: Float[Array, "..."], high: Float[Array, "..."], width: Float[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """A point x ≥ 0, and the chance of the interval over φ(x), which cannot underflow."""
    is_flipped = low + high < 0
    a, b = jnp.where(is_flipped, -high, low), jnp.where(is_flipped, -low, high)
    straddles, middle = a < 0, (a + b) / 2
    size = jnp.where(straddles, -a, a)
    mills_a, mills_b = mills_ratio(size), mills_ratio(b)
    at_a = jnp.exp(-jnp.where(straddles, a * a / 2, 0.0))
    at_b = jnp.exp(-jnp.where(straddles, b * b / 2, width * middle))
    below_a = jnp.where(straddles, math.sqrt(2 * math.pi) - at_a * mills_a, mills_a)

    # The two tails of a narrow interval cancel, and Taylor's series about its middle does not.
    is_narrow = width * (1 + middle) < (0.1 if is_double(a) else 0.5)
    ww = jnp.where(is_narrow, width, 0.0) ** 2
    mw = (jnp.where(is_narrow, width, 0.0) * middle) ** 2
    second, fourth = mw - ww, mw * (mw - 6 * ww) + 3 * ww * ww
    sixth = mw * (mw * (mw - 15 * ww) + 45 * ww * ww) - 15 * ww**3
    series = width * (1 + second / 24 + fourth / 1920 + sixth / 322560)
    point = jnp.where(is_narrow, middle, jnp.where(straddles, 0.0, a))
    return point, materialize(jnp.where(is_narrow, series, below_a - at_b * mills_b))
