"""What the models share whose values are a margin's quantiles at the ranks of a field."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError
from jaxsk._core.modules import (
    STRIPPED,
    check_supports,
    evolve,
    holding,
    surfaces_of,
    values_of,
    with_site_values,
)
from jaxsk._core.parameters import Numbers, Parameter, parameter
from jaxsk.correlations import Correlation
from jaxsk.geometry.lag import Separation
from jaxsk.geometry.space import Space
from jaxsk.margins import Margin
from jaxsk.models.field import Field
from jaxsk.models.latent_intervals import general_kind, latent_pair_logpdf, to_latent
from jaxsk.models.location import Effect, LocationRule, SiteEffect
from jaxsk.models.model import Latents, Model, SiteView
from jaxsk.special.elementary import as_floats
from jaxsk.special.normal import normal_logpdf


def _of_field(name: str) -> Any:
    return property(lambda self: getattr(self._field, name), doc=f"The dependence's `{name}`.")


class WithMargin(Model):  # type: ignore[misc]
    """A `margin`, on which the covariates act, and a standard field that gives the ranks."""

    margin: Margin = holding()
    _field: Field = holding(STRIPPED)
    beta: Parameter = parameter(None)

    has_margin: ClassVar[bool] = True

    latent = _of_field("latent")
    nugget = _of_field("nugget")
    nugget_on = _of_field("nugget_on")
    transforms_gaussian = _of_field("transforms_gaussian")
    jumps_at_location = _of_field("jumps_at_location")

    @abc.abstractmethod
    def __init__(self) -> None:
        """Sets `margin`, `beta`, and `_field` with `None` for its `loc` and `scale`."""

    def __check_init__(self) -> None:
        check_supports(self)

    @property
    def field(self) -> Field:
        """The field that gives the ranks, with a `loc` of 0 and a `scale` of 1."""
        return evolve(self._field, loc=np.zeros(()), scale=np.ones(()))

    @property
    def dependence(self) -> Correlation | Field:
        """The correlation of a Gaussian copula, or else the `field`."""
        return self.latent if self.transforms_gaussian else self.field

    @property  # type: ignore[misc]
    def loc(self) -> Parameter:  # type: ignore[override]
        """The linear predictor η where the covariates are 0."""
        return self.margin.loc

    @property  # type: ignore[misc]
    def scale(self) -> Parameter:  # type: ignore[override]
        """The margin's `scale`, or 1 if it has none."""
        return (self.margin.params | surfaces_of(self.margin)).get("scale", np.ones(()))

    def __getattr__(self, name: str) -> Parameter:
        """The parameters of the margin and of the field, such as `concentration`."""
        if not name.startswith("_") and "_field" in vars(self) and name in self.params:
            return (self.params | surfaces_of(self))[name]
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")

    @property
    def params(self) -> dict[str, Parameter]:
        """The parameters of the margin and of the dependence, by plain name."""
        values = values_of(self)
        return {name: values[name] for name in ("loc", "beta") if name in values} | values

    def pair_logpdf(self, z1: Numbers, z2: Numbers, h: Separation) -> Float[Array, "..."]:
        """The log density or, for intervals, the log chance of two values `h` apart."""
        one, two = (to_latent(self.margin, self.field, z, None) for z in as_floats(z1, z2))
        kind, ends = general_kind(self.margin, self.field, False), (*one[:2], *two[:2])
        return latent_pair_logpdf(kind, self.field, ends, h) + one.log_jacobian + two.log_jacobian

    def logpdf(self, z: Numbers) -> Float[Array, "..."]:
        """The log density of one value or, at a count or an exact zero, the log of its chance."""
        return self.margin.logpdf(*as_floats(z))

    def cdf(self, z: Numbers) -> Float[Array, "..."]:
        """The chance that one value is at most `z`."""
        return self.margin.cdf(*as_floats(z))

    def quantile(self, p: Numbers) -> Float[Array, "..."]:
        """The least value whose `cdf` is at least `p`."""
        return self.margin.quantile(p)

    def normal_score(self, z: Numbers) -> Float[Array, "..."]:
        return self.margin.normal_score(z)

    def from_normal_score(self, g: Numbers) -> Float[Array, "..."]:
        return self.margin.from_normal_score(g)

    @property
    def mean(self) -> Float[Array, "..."]:
        """The mean of a value, where the covariates are 0 and the exposure is 1."""
        return self.margin.mean

    @property
    def variance(self) -> Float[Array, "..."]:
        """The variance of a value, where the covariates are 0 and the exposure is 1."""
        return self.margin.variance

    def covariance(self, h: Separation) -> Float[Array, "..."]:
        """By Hermite's expansion, which only a Gaussian copula has."""
        if not self.transforms_gaussian:
            raise InputError(
                f"A {self.title} has no formula for its covariance: predict with "
                "method='optimal', or simulate it."
            )
        expansion = self.margin.expansion
        correlation = expansion.covariance(self.field.base_correlation(h)) / expansion.variance
        return self.variance * correlation

    def tail_limit(self, h: Any) -> Float[Array, "..."]:
        return self.field.tail_limit(h)

    def construct(self, draw: Latents) -> Float[Array, "..."]:
        return (
            self.from_normal_score(self.field.normal_score(self.field.construct(draw))) - self.loc
        )

    @property
    def gaussian(self) -> Model:
        return self.field.gaussian

    def to_gaussian(self, z: Numbers) -> tuple[Float[Array, "..."], ...]:
        return self.location_rule.to_gaussian(as_floats(z)[0], 0.0, 0)

    def from_gaussian(self, g: Numbers) -> Float[Array, "..."]:
        return self.from_normal_score(g)

    def advice(self, on_bound: Mapping[str, str]) -> list[str]:
        return self.margin.advice(on_bound)

    def check_space(self, space: Space) -> None:
        self.field.check_space(space)

    def for_sites(self, sites: SiteView) -> Self:
        return evolve(self, _field=evolve(self.field.for_sites(sites), loc=None, scale=None))

    @property
    def location_rule(self) -> "LinkRule":
        return LinkRule(self)

    @property
    def title(self) -> str:
        margin = self.margin.title
        return f"{margin[0].upper()}{margin[1:]} margin on a {self._field.title}"


