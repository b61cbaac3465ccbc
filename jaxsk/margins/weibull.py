"""The Weibull margin."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxsk._core.parameters import POSITIVE, Interval, Parameter, parameter
from jaxsk.margins.exact import ExactMargin
from jaxsk.margins.margin import Guess, Values
from jaxsk.special.elementary import Batch, log, within_range
from jaxsk.special.gumbel import log_exponential_at, log_exponential_score


class Weibull(ExactMargin):
    """The Weibull distribution, for positive values such as wind speeds.

    Args:
        loc: The log of the mean, to which `covariates @ beta` adds.
        concentration: The shape. At 1 this is the exponential distribution.

    Example:
        >>> round(float(sk.margins.Weibull(loc=1.0, concentration=2.0).mean), 3)
        2.718
    """

    concentration: Parameter = parameter(1.0, POSITIVE)

    support: ClassVar[Interval] = POSITIVE

    def log_density(self, z: Batch) -> Batch:
        t = self._log_exponential(z)
        return jnp.log(self.concentration) - log(z) + t - jnp.exp(t)

    def score(self, z: Batch) -> Batch:
        return log_exponential_score(self._log_exponential(z))

    def solve(self, g: Batch) -> Batch:
        return within_range(jnp.exp(self._log_scale + log_exponential_at(g) / self.concentration))

    @property
    def mean(self) -> Batch:
        return jnp.exp(self.loc)

    @property
    def variance(self) -> Batch:
        inverse = 1 / self.concentration
        return self.mean**2 * jnp.expm1(gammaln(1 + 2 * inverse) - 2 * gammaln(1 + inverse))

    def linked(self, z: Values, exposure: Values) -> Values:
        return np.log(z)

    def starting_values(self, z: Values, effect: Values, exposure: Values) -> list[Guess]:
        """By the moments of the logs; and with a longer tail, in case of outliers."""
        logs = np.log(z) - effect
        inverses = logs.std() * math.sqrt(6) / math.pi * np.array([1, 3])
        return [
            {"loc": logs.mean() + np.euler_gamma * x + math.lgamma(1 + x), "concentration": 1 / x}
            for x in inverses
        ]

    @property
    def _log_scale(self) -> Batch:
        return self.loc - gammaln(1 + 1 / self.concentration)

    def _log_exponential(self, z: Batch) -> Batch:
        """The log of the standard exponential value that has the same rank."""
        return self.concentration * (log(z) - self._log_scale)
