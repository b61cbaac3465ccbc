"""The negative binomial margin."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxsk._core.parameters import POSITIVE, Interval, Parameter, parameter
from jaxsk.margins.exact import NOT_NEGATIVE, ExactMargin, fitted_rate, log_rate
from jaxsk.margins.margin import Guess, Values
from jaxsk.special.elementary import Batch, as_floats, log
from jaxsk.special.incomplete import beta_log_power, beta_score


class NegativeBinomial(ExactMargin):
    """The negative binomial distribution, for counts that vary more than Poisson's.

    Args:
        loc: The log of the mean for a unit of exposure, to which `covariates @ beta` adds.
        concentration: With the mean m, the variance is m + m²/`concentration`.

    Example:
        >>> round(float(sk.margins.NegativeBinomial(loc=0.0, concentration=0.5).variance), 3)
        3.0
    """

    concentration: Parameter = parameter(1.0, POSITIVE)

    support: ClassVar[Interval] = NOT_NEGATIVE
    is_discrete: ClassVar[bool] = True
    uses_exposure: ClassVar[bool] = True

    def log_density(self, z: Batch) -> Batch:
        r, (p, q) = self.concentration, self._chances
        return beta_log_power(*as_floats(r, z + 1, p, q)) - log(q * (r + z))

    def score(self, z: Batch) -> Batch:
        return beta_score(self.concentration, z + 1, *self._chances)

    @property
    def mean(self) -> Batch:
        return jnp.exp(self.loc)

    @property
    def variance(self) -> Batch:
        return self.mean + self.mean**2 / self.concentration

    def linked(self, z: Values, exposure: Values) -> Values:
        return log_rate(z, exposure)

    def starting_values(self, z: Values, effect: Values, exposure: Values) -> list[Guess]:
        loc, means = fitted_rate(z, effect, exposure)
        excess = np.sum((z - means) ** 2 - means) / np.sum(means**2)
        return [{"loc": loc, "concentration": 1 / max(excess, 0.02 / means.mean())}]

    def advice(self, on_bound: Mapping[str, str]) -> list[str]:
        if self.concentration < 1e5:
            return []
        return ["The counts vary no more than Poisson counts do: try margins.Poisson()."]

    @property
    def _chances(self) -> tuple[Batch, Batch]:
        total = self.concentration + self.mean
        return self.concentration / total, self.mean / total
