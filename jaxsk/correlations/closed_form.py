"""Matérn and Wendland correlations at their usual smoothness: a rough one times a polynomial."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.parameters import Parameter, is_traced
from jaxsk.correlations.correlation import Correlation
from jaxsk.geometry.lag import Separation
from jaxsk.special.elementary import polynomial

TAYLOR_POWERS = np.arange(19)


def whole_value(value: Parameter, most: int) -> int | None:
    """The value, if it is concrete and one of 0, 1, …, `most`."""
    if is_traced(value) or np.ndim(value) or float(value) not in range(most + 1):
        return None
    return int(value)


@dataclasses.dataclass(frozen=True)
class ClosedForm:
    """ρ = `base`·p(y), with y = `rate`·x in units where ρ starts to fall near y = 1.

    `factor` holds the coefficients of p, and `taylor` those of the base, both in y.
    """

    base: Correlation
    rate: float
    factor: Float[np.ndarray, " degree"]
    taylor: Float[np.ndarray, " terms"]

    def __call__(self, h: Separation) -> Float[Array, "..."]:
        base = self.base(h)
        # Where the base has vanished, the polynomial could overflow against it.
        y = jnp.where(base > 0, self.rate * self.base.scaled(h), 0.0)
        return base * polynomial(y, self.factor.tolist())

    def complement(self, h: Separation) -> Float[Array, "..."]:
        if len(self.factor) == 1:
            return self.base.complement(h)
        y = self.rate * self.base.scaled(h)
        near = jnp.where(y < 1, y, 0.0)
        # The constant and linear terms of 1 − ρ cancel exactly.
        series = -np.convolve(self.taylor, self.factor)[2 : len(self.taylor)]
        return jnp.where(y < 1, near**2 * polynomial(near, series.tolist()), 1 - self(h))
