"""The exponential correlation."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsk.correlations.correlation import Correlation
from jaxsk.special.elementary import one_minus_exp


class Exponential(Correlation):
    """ρ = exp(−h / `lengthscale`). Valid in every dimension and on the sphere."""

    def __call__(self, h: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return jnp.exp(-self.scaled(h))

    def complement(self, h: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return one_minus_exp(self.scaled(h))
