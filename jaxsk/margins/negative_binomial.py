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
    """Counts whose mean m is the exposure times exp(η), with variance m + m²/`concentration`."""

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