@dataclasses.dataclass(frozen=True)
class LinkRule(LocationRule):
    """The rule of a `Copula`: the effect adds to the margin's `loc`, and not to the values."""

    model: WithMargin

    @property
    def adds(self) -> bool:
        return False

    @property
    def adds_to_loc(self) -> bool:
        return True

    @property
    def has_link(self) -> bool:
        return self.model.margin.has_link

    @property
    def uses_exposure(self) -> bool:
        return self.model.margin.is_discrete and self.model.margin.uses_exposure

    def linked(self, z: Float[np.ndarray, "..."], exposure: Any) -> Float[np.ndarray, "..."]:
        return self.model.margin.linked(z, exposure)

    @property
    def dependence(self) -> Field:
        return self.model.field

    @property
    def margin(self) -> Margin:
        return self.model.margin

    def margin_at(self, effect: Effect | SiteEffect, exposure: Any = 1.0) -> Margin:
        shift, values = SiteEffect.of(effect)
        return with_site_values(self.model.margin, values).at(shift, exposure)

    def to_gaussian(self, z: Any, effect: Effect, component: Any) -> tuple[Array, Array]:
        margin = self.margin_at(effect)
        g = margin.normal_score(z)
        return g, margin.logpdf(z) - normal_logpdf(jnp.where(jnp.isinf(g), 0.0, g))

    def residuals(self, z: Float[Any, "..."], effect: Effect) -> Float[Any, "..."]:
        """The values themselves. Covariates would change more than their location."""
        if self.uses_covariates or surfaces_of(self.model.margin):
            raise InputError(
                "The covariates of a Copula change the spread of its values too, so that no shift "
                "takes them out: predict with method='optimal'."
            )
        return z

    def values(self, residuals: Float[Any, "..."], effect: Effect) -> Float[Any, "..."]:
        return self.residuals(residuals, effect)


def needs_gaussian(what: str, field: Model) -> InputError:
    return InputError(
        f"{what} are intervals of the latent field, which need Gaussian dependence and not that "
        f"of {type(field).__name__}: use a Copula of a correlation, such as "
        "Copula(Exponential(), margin), or for real values Gaussian, TukeyH or TukeyGH."
    )
