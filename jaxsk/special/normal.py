"""The standard normal law in one and two dimensions.

Bivariate functions take `gap` = 1 − r in place of the correlation r, since near sites have an r
that rounds to 1.
"""

import functools
import math
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Array, Float

from jaxsk.special.elementary import is_double, log, polynomial

LOG_2PI = math.log(2 * math.pi)
_PIVOT = 5.0


def normal_logpdf(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return -(x * x + LOG_2PI) / 2


def bvn_logpdf(
    x: Float[Array, "..."], y: Float[Array, "..."], gap: Float[Array, "..."]
) -> Float[Array, "..."]:
    """log φ₂(x, y; r = 1 − gap), through x − y and x + y, which are independent."""
    det = gap * (2 - gap)
    form = ((x - y) ** 2 * (2 - gap) + (x + y) ** 2 * gap) * (1 / det)
    return -form / 4 - log(det) / 2 - LOG_2PI


@functools.cache
def _mills_coefficients(degree: int) -> list[float]:
    def scaled(t: Any) -> Any:
        x = _PIVOT * (1 + t) / (1 - t)
        return (x + _PIVOT) * math.sqrt(math.pi / 2) * scipy.special.erfcx(x / math.sqrt(2))

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, degree)).tolist()


def mills_ratio(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """(1 − Φ(x)) / φ(x) for x ≥ 0: a polynomial in (x − 5)/(x + 5), over x + 5."""
    inverse = 1 / (x + _PIVOT)
    coefficients = _mills_coefficients(22 if is_double(x) else 10)
    return polynomial(1 - 2 * _PIVOT * inverse, coefficients) * inverse
