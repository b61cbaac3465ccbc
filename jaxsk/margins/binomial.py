"""The binomial margin."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool
from scipy.special import logit

from jaxsk._core.modules import evolve
from jaxsk._core.parameters import Interval
from jaxsk.margins.exact import NOT_NEGATIVE, ExactMargin
from jaxsk.margins.margin import Guess, Margin, Values
from jaxsk.special.elementary import Batch, as_floats, log
from jaxsk.special.incomplete import beta_log_power, beta_score


class Binomial(ExactMargin):
    """The binomial distribution, for successes in as many trials as a site's exposure.

    With no exposure, a value is 0 or 1: absent or present.

    Args:
        loc: The logit of the chance of a success, to which `covariates @ beta` adds.

    Example:
        >>> round(float(sk.margins.Binomial(loc=0.0).mean), 3)
        0.5
    """

    _trials: Any = eqx.field(default_factory=lambda: None, init=False, repr=False)

    support: ClassVar[Interval] = NOT_NEGATIVE
    is_discrete: ClassVar[bool] = True
    uses_exposure: ClassVar[bool] = True

    def at(self, effect: Any, exposure: Any) -> Self:
        return evolve(self, loc=self.loc + effect, _trials=exposure)

    def beyond(self, z: Batch) -> tuple[Bool[Array, "..."], Bool[Array, "..."]]:
        return z < 0, z > self.trials

    def log_density(self, z: Batch) -> Batch:
        n, (p, q) = self.trials, self._chances
        return beta_log_power(*as_floats(z + 1, n - z + 1, p, q)) - log(p * q * (n + 1))

    def score(self, z: Batch) -> Batch:
        (p, q), failures = self._chances, self.trials - z
        score = beta_score(jnp.maximum(failures, 1), z + 1, q, p)
        return jnp.where(failures > 0, score, jnp.inf)

    @property
    def trials(self) -> Any:
        return 1.0 if self._trials is None else self._trials

    @property
    def ends(self) -> tuple[Any, Any]:
        return 0.0, self.trials

    @property
    def mean(self) -> Batch:
        return self.trials * self._chances[0]

    @property
    def variance(self) -> Batch:
        return self.mean * self._chances[1]

    def linked(self, z: Values, exposure: Values) -> Values:
        return logit((z + 0.5) / (exposure + 1))

    def starting_values(self, z: Values, effect: Values, exposure: Values) -> list[Guess]:
        return [{"loc": self.linked(z.sum(), exposure.sum()) - effect.mean()}]

    def faults(self, z: Values, exposure: Values) -> list[tuple[Bool[np.ndarray, "..."], str]]:
        fraction = "has an exposure that is not whole: give the number of trials as exposure="
        excess = "is above its number of trials, which is 1 unless exposure= gives it"
        own = [(exposure != np.round(exposure), fraction), (z > exposure, excess)]
        return [*Margin.faults(self, z, exposure), *own]

    @property
    def _chances(self) -> tuple[Batch, Batch]:
        return jax.nn.sigmoid(self.loc), jax.nn.sigmoid(-self.loc)
