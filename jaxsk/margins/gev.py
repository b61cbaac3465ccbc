"""The generalised extreme-value margin."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool
from scipy.special import zeta

from jaxsk._core.parameters import POSITIVE, Parameter, parameter
from jaxsk.margins.exact import ExactMargin
from jaxsk.margins.margin import Guess, Values
from jaxsk.special.elementary import Batch, exprel, log1p_ratio, polynomial
from jaxsk.special.gumbel import log_exponential_at, log_exponential_score

_NEAR_ZERO = 0.02  # a tail within which log Γ(1 − ξ) is taken from its series
_SERIES = [np.euler_gamma, *(zeta(k) / k for k in range(2, 14))]  # of log Γ(1 − ξ)/ξ


class GEV(ExactMargin):
    """The generalised extreme-value distribution, for maxima.

    Its distribution function is exp(−(1 + ξ·(z − η)/`scale`)^(−1/ξ)).

    Args:
        loc: The location η where the covariates are 0. Elsewhere, η is `loc + covariates @ beta`.
        scale: Positive, in the units of the data.
        tail: ξ: positive for a heavy tail, 0 for Gumbel's, and negative for one that ends.

    Example:
        >>> round(float(sk.margins.GEV(loc=30.0, scale=5.0).cdf(30.0)), 3)
        0.368
    """

    scale: Parameter = parameter(1.0, POSITIVE, units="value")
    tail: Parameter = parameter(0.0)

    def beyond(self, z: Batch) -> tuple[Bool[Array, "..."], Bool[Array, "..."]]:
        is_outside = jnp.isinf(z) | (self.tail * ((z - self.loc) / self.scale) <= -1)
        return is_outside & (z < self.loc), is_outside & (z > self.loc)

    def log_density(self, z: Batch) -> Batch:
        y = self._gumbel(z)
        return -(1 + self.tail) * y - jnp.exp(-y) - jnp.log(self.scale)

    def score(self, z: Batch) -> Batch:
        return -log_exponential_score(-self._gumbel(z))

    def solve(self, g: Batch) -> Batch:
        y = -log_exponential_at(-g)
        return self.loc + self.scale * y * exprel(self.tail * y)

    @property
    def typical(self) -> Batch:
        return lax.stop_gradient(jnp.asarray(self.loc))

    @property
    def ends(self) -> tuple[Batch, Batch]:
        end = self.loc - self.scale / jnp.where(self.tail == 0, 1.0, self.tail)
        return jnp.where(self.tail > 0, end, -jnp.inf), jnp.where(self.tail < 0, end, jnp.inf)

    @property
    def mean(self) -> Batch:
        """η + `scale`·(Γ(1 − ξ) − 1)/ξ, which is infinite from ξ = 1."""
        ratio = _log_gamma_ratio(jnp.asarray(self.tail))
        mean = self.loc + self.scale * ratio * exprel(self.tail * ratio)
        return jnp.where(self.tail < 1, mean, jnp.inf)

    @property
    def variance(self) -> Batch:
        """`scale`²·(Γ(1 − 2ξ) − Γ(1 − ξ)²)/ξ², which is infinite from ξ = ½."""
        tail = jnp.asarray(self.tail)
        is_near, ratio = jnp.abs(tail) < _NEAR_ZERO, _log_gamma_ratio(tail)
        series = polynomial(tail, [c * (2 ** (k + 2) - 2) for k, c in enumerate(_SERIES[1:])])
        direct = 2 * (_log_gamma_ratio(2 * tail) - ratio) / jnp.where(is_near, 1.0, tail)
        excess = jnp.where(is_near, series, direct)  # (log Γ(1 − 2ξ) − 2·log Γ(1 − ξ))/ξ²
        variance = self.scale**2 * jnp.exp(2 * tail * ratio) * excess * exprel(tail**2 * excess)
        return jnp.where(tail < 0.5, variance, jnp.inf)

    def starting_values(self, z: Values, effect: Values, exposure: Values) -> list[Guess]:
        """Gumbel's by moments, whose support holds any value; and other tails by the quartiles."""
        x = z - effect
        scale = x.std() * math.sqrt(6) / math.pi
        guesses = [{"loc": x.mean() - np.euler_gamma * scale, "scale": scale, "tail": 0.0}]
        low, loc, high = np.quantile(x, [0.25, math.exp(-1), 0.75])
        for tail in (-0.2, 0.2, 0.6):
            spread = (np.log(4 / 3) ** -tail - np.log(4) ** -tail) / tail
            guesses.append({"loc": loc, "scale": (high - low) / spread or scale, "tail": tail})
        return guesses

    def _gumbel(self, z: Batch) -> Batch:
        """The standard Gumbel value that has the same rank."""
        x = (z - self.loc) / self.scale
        return x * log1p_ratio(self.tail * x)


def _log_gamma_ratio(tail: Batch) -> Batch:
    """log Γ(1 − ξ)/ξ, for ξ < 1."""
    is_near = jnp.abs(tail) < _NEAR_ZERO
    far = jnp.where(is_near | (tail >= 1), 0.5, tail)
    return jnp.where(is_near, polynomial(tail, _SERIES), gammaln(1 - far) / far)
