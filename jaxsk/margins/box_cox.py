"""The margin of Box and Cox (1964), with exact zeros."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool
from scipy.special import boxcox

from jaxsk._core.parameters import POSITIVE, Interval, Parameter, parameter
from jaxsk.margins.exact import NOT_NEGATIVE, ExactMargin
from jaxsk.margins.margin import Guess, Values
from jaxsk.special.elementary import Batch, exprel, log, log1p_ratio
from jaxsk.special.normal import normal_logcdf, normal_logpdf


class BoxCox(ExactMargin):
    """Values from 0 up whose Box–Cox transform, (z^λ − 1)/λ, is normal.

    What falls below −1/λ is an exact 0, as for rain.

    Args:
        loc: The mean of that normal distribution, to which `covariates @ beta` adds.
        scale: Its standard deviation.
        exponent: λ, in [0, 2]. At 0 this is `LogNormal`.

    Example:
        >>> round(float(sk.margins.BoxCox(loc=-1.0, exponent=0.5).cdf(0.0)), 3)  # the chance of a 0
        0.159
    """

    scale: Parameter = parameter(1.0, POSITIVE, units="value")
    exponent: Parameter = parameter(0.5, Interval(0.0, 2.0, closed="both"))

    support: ClassVar[Interval] = NOT_NEGATIVE
    has_zeros: ClassVar[bool] = True

    def beyond(self, z: Batch) -> tuple[Bool[Array, "..."], Bool[Array, "..."]]:
        return (z < 0) | ((z == 0) & (self.exponent <= 0)), z == jnp.inf

    def log_density(self, z: Batch) -> Batch:
        g, log_z = self.score(z), log(jnp.where(z > 0, z, 1.0))
        density = normal_logpdf(g) + (self.exponent - 1) * log_z - jnp.log(self.scale)
        return jnp.where(z > 0, density, normal_logcdf(jnp.where(z > 0, 0.0, g)))

    def score(self, z: Batch) -> Batch:
        log_z = log(jnp.where(z > 0, z, 1.0))
        at_zero = -1 / jnp.where(self.exponent > 0, self.exponent, 1.0)
        transformed = jnp.where(z > 0, log_z * exprel(self.exponent * log_z), at_zero)
        return (transformed - self.loc) / self.scale

    def solve(self, g: Batch) -> Batch:
        y = self.loc + self.scale * g
        is_zero = self.exponent * y <= -1
        y = jnp.where(is_zero, 0.0, y)
        return jnp.where(is_zero, 0.0, jnp.exp(y * log1p_ratio(self.exponent * y)))

    def linked(self, z: Values, exposure: Values) -> Values:
        return boxcox(np.where(z > 0, z, 0.0 if self.exponent > 0 else np.nan), self.exponent)

    def first_guess(self, z: Values) -> Guess:
        """The exponent that makes the positive values most nearly normal."""
        exponents, z = np.linspace(0.2 if z.min() == 0 else 0.02, 1.9, 24), z[z > 0]
        scaled = z[:: 1 + len(z) // 5000] / np.exp(np.log(z).mean())
        return {"exponent": exponents[boxcox(scaled, exponents[:, None]).std(axis=1).argmin()]}
