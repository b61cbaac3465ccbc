"""The spherical correlation."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError
from jaxsk.correlations.correlation import Correlation
from jaxsk.geometry import Space
from jaxsk.geometry.lag import Separation


class Spherical(Correlation):
    """The spherical correlation, which reaches 0 at the lengthscale.

    ρ = 1 − 1.5·x + 0.5·x³ for x = h / `lengthscale` up to 1. It is valid in up to three dimensions,
    and on the sphere at every lengthscale (Gneiting, 2013).

    Args:
        lengthscale: The range, in the unit of the sites.

    Example:
        >>> float(sk.Spherical(2.0)(1.0))
        0.3125
    """

    def __call__(self, h: Separation) -> Float[Array, "..."]:
        x = self._within_range(h)
        return (1 - x) ** 2 * (1 + x / 2)

    def complement(self, h: Separation) -> Float[Array, "..."]:
        x = self._within_range(h)
        return x * (3 - x * x) / 2

    def check_space(self, space: Space) -> None:
        if space.dim > 3:
            raise InputError(f"Spherical is not valid in {space}: use Askey or Exponential.")

    def _within_range(self, h: Separation) -> Float[Array, "..."]:
        x = self.scaled(h)
        return jnp.where(x > 1, 1.0, x)
