"""The normal margin."""

import jax.numpy as jnp

from jaxsk._core.parameters import POSITIVE, Parameter, parameter
from jaxsk.margins.exact import ExactMargin
from jaxsk.special.elementary import Batch
from jaxsk.special.normal import normal_logpdf


class Normal(ExactMargin):
    """The normal distribution, for real values on a dependence that is not Gaussian.

    Args:
        loc: The mean, to which `covariates @ beta` adds.
        scale: The standard deviation.

    Example:
        >>> round(float(sk.margins.Normal(loc=10.0, scale=2.0).variance), 3)
        4.0
    """

    scale: Parameter = parameter(1.0, POSITIVE, units="value")

    def log_density(self, z: Batch) -> Batch:
        return normal_logpdf(self.score(z)) - jnp.log(self.scale)

    def score(self, z: Batch) -> Batch:
        return (z - self.loc) / self.scale

    def solve(self, g: Batch) -> Batch:
        return self.loc + self.scale * g

    @property
    def mean(self) -> Batch:
        return jnp.asarray(self.loc)

    @property
    def variance(self) -> Batch:
        return jnp.square(self.scale)
