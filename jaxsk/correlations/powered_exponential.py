"""The powered exponential correlation."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsk._core.parameters import Interval, Parameter, parameter
from jaxsk.correlations.correlation import Correlation, check_on_sphere
from jaxsk.geometry import Space
from jaxsk.geometry.lag import Separation
from jaxsk.special.elementary import one_minus_exp

_LOG_UNDERFLOW = math.log(750)


class PoweredExponential(Correlation):
    """The powered exponential correlation, ρ = exp(−x^`shape`) with x = h / `lengthscale`.

    It is valid in every dimension, and on the sphere with great-circle distance for `shape` ≤ 1
    only (Gneiting, 2013).

    Args:
        lengthscale: Divides the distance, and is in the unit of the sites.
        shape: In (0, 2]. At 1 this is the exponential, and at 2 the squared exponential.

    Example:
        >>> round(float(sk.PoweredExponential(2.0, shape=1.5)(2.0)), 4)
        0.3679
    """

    shape: Parameter = parameter(1.0, Interval(0.0, 2.0, "upper"), kw_only=False)

    in_every_dimension = True

    def __call__(self, h: Separation) -> Float[Array, "..."]:
        return jnp.exp(-self._exponent(h))

    def complement(self, h: Separation) -> Float[Array, "..."]:
        return one_minus_exp(self._exponent(h))

    def minus_log(self, h: Separation) -> Float[Array, "..."]:
        return jnp.exp(self.shape * self.log_scaled(h))

    def check_space(self, space: Space) -> None:
        check_on_sphere(self, space, shape=1.0)

    def limits(self, space: Space) -> dict[str, tuple[float, float]]:
        return {"shape": (0.01, 2.0 if space.radius is None else 1.0)}

    def _exponent(self, h: Separation) -> Float[Array, "..."]:
        """x^`shape`. It stops where ρ has underflowed, so that no derivative is 0·∞."""
        power = self.shape * self.log_scaled(h)
        return jnp.exp(jnp.where(power > _LOG_UNDERFLOW, _LOG_UNDERFLOW, power))
