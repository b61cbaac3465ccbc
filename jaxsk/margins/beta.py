"""The beta margin."""

from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Bool
from scipy.special import expit, logit

from jaxsk._core.parameters import POSITIVE, Interval, Parameter, parameter
from jaxsk.margins.exact import ExactMargin
from jaxsk.margins.margin import Guess, Margin, Values
from jaxsk.special.elementary import Batch, as_floats, log, log1p
from jaxsk.special.incomplete import beta_log_power, beta_score


class Beta(ExactMargin):
    """The beta distribution, for shares between 0 and 1.

    Args:
        loc: The logit of the mean, to which `covariates @ beta` adds.
        concentration: The sum of the two shapes. The larger, the less the shares vary.

    Example:
        >>> round(float(sk.margins.Beta(loc=0.0, concentration=4.0).variance), 3)
        0.05
    """

    concentration: Parameter = parameter(2.0, POSITIVE)

    support: ClassVar[Interval] = Interval(0.0, 1.0)

    def log_density(self, z: Batch) -> Batch:
        return beta_log_power(*as_floats(*self._shapes, z, 1 - z)) - log(z) - log1p(-z)

    def score(self, z: Batch) -> Batch:
        return beta_score(*self._shapes, z, 1 - z)

    @property
    def mean(self) -> Batch:
        return jax.nn.sigmoid(self.loc)

    @property
    def variance(self) -> Batch:
        return self.mean * jax.nn.sigmoid(-self.loc) / (1 + self.concentration)

    def linked(self, z: Values, exposure: Values) -> Values:
        return logit(z)

    def starting_values(self, z: Values, effect: Values, exposure: Values) -> list[Guess]:
        """By the moments of the shares, less the covariates' effect."""
        centre = np.mean(effect)
        shares = expit(logit(z) - (effect - centre))
        mean = shares.mean()
        concentration = max(mean * (1 - mean) / shares.var() - 1, 0.05)
        return [{"loc": logit(mean) - centre, "concentration": concentration}]

    def faults(self, z: Values, exposure: Values) -> list[tuple[Bool[np.ndarray, "..."], str]]:
        ones = "is 1, which it never takes: give a limit such as 0.995, with censored=+1"
        more = "is above 1: divide percentages by 100, or give successes and trials to Binomial"
        return [(z > 1, more), (z == 1, ones), *Margin.faults(self, z, exposure)]

    @property
    def _shapes(self) -> tuple[Batch, Batch]:
        return self.concentration * self.mean, self.concentration * jax.nn.sigmoid(-self.loc)
