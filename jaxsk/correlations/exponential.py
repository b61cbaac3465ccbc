"""The exponential correlation."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.correlations.correlation import Correlation
from jaxsk.correlations.spectra import matern_log_spectra
from jaxsk.geometry.lag import Separation
from jaxsk.geometry.space import Space
from jaxsk.special.elementary import one_minus_exp


class Exponential(Correlation):
    """The exponential correlation, ρ = exp(−h / `lengthscale`).

    It falls to 0.05 at three lengthscales, and is valid in every dimension and on the sphere.

    Args:
        lengthscale: Divides the distance, and is in the unit of the sites.

    Example:
        >>> round(float(sk.Exponential(2.0)(2.0)), 4)
        0.3679
    """

    in_every_dimension = True

    def __call__(self, h: Separation) -> Float[Array, "..."]:
        return jnp.exp(-self.scaled(h))

    def complement(self, h: Separation) -> Float[Array, "..."]:
        return one_minus_exp(self.scaled(h))

    def minus_log(self, h: Separation) -> Float[Array, "..."]:
        return self.scaled(h)

    def log_spectra(
        self, lengthscales: Float[np.ndarray, " n"], space: Space
    ) -> Float[np.ndarray, "n frequencies"] | None:
        return matern_log_spectra(lengthscales, 0.5, space)
