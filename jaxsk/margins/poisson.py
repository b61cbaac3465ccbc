"""The Poisson margin."""

from typing import ClassVar

import jax.numpy as jnp

from jaxsk._core.parameters import Interval
from jaxsk.margins.exact import NOT_NEGATIVE, ExactMargin, fitted_rate, log_rate
from jaxsk.margins.margin import Guess, Values
from jaxsk.special.elementary import Batch, as_floats
from jaxsk.special.incomplete import gamma_log_power, gamma_score


class Poisson(ExactMargin):
    """Poisson's distribution, for counts whose variance is their mean.

    Args:
        loc: The log of the mean for a unit of exposure, to which `covariates @ beta` adds.

    Example:
        >>> round(float(sk.margins.Poisson(loc=1.0).mean), 3)
        2.718
    """

    support: ClassVar[Interval] = NOT_NEGATIVE
    is_discrete: ClassVar[bool] = True
    uses_exposure: ClassVar[bool] = True

    def log_density(self, z: Batch) -> Batch:
        return gamma_log_power(*as_floats(z + 1, self.mean)) - self.loc

    def score(self, z: Batch) -> Batch:
        return -gamma_score(z + 1, self.mean)

    @property
    def mean(self) -> Batch:
        return jnp.exp(self.loc)

    @property
    def variance(self) -> Batch:
        return self.mean

    def linked(self, z: Values, exposure: Values) -> Values:
        return log_rate(z, exposure)

    def starting_values(self, z: Values, effect: Values, exposure: Values) -> list[Guess]:
        return [{"loc": fitted_rate(z, effect, exposure)[0]}]
