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

from jaxsk.special.elementary import is_double, log, log1p, polynomial

LOG_2PI = math.log(2 * math.pi)
_PIVOT = 5.0


def normal_logpdf(x: Float[Array, "..."]) -> Float[Array, "..."]:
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
