"""The squared exponential correlation."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError
from jaxsk.correlations.correlation import Correlation
from jaxsk.geometry import Space
from jaxsk.geometry.lag import Separation
from jaxsk.special.elementary import one_minus_exp

_UNDERFLOW = 28.0  # the x beyond which ρ is 0


class SquaredExponential(Correlation):
    """The Gaussian model of geostatistics: ρ = exp(−x²), with x = h / `lengthscale`.

    It is valid in every dimension, and never on the sphere with great-circle distance (Gneiting,
    2013). The field is infinitely smooth, so kriging from near sites needs a nugget.

    Args:
        lengthscale: Divides the distance, and is in the unit of the sites.

    Example:
        >>> round(float(sk.SquaredExponential(2.0)(2.0)), 4)
        0.3679
    """

    in_every_dimension = True

    def __call__(self, h: Separation) -> Float[Array, "..."]:
        return jnp.exp(-self._exponent(h))

    def complement(self, h: Separation) -> Float[Array, "..."]:
        return one_minus_exp(self._exponent(h))

    def minus_log(self, h: Separation) -> Float[Array, "..."]:
        return self.scaled(h) ** 2

    def check_space(self, space: Space) -> None:
        if space.radius is not None:
            raise InputError(
                f'SquaredExponential is not valid on {space}: give the sites metric="chordal".'
            )

    def _exponent(self, h: Separation) -> Float[Array, "..."]:
        x = self.scaled(h)
        return jnp.where(x > _UNDERFLOW, _UNDERFLOW, x) ** 2
