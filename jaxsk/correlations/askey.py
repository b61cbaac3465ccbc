"""Askey's truncated power correlation."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError
from jaxsk.correlations.correlation import Correlation
from jaxsk.correlations.spectra import wendland_log_spectra
from jaxsk.geometry.lag import Separation
from jaxsk.geometry.space import Space
from jaxsk.special.elementary import log1p, one_minus_exp


def as_power(value: Any) -> float:
    """The setting `power` as a plain number."""
    try:
        power = float(value)
    except (TypeError, ValueError):
        power = math.nan
    if not 0 < power < math.inf:
        raise InputError(f"power={value!r} cannot be used: give one positive number, such as 4.")
    return power


def least_power(space: Space) -> float:
    """The smallest valid power at smoothness 0. The sphere counts as the space around it."""
    return (space.dim + 1) / 2


def check_power(subject: str, power: float, smoothness: float, space: Space) -> None:
    """Refuses a power that is too small for this smoothness and space."""
    room = power - least_power(space)
    if smoothness > room + 1e-12:
        other = f", or smoothness={room:g} or less" if room >= 0 else ""
        raise InputError(
            f"{subject} power={power:g} is not a valid correlation on {space}: "
            f"give power={least_power(space) + smoothness:g} or more{other}."
        )


class Askey(Correlation):
    """Askey's correlation, ρ = (1 − h / `lengthscale`)^`power`, which is 0 beyond the lengthscale.

    Args:
        lengthscale: The distance at which ρ reaches 0, in the unit of the sites.
        power: A setting, which is never estimated. In d dimensions it must be at least (d + 1)/2,
            and on the sphere at least 2.

    Example:
        >>> round(float(sk.Askey(2.0, power=4)(1.0)), 4)
        0.0625
    """

    power: float = eqx.field(default=4.0, static=True, converter=as_power)

    def __call__(self, h: Separation) -> Float[Array, "..."]:
        x = self.scaled(h)
        return jnp.where(x >= 1, 0.0, jnp.exp(-self._decay(x)))

    def complement(self, h: Separation) -> Float[Array, "..."]:
        x = self.scaled(h)
        return jnp.where(x >= 1, 1.0, one_minus_exp(self._decay(x)))

    def check_space(self, space: Space) -> None:
        # A power of 2 or more is valid on the sphere at every lengthscale (Gneiting, 2013).
        check_power("Askey with", self.power, 0.0, space)

    def log_spectra(
        self, lengthscales: Float[np.ndarray, " n"], space: Space
    ) -> Float[np.ndarray, "n frequencies"] | None:
        return wendland_log_spectra(lengthscales, 0.0, self.power, space)

    def _decay(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return -self.power * log1p(-jnp.where(x >= 1, 0.0, x))
