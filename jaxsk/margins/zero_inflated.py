"""Any margin of values from 0 up, with extra zeros."""

import math
from collections.abc import Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Bool

from jaxsk._core.arguments import expect
from jaxsk._core.errors import InputError
from jaxsk._core.modules import STRIPPED, evolve, holding
from jaxsk._core.parameters import Interval, Numbers, Parameter, parameter
from jaxsk.margins.exact import ExactMargin
from jaxsk.margins.margin import Guess, Margin, Values, with_ends
from jaxsk.special.elementary import Batch, as_floats, log, log1p
from jaxsk.special.normal import far_score, normal_logcdf, score_of_tail


def _wrapped(name: str) -> Any:
    return property(lambda self: getattr(self._inner, name), doc=f"The wrapped margin's `{name}`.")


class ZeroInflated(Margin):
    """Another margin with extra zeros, as for daily rain or catches.

    Args:
        margin: The distribution of the other values. The covariates and any exposure act on it, and
            its parameters keep their names.
        zero: The chance, in [0, 1), of a 0 in place of a draw of `margin`.

    Example:
        >>> rain = sk.margins.ZeroInflated(sk.margins.Gamma(concentration=0.8), zero=0.7)
        >>> round(float(rain.cdf(0.0)), 3)
        0.7
    """

    _inner: Margin = holding(STRIPPED)
    zero: Parameter = parameter(0.1, Interval(0.0, 1.0, closed="lower"))

    is_discrete = _wrapped("is_discrete")
    uses_exposure = _wrapped("uses_exposure")
    scales_with_loc = _wrapped("scales_with_loc")
    has_link = _wrapped("has_link")

    def __init__(self, margin: Margin, zero: Any = 0.1) -> None:
        expect(margin, Margin, "Gamma()")
        if isinstance(margin, ExactMargin) and margin.support.lower < 0:
            raise InputError(
                f"ZeroInflated takes a margin of values from 0 up, but {margin.title} has negative "
                "ones: use Gamma, LogNormal, Weibull, Beta or a margin of counts."
            )
        self.loc, self.zero, self._inner = margin.loc, zero, evolve(margin, loc=None)

    @property
    def margin(self) -> Margin:
        """The margin of the values that are not extra zeros."""
        return evolve(self._inner, loc=self.loc)

    @property
    def support(self) -> Interval:  # type: ignore[override]
        return Interval(0.0, self._inner.support.upper, closed="lower")

    @property
    def has_zeros(self) -> bool:  # type: ignore[override]
        return not self.is_discrete

    def logpdf(self, z: Numbers) -> Batch:
        z, zero = as_floats(z, self.zero)
        margin = self.margin
        if margin.is_discrete or margin.has_zeros:
            own = margin.logpdf(z)
            at_zero = self._log_with_zeros(jnp.where(z == 0, own, 0.0))
        else:
            own = margin.logpdf(jnp.where(z == 0, margin.typical, z))
            at_zero = log(jnp.where(z == 0, zero, 1.0))
        return jnp.where(z == 0, at_zero, own + log1p(-zero))

    def cdf(self, z: Numbers) -> Batch:
        return ndtr(self.normal_score(z))

    def normal_score(self, z: Numbers) -> Batch:
        z, zero = as_floats(z, self.zero)
        g = self._inner_score(z)
        finite = jnp.clip(g, -far_score(g), far_score(g))
        log_upper = log1p(-zero) + normal_logcdf(-finite)
        is_upper = log_upper < -math.log(2)
        log_lower = self._log_with_zeros(normal_logcdf(finite))
        score = score_of_tail(jnp.where(is_upper, log_upper, log_lower), is_upper)
        return with_ends(score, z, (z < 0) | ((g == -jnp.inf) & (zero == 0)), g == jnp.inf)

    def from_normal_score(self, g: Numbers) -> Batch:
        g, zero = as_floats(g, self.zero)
        log_upper = normal_logcdf(-jnp.clip(g, -far_score(g), far_score(g))) - log1p(-zero)
        is_zero = (log_upper >= 0) & (zero > 0)
        inner = score_of_tail(jnp.where(log_upper < 0, log_upper, -1.0), True)
        inner = jnp.where((zero == 0) | ~jnp.isfinite(g), g, inner)
        return jnp.where(is_zero, 0.0, self.margin.from_normal_score(inner))

    @property
    def mean(self) -> Batch:
        return (1 - self.zero) * self.margin.mean

    @property
    def variance(self) -> Batch:
        return (1 - self.zero) * (self.margin.variance + self.zero * self.margin.mean**2)

    def at(self, effect: Any, exposure: Any) -> Self:
        margin = self.margin.at(effect, exposure)
        return evolve(self, loc=margin.loc, _inner=evolve(margin, loc=None))

    def linked(self, z: Values, exposure: Values) -> Values:
        return self.margin.linked(np.where(z > 0, z, np.nan), exposure)

    def first_guess(self, z: Values) -> Guess:
        return self.margin.first_guess(z[z > 0])

    def starting_values(self, z: Values, effect: Values, exposure: Values) -> list[Guess]:
        """Every zero as an extra one and, where the margin has zeros of its own, few of them."""
        share, kept = np.mean(z == 0), z > 0
        positive = self.margin.starting_values(z[kept], effect[kept], exposure[kept])
        guesses = [guess | {"zero": share} for guess in positive]
        if self.is_discrete:
            whole = self.margin.starting_values(z, effect, exposure)
            guesses += [guess | {"zero": share / 5} for guess in whole]
        return guesses

    def faults(self, z: Values, exposure: Values) -> list[tuple[Bool[np.ndarray, "..."], str]]:
        own = [(wrong & (z != 0), words) for wrong, words in self.margin.faults(z, exposure)]
        return [(z < 0, "is negative: correct it, or give it in na_values="), *own]

    def advice(self, on_bound: Mapping[str, str]) -> list[str]:
        return self.margin.advice(on_bound)

    @property
    def title(self) -> str:
        return f"zero-inflated {self._inner.title}"

    def _inner_score(self, z: Batch) -> Batch:
        """A margin with no zeros is not asked at 0, where a formula's slopes may be NaN."""
        margin = self.margin
        if margin.is_discrete or margin.has_zeros:
            return margin.normal_score(z)
        score = margin.normal_score(jnp.where(z <= 0, margin.typical, z))
        return jnp.where(z <= 0, -jnp.inf, score)

    def _log_with_zeros(self, log_chance: Batch) -> Batch:
        """log(`zero` + (1 − `zero`)·chance), also where that sum would underflow."""
        total = self.zero + (1 - self.zero) * jnp.exp(log_chance)
        underflows = total < jnp.sqrt(jnp.finfo(total.dtype).tiny)
        return jnp.where(underflows, log_chance, log(jnp.where(underflows, 1.0, total)))
