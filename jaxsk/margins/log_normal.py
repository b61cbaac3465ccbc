"""The log-normal margin."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxsk._core.parameters import POSITIVE, Interval, Parameter, parameter
from jaxsk.margins.exact import ExactMargin
from jaxsk.margins.margin import Values
from jaxsk.special.elementary import Batch, log
from jaxsk.special.normal import normal_logpdf


class LogNormal(ExactMargin):
    """The log-normal distribution, for positive values such as concentrations.

    Args:
        loc: The mean of the logarithm, to which `covariates @ beta` adds.
        scale: The standard deviation of the logarithm.

    Example:
        >>> round(float(sk.margins.LogNormal(loc=0.0, scale=1.0).mean), 3)
        1.649
    """

    scale: Parameter = parameter(1.0, POSITIVE, units="value")

    support: ClassVar[Interval] = POSITIVE

    def log_density(self, z: Batch) -> Batch:
        return normal_logpdf(self.score(z)) - jnp.log(self.scale) - log(z)

    def score(self, z: Batch) -> Batch:
        return (log(z) - self.loc) / self.scale

    def solve(self, g: Batch) -> Batch:
        return jnp.exp(self.loc + self.scale * g)

    @property
    def mean(self) -> Batch:
        return jnp.exp(self.loc + self.scale**2 / 2)

    @property
    def variance(self) -> Batch:
        return self.mean**2 * jnp.expm1(self.scale**2)

    def linked(self, z: Values, exposure: Values) -> Values:
        return np.log(z)
