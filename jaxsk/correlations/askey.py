"""Askey's truncated power correlation."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsk.correlations.correlation import Correlation
from jaxsk.correlations.space import Space
from jaxsk.errors import InputError
from jaxsk.special.elementary import log1p, one_minus_exp


class Askey(Correlation):
    """ρ = (1 − h / `lengthscale`)₊ ^ `power`. `power` is a setting, and is never estimated."""

    power: float = eqx.field(default=4.0, static=True, converter=float)

    def __call__(self, h: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        x = self.scaled(h)
        return jnp.where(x >= 1, 0.0, jnp.exp(-self._decay(x)))

    def complement(self, h: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        x = self.scaled(h)
        return jnp.where(x >= 1, 1.0, one_minus_exp(self._decay(x)))

    def check_space(self, space: Space) -> None:
        # A power of 2 or more is valid on the sphere at every lengthscale (Gneiting, 2013).
        least = (space.dim + 1) / 2
        if not self.power >= least:
            raise InputError(
                f"Askey with power={self.power:g} is not a valid correlation on {space}: "
                f"give power={least:g} or more."
            )

    def _decay(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return -self.power * log1p(-jnp.where(x >= 1, 0.0, x))
