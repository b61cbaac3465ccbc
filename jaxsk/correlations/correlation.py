"""What every latent correlation function offers."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsk.correlations.space import Space
from jaxsk.parameters import POSITIVE, Parameter, check_supports, parameter


class Correlation(eqx.Module):
    """A correlation ρ of the distance h, through x = h / `lengthscale`.

    A subclass writes `__call__`, and declares its own parameters with `parameter`. The other
    methods have defaults. Distances and parameters broadcast.
    """

    lengthscale: Parameter = parameter(1.0, POSITIVE, units="distance", kw_only=False)

    def __check_init__(self) -> None:
        check_supports(self)

    @abc.abstractmethod
    def __call__(self, h: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """ρ(h)."""

    def scaled(self, h: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """x = h / `lengthscale`."""
        return jnp.asarray(h) * (1 / self.lengthscale)

    def complement(self, h: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """1 − ρ(h). Pair densities divide by it, so it should keep its digits as h → 0."""
        return 1 - self(h)

    def check_space(self, space: Space) -> None:
        """Raises `InputError`, with the way out, unless ρ is positive definite on this space."""

    def limits(self, space: Space) -> dict[str, tuple[float, float]]:
        """The closed range that a fit must keep a parameter in, for ρ to stay valid here."""
        return {}

    def log_spectra(
        self, lengthscales: Float[np.ndarray, " n"], space: Space
    ) -> Float[np.ndarray, "n frequencies"] | None:
        """The log spectral density at each of these lengthscales, on one grid of frequencies.

        The grid runs from 0 to where the ratios of the rows have settled, and a term common to a
        column may be left out. This bounds the cross correlation of variables with unequal
        lengthscales; where it is `None`, variables share one. Runs on the host.
        """
        return None
