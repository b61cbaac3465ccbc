"""The base class of every margin."""

import abc
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from jaxsk._core.modules import check_supports, evolve, hash_of, values_of
from jaxsk._core.parameters import REAL, Interval, Numbers, Parameter, parameter
from jaxsk.margins.tails import SCORES, lacks_moment
from jaxsk.special.elementary import as_floats, is_double, log, within_range
from jaxsk.special.hermite import HermiteExpansion
from jaxsk.special.inverse import invert_score, least_count
from jaxsk.special.normal import score_of_tail

Values: TypeAlias = Float[np.ndarray, "..."]
Guess: TypeAlias = dict[str, Any]


class Margin(eqx.Module):
    """The distribution of the value at one site, which a `Copula` puts on a field.

    To add a margin, subclass this, declare its parameters with `parameter`, and write `logpdf` and
    `cdf` in `jax.numpy`. Both read `self.loc`, which holds the linear predictor
    η = `loc + covariates @ beta` at each site. Every function then works with it.

    A `cdf` rounds to 1 in the upper tail. A value beyond a chance of 1e-16 keeps its own density,
    but joins its neighbours as if it lay at that chance. Write `normal_score` to lift that limit.

    Args:
        loc: η where the covariates are 0.

    Attributes:
        support: The values that are possible. Data outside it are refused.
        is_discrete: Whether the values are counts from 0. `logpdf` is then the log of a chance.
        has_zeros: Whether an otherwise continuous value can be exactly 0, its least.
        uses_exposure: Whether the log of a site's exposure adds to η. Only counts have one.

    Example:
        >>> class Logistic(sk.margins.Margin):
        ...     scale: float = sk.parameter(1.0, sk.Interval(0.0), units="value")
        ...
        ...     def logpdf(self, z):
        ...         return jax.scipy.stats.logistic.logpdf(z, self.loc, self.scale)
        ...
        ...     def cdf(self, z):
        ...         return jax.scipy.stats.logistic.cdf(z, self.loc, self.scale)
        >>> round(float(Logistic(scale=2.0).quantile(0.9)), 3)
        4.394
    """

    loc: Parameter = parameter(0.0, units="value")

    support: ClassVar[Interval] = REAL
    is_discrete: ClassVar[bool] = False
    has_zeros: ClassVar[bool] = False
    uses_exposure: ClassVar[bool] = False
    # `linked` is known to put values on the scale of `loc`.
    has_link: ClassVar[bool] = False
    # Every quantile is proportional to exp(η).
    scales_with_loc: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_supports(self)

    @abc.abstractmethod
    def logpdf(self, z: Numbers) -> Float[Array, "..."]:
        """The log density at `z` or, at a count or an exact zero, the log of its chance."""

    @abc.abstractmethod
    def cdf(self, z: Numbers) -> Float[Array, "..."]:
        """The chance that a value is at most `z`."""

    def quantile(self, p: Numbers) -> Float[Array, "..."]:
        """The least value whose `cdf` is at least `p`."""
        return self.from_normal_score(ndtri(*as_floats(p)))

    def normal_score(self, z: Numbers) -> Float[Array, "..."]:
        """Φ⁻¹(`cdf`(z)): the standard Gaussian value that has the same rank."""
        (z,) = as_floats(z)
        z = jnp.floor(z) if self.is_discrete else z
        least, limits = 0 if self.is_discrete else self.support.lower, jnp.finfo(z.dtype)
        is_below, is_above = (z < least) | (z == -jnp.inf), z >= self.support.upper
        chance = self.cdf(jnp.where(is_below | is_above, self.typical, z))
        # A formula may well give NaN outside a support that nobody has declared.
        chance = jnp.where(jnp.isnan(chance), z > 0.5, chance)
        score = score_of_tail(log(jnp.clip(chance, 1e3 * limits.tiny, 1 - limits.epsneg)), False)
        return with_ends(score, z, is_below, is_above)

    def from_normal_score(self, g: Numbers) -> Float[Array, "..."]:
        """The least value whose `normal_score` is at least `g`."""
        (g,) = as_floats(g)
        reach = (-37.0, 8.0) if is_double(g) else (-12.0, 5.0)
        if type(self).normal_score is not Margin.normal_score:
            reach = -1e4, 1e4
        return self.solve(jnp.clip(g, *reach))

    def solve(self, g: Float[Array, "..."]) -> Float[Array, "..."]:
        """`from_normal_score` of a finite `g`, by a search."""
        if self.is_discrete:
            return least_count(self.normal_score, g)
        lower, upper = self.support.lower, self.support.upper

        def value(t: Array) -> Array:
            if math.isinf(lower):
                return t
            if math.isinf(upper):
                return lower + within_range(jnp.exp(t))
            share = jnp.minimum(within_range(jax.nn.sigmoid(t)), 1 - jnp.finfo(t.dtype).epsneg)
            return lower + (upper - lower) * share

        def log_density(t: Array) -> Array:
            z, slope = jax.jvp(value, (t,), (jnp.ones_like(t),))
            return self.logpdf(z) + log(slope)

        start = jnp.asarray(self.loc, g.dtype)
        return value(invert_score(lambda t: self.normal_score(value(t)), log_density, g, start))

    @property
    def mean(self) -> Float[Array, "..."]:
        """The mean, at an exposure of 1. It is infinite if a tail is too heavy to have one."""
        lower, upper = lacks_moment(self.from_normal_score(SCORES), 1)
        return jnp.where(upper, jnp.inf, jnp.where(lower, -jnp.inf, self.expansion.mean))

    @property
    def variance(self) -> Float[Array, "..."]:
        """The variance, at an exposure of 1. It is infinite if a tail is too heavy to have one."""
        lower, upper = lacks_moment(self.from_normal_score(SCORES), 2)
        return jnp.where(lower | upper, jnp.inf, self.expansion.variance)

    @property
    def expansion(self) -> HermiteExpansion:
        """That of the value as a function of its normal score, which gives moments."""
        return HermiteExpansion.of(self.from_normal_score, self.is_discrete or self.has_zeros)

    @property
    def typical(self) -> Any:
        """A value inside the support. It stands in for others, whose derivatives may be NaN."""
        lower, upper = self.support.lower, self.support.upper
        if self.is_discrete:
            return 0.0
        if math.isfinite(upper - lower):
            return (lower + upper) / 2
        return float(np.clip(0.5, lower + 1, upper - 1))

    def at(self, effect: Any, exposure: Any) -> Self:
        """The margins of sites with these effects of the covariates, and these exposures."""
        offset = log(exposure) if self.uses_exposure else 0.0
        return evolve(self, loc=self.loc + effect + offset)

    def linked(self, z: Values, exposure: Values) -> Values:
        """Roughly the η that each value suggests, or NaN if it tells nothing. It starts a fit."""
        return z

    def first_guess(self, z: Values) -> Guess:
        """Guesses at any parameters that `linked` depends on."""
        return {}

    def starting_values(self, z: Values, effect: Values, exposure: Values) -> list[Guess]:
        """Guesses at the parameters, given the covariates' effect. A fit starts from the best."""
        forms = [self.linked(z, exposure)]
        if not self.has_link and z.min() >= 0:
            forms.append(np.log((z + 0.5 * (z.min() == 0)) / exposure))
        guesses = [{"loc": np.mean(x - effect), "scale": np.std(x - effect)} for x in forms]
        return guesses if self.has_link else [*guesses, *({"loc": g["loc"]} for g in guesses), {}]

    def faults(self, z: Values, exposure: Values) -> list[tuple[Bool[np.ndarray, "..."], str]]:
        """Kinds of value that cannot occur: which these are, and what is wrong and the way out."""
        if self.is_discrete:
            return [
                (z < 0, "is negative, but counts are not: correct it, or give it in na_values="),
                (
                    z != np.round(z),
                    "is not a whole number: give the counts, with any area or time as exposure=, "
                    "or use a continuous margin",
                ),
            ]
        zeros = (
            "is 0, which it never takes: for true zeros wrap it in ZeroInflated, and for values "
            "below a limit give that limit with censored="
        )
        outside = f"lies outside its support {self.support}: correct it, or use another margin"
        is_outside = ~self.support.covers(z)
        return [(is_outside & (z == 0) & (self.support.lower == 0), zeros), (is_outside, outside)]

    def advice(self, on_bound: Mapping[str, str]) -> list[str]:
        """What to try if a fit ends at this margin, with these parameters on a bound."""
        return []

    @property
    def title(self) -> str:
        """What summaries call the margin."""
        return type(self).__name__

    @property
    def params(self) -> dict[str, Parameter]:
        """The parameters by name."""
        return values_of(self)

    def __hash__(self) -> int:
        return hash_of(self)


def with_ends(score: Array, z: Array, is_below: Array, is_above: Array) -> Array:
    """Normal scores with −∞ below a support, ∞ above it, and NaN where the value `z` is."""
    score = jnp.where(is_below, -jnp.inf, jnp.where(is_above, jnp.inf, score))
    return jnp.where(jnp.isnan(z), jnp.nan, score)
