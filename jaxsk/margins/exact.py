"""What the built-in margins share: formulas that are exact in both tails, and their guards."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from jaxsk._core.parameters import Interval, Numbers
from jaxsk.margins.margin import Margin, Values, with_ends
from jaxsk.special.elementary import as_floats


class ExactMargin(Margin):
    """A margin that gives its normal score directly, and not through a `cdf` that rounds to 1.

    Its formulas are handed finite values inside the support, and nothing else.
    """

    has_link: ClassVar[bool] = True

    @abc.abstractmethod
    def log_density(self, z: Float[Array, "..."]) -> Float[Array, "..."]:
        """`logpdf` inside the support."""

    @abc.abstractmethod
    def score(self, z: Float[Array, "..."]) -> Float[Array, "..."]:
        """`normal_score` inside the support."""

    def beyond(self, z: Float[Array, "..."]) -> tuple[Bool[Array, "..."], Bool[Array, "..."]]:
        """Which values lie below the support, and which above it."""
        support = self.support
        return z < support.lower if support.has_lower else z <= support.lower, z >= support.upper

    def logpdf(self, z: Numbers) -> Float[Array, "..."]:
        (z,) = as_floats(z)
        is_outside = jnp.logical_or(*self.beyond(z))
        if self.is_discrete:
            is_outside |= z > jnp.floor(z)
        found = self.log_density(jnp.where(is_outside | jnp.isnan(z), self.typical, z))
        return jnp.where(jnp.isnan(z), jnp.nan, jnp.where(is_outside, -jnp.inf, found))

    def cdf(self, z: Numbers) -> Float[Array, "..."]:
        return ndtr(self.normal_score(z))

    def normal_score(self, z: Numbers) -> Float[Array, "..."]:
        (z,) = as_floats(z)
        z = jnp.floor(z) if self.is_discrete else z
        is_below, is_above = self.beyond(z)
        score = self.score(jnp.where(is_below | is_above | jnp.isnan(z), self.typical, z))
        return with_ends(score, z, is_below, is_above)

    def from_normal_score(self, g: Numbers) -> Float[Array, "..."]:
        (g,) = as_floats(g)
        z = self.solve(jnp.where(jnp.isfinite(g), g, 0.0))
        least, most = self.ends
        ends = jnp.where(g < 0, least, jnp.where(g > 0, most, jnp.nan))
        return jnp.where(jnp.isfinite(g), z, ends)

    @property
    def ends(self) -> tuple[Any, Any]:
        """The quantiles at 0 and at 1."""
        return self.support.lower, self.support.upper


NOT_NEGATIVE = Interval(0.0, closed="lower")


def log_rate(z: Values, exposure: Values) -> Values:
    """Roughly the log of the mean that each count suggests, at an exposure of 1."""
    return np.log((z + 0.5) / exposure)


def fitted_rate(z: Values, effect: Values, exposure: Values) -> tuple[float, Values]:
    """The `loc` at which the means of counts have the counts' own sum, and those means."""
    weights = exposure * np.exp(effect - effect.max())
    rate = z.sum() / weights.sum()
    return np.log(rate) - effect.max(), rate * weights
