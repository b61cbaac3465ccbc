"""The gamma margin."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from jaxsk._core.parameters import POSITIVE, Interval, Parameter, parameter
from jaxsk.margins.exact import ExactMargin
from jaxsk.margins.margin import Guess, Values
from jaxsk.special.elementary import Batch, as_floats, log, within_range
from jaxsk.special.incomplete import gamma_at_score, gamma_log_power, gamma_score


class Gamma(ExactMargin):
    """The gamma distribution, for positive amounts.

    Args:
        loc: The log of the mean, to which `covariates @ beta` adds.
        concentration: The shape. The variance is the squared mean over it.

    Example:
        >>> round(float(sk.margins.Gamma(loc=0.0, concentration=4.0).variance), 3)
        0.25
    """

    concentration: Parameter = parameter(1.0, POSITIVE)

    support: ClassVar[Interval] = POSITIVE
    scales_with_loc: ClassVar[bool] = True

    def log_density(self, z: Batch) -> Batch:
        return gamma_log_power(*as_floats(self.concentration, self._scaled(z))) - log(z)

    def score(self, z: Batch) -> Batch:
        return gamma_score(self.concentration, self._scaled(z))

    def solve(self, g: Batch) -> Batch:
        return within_range(self.mean * gamma_at_score(self.concentration, g) / self.concentration)

    @property
    def mean(self) -> Batch:
        return jnp.exp(self.loc)

    @property
    def variance(self) -> Batch:
        return self.mean**2 / self.concentration

    def linked(self, z: Values, exposure: Values) -> Values:
        return np.log(z)

    def starting_values(self, z: Values, effect: Values, exposure: Values) -> list[Guess]:
        """The mean, and Thom's (1958) approximation of the most likely shape."""
        logs = np.log(z) - effect
        loc = logsumexp(logs) - np.log(len(z))
        gap = max(loc - logs.mean(), 1e-12)
        return [{"loc": loc, "concentration": (1 + np.sqrt(1 + 4 * gap / 3)) / (4 * gap)}]

    def _scaled(self, z: Batch) -> Batch:
        return within_range(self.concentration * z * jnp.exp(-self.loc))
