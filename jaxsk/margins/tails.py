"""Whether a margin has a mean and a variance, from how its far quantiles grow.

A quadrature ends somewhere, and so gives a finite number for a moment that does not exist. Where
the quantiles grow as p^(−ξ) in the chance p beyond them, the k-th moment needs ξ < 1/k.
"""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

_FAR = np.array([5.0, 5.5, 7.0, 7.5])  # two short stretches, within the reach of a plain cdf
SCORES = np.concatenate([[0.0], -_FAR, _FAR])
_STEADY = 0.9  # of ξ from one stretch to the next. That of a log-normal falls to 0.73
_ROUNDING = 1.002  # of ξ, which must not let ξ = 1/k pass


def lacks_moment(values: Float[Any, " 9"], order: int) -> tuple[Any, Any]:
    """Whether the lower tail rules that moment out, and the upper, from the values at `SCORES`."""
    xp = values.__array_namespace__()
    fall = np.diff(-log_ndtr(-_FAR))[::2]
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = xp.log(xp.abs(values[1:] - values[0])).reshape(2, 2, 2)
        near, far = ((sizes[..., 1] - sizes[..., 0]) / fall).T
    lower, upper = (_ROUNDING * order * far >= 1) & (far > _STEADY * near)
    return lower, upper
