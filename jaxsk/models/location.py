"""How `loc` and the covariates enter a model.

A function that meets data asks the model's `location_rule` for the covariates' effect at each site,
once. It then hands that effect back, for the term of a pair, a mean or a draw. A model in which the
covariates act through a link has a rule of its own.
"""

import dataclasses
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsk._core.errors import InputError
from jaxsk._core.modules import in_units, surfaces_of, with_site_values, with_values
from jaxsk._core.parameters import is_traced
from jaxsk.models.class_checks import location_adds
from jaxsk.models.latent_intervals import SiteMargin
from jaxsk.models.site_parameters import margin_surfaces, with_followers
from jaxsk.surfaces.evaluation import site_values, stationary

if TYPE_CHECKING:
    from jaxsk.models.model import Latents, Model, SiteView

Effect: TypeAlias = Float[Any, "..."] | float


class SiteEffect(NamedTuple):
    """The covariates' effect at some sites, with the `values` there of the margin's surfaces."""

    shift: Effect
    values: dict[str, Float[Any, "..."]]

    @classmethod
    def of(cls, effect: "Effect | SiteEffect") -> "SiteEffect":
        return effect if isinstance(effect, SiteEffect) else cls(effect, {})


@dataclasses.dataclass(frozen=True)
class LocationRule:
    """The rule of a `Field`: the effect is `covariates @ beta`, and shifts the values."""

    model: "Model"

    coefficients: ClassVar[str] = "beta"  # the parameter in which the effect is linear

    @property
    def adds(self) -> bool:
        """Whether `loc` shifts the values, as the effect does. The model must be concrete.

        Only then may a fit centre the data, start from least squares, or search over jumps.
        """
        return location_adds(self.model.source)

    @property
    def adds_to_loc(self) -> bool:
        """Whether the effect does what a change of `loc` does, so covariates can be centred."""
        return self.adds

    @property
    def has_link(self) -> bool:
        """Whether `linked` values are on the scale of `loc`."""
        return self.adds

    def linked(self, z: Float[np.ndarray, "..."], exposure: Any) -> Float[np.ndarray, "..."]:
        """Roughly the `loc` plus effect that each value suggests."""
        return z

    @property
    def dependence(self) -> Any:
        """The standard field whose ranks the values share."""
        return standardized(self.model)

    @property
    def margin(self) -> SiteMargin:
        """What tells whether the values are counts, or have exact zeros."""
        return _Shifted(self.model, 0.0)

    def margin_at(self, effect: Effect | SiteEffect, exposure: Any = 1.0) -> SiteMargin:
        """The distributions of the values at sites with these effects and exposures."""
        shift, values = SiteEffect.of(effect)
        return _Shifted(with_site_values(self.model, with_followers(self.model, values)), shift)

    def site_effect(self, sites: "SiteView") -> Any:
        """All that `margin_at` needs: the `effect` or, if the margin varies, a `SiteEffect`."""
        found = site_values(self.model, sites, margin_surfaces(self.model))
        values = {name: value[..., None] for name, value in found.items()}
        return SiteEffect(self.effect(sites), values) if values else self.effect(sites)

    @property
    def uses_exposure(self) -> bool:
        return False

    def exposure(self, sites: "SiteView") -> Float[Any, "#replicates sites 1"]:
        """The exposure that counts at each site, shaped like `effect`."""
        if sites.exposure is None or not self.uses_exposure:
            return np.ones((1, len(sites), 1))
        return sites.exposure.reshape(-1, len(sites), 1) if len(sites) else np.ones((1, 0, 1))

    @property
    def uses_covariates(self) -> bool:
        return self.model.beta is not None

    def with_covariates(self, names: Sequence[str], fixed: Collection[str] = ()) -> Any:
        """The model with coefficients of 0 for these covariates, unless it has some already."""
        if self.uses_covariates or not names or "loc" in surfaces_of(self.model):
            return self.model
        if "beta" in fixed:
            raise InputError("beta is fixed, but the model has none: give it beta=[…].")
        return with_values(self.model, {"beta": np.zeros(self._shape(names))})

    def without_covariates(self) -> Any:
        """The model at sites where the effect is 0."""
        return with_values(self.model, {"beta": None})

    def bind(self, names: Sequence[str]) -> Any:
        """The model with `beta` shaped (covariates,) or (covariates, variables), if it has one."""
        if not self.uses_covariates:
            return self.model
        shape, given = self._shape(names), jnp.shape(self.model.beta)
        if [n for n in given if n != 1] != [n for n in shape if n != 1]:
            have = f"the covariates {', '.join(names)}" if names else "no covariates"
            raise InputError(
                f"beta has shape {given}, but the sites have {have}, which asks for {shape}: "
                "give the sites the covariates of the model."
            )
        return with_values(self.model, {"beta": self.model.beta.reshape(shape) if names else None})

    def effect(self, sites: "SiteView") -> Float[Any, "#replicates sites #variables"]:
        """The covariates' effect at each site, shaped to broadcast against `Data.cube`."""
        if not self.uses_covariates:
            return np.zeros((1, len(sites), 1))
        effect = sites.covariates @ self.model.beta.reshape(len(self.model.beta), -1)
        return effect if effect.ndim == 3 else effect[None]

    def trend(self, sites: "SiteView") -> Float[Any, "#replicates sites #variables"]:
        """What moves the location from site to site: the `effect`, or a surface for `loc`."""
        if "loc" in surfaces_of(self.model):
            return site_values(self.model, sites, ["loc"])["loc"][..., None]
        return self.effect(sites)

    def design(
        self, covariates: Float[Any, "covariates rows"], variable: Int[Any, " rows"] | None
    ) -> Float[Any, "coefficients rows"]:
        """What multiplies each entry of the coefficients, in the effect on these observations."""
        if variable is None:
            return covariates
        xp: Any = jnp if is_traced((covariates, variable)) else np
        is_own = variable == np.arange(self.model.n_variables)[:, None]
        return xp.where(is_own, covariates[:, None], 0.0).reshape(-1, len(variable))

    def residuals(self, z: Float[Any, "..."], effect: Effect) -> Float[Any, "..."]:
        """The values that the model's own methods, such as `pair_logpdf` and `cdf`, take."""
        return z - effect

    def pair_term(
        self, z1: Any, z2: Any, h: Any, effects: tuple[Effect, Effect], components: Any = None
    ) -> Float[Array, "..."]:
        """The log density of two observations with these effects."""
        arguments = {} if components is None else {"components": components}
        first, second = map(self.residuals, (z1, z2), effects)
        return self.model.pair_logpdf(first, second, h, **arguments)

    def site_term(self, z: Any, effect: Effect, component: Any = 0) -> Float[Array, "..."]:
        """The log density of one observation."""
        return self.model.marginal(component).logpdf(self.residuals(z, effect))

    def to_gaussian(self, z: Any, effect: Effect, component: Any) -> tuple[Array, Array]:
        """An observation as a standard Gaussian value g, and log(dg/dz)."""
        model, z = self.model, self.residuals(z, effect)
        if model.transforms_gaussian:
            g, log_slope = model.to_gaussian(z)
            return g, log_slope
        mean, variance = (jnp.ravel(each)[component] for each in (model.mean, model.variance))
        return (z - mean) * lax.rsqrt(variance), -jnp.log(variance) / 2

    def construct(self, draw: "Latents") -> Float[np.ndarray, "..."]:
        """A draw of the field where the effect is 0."""
        return np.asarray(self.model.loc) + np.asarray(self.model.construct(draw))

    def values(self, residuals: Float[Any, "..."], effect: Effect) -> Float[Any, "..."]:
        """The inverse of `residuals`."""
        return residuals + effect

    def _shape(self, names: Sequence[str]) -> tuple[int, ...]:
        model = self.model
        return (len(names), model.n_variables) if model.is_multivariate else (len(names),)


def standardized(field: "Model") -> Any:
    """The field with a `loc` of 0 and a `scale` of 1, or the Gaussian one that it transforms."""
    if field.transforms_gaussian:
        return field.gaussian
    field = stationary(field, ("loc", "scale"))
    shapes = {name: value / field.scale for name, value in in_units(field, "value").items()}
    return with_values(field, shapes | {"loc": np.zeros(()), "scale": np.ones(()), "beta": None})


class _Shifted(NamedTuple):
    """A field's own margin, shifted by an effect."""

    model: "Model"
    effect: Effect
    is_discrete: bool = False
    has_zeros: bool = False

    def logpdf(self, z: Any) -> Float[Array, "..."]:
        return self.model.logpdf(z - self.effect)

    def normal_score(self, z: Any) -> Float[Array, "..."]:
        return self.model.normal_score(z - self.effect)

    def from_normal_score(self, g: Any) -> Float[Array, "..."]:
        return self.model.from_normal_score(g) + self.effect
