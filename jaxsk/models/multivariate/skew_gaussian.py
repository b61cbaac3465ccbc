"""The multivariate skew-Gaussian field of Alegría, Caro, Bevilacqua, Porcu and Clarke (2017)."""

from collections.abc import Mapping
from typing import Any, ClassVar

from jaxtyping import Array, Float

from jaxsk._core.parameters import Numbers, Parameter, parameter
from jaxsk.geometry.lag import Separation
from jaxsk.models.families.skew_gaussian import (
    SkewGaussian,
    abs_covariance,
    matched_moments,
    too_skewed,
)
from jaxsk.models.latent_form import LatentForm
from jaxsk.models.model import Latents, Sample
from jaxsk.models.multivariate.field import Component, Components, MultivariateField, pick
from jaxsk.special.skew_normal import skew_normal_pair_logpdf


class MultivariateSkewGaussian(MultivariateField):
    """Several skewed variables that are correlated with each other (Alegría et al., 2017).

    Variable i is its location + `skew[i]`·|Xᵢ| + `scale[i]`·Yᵢ. X and Y are independent
    multivariate Gaussian fields, both with the correlations of `cross`. Methods of two observations
    take `components=(i, j)`.

    Args:
        latent: The latent correlation, with one lengthscale or one a variable.
        loc, scale, nugget: As for every `Field`, with one entry a variable or one number for all.
        beta: Shaped (covariates, variables), or `None` for no covariate effect.
        nugget_on: As for every `Field`.
        cross: The latent correlation of two variables at one site: a number for two, else a matrix.
        separable: Whether a fit keeps one lengthscale for all variables.
        skew: One a variable, in its units. A positive one gives a long right tail.

    Example:
        >>> two = sk.MultivariateSkewGaussian(sk.Exponential(5.0), skew=[1.0, -2.0], cross=0.5)
        >>> float(two.marginal(1).skew)
        -2.0
    """

    skew: Parameter = parameter(0.0, units="value", null=0.0, singular=True)

    per_variable: ClassVar[tuple[str, ...]] = (*MultivariateField.per_variable, "skew")

    def marginal(self, component: Component | None) -> SkewGaussian:
        return SkewGaussian(**self.marginal_arguments(component))

    def pair_logpdf(
        self,
        z1: Numbers,
        z2: Numbers,
        h: Separation,
        components: Components = (0, 0),
    ) -> Float[Array, "..."]:
        gaps = self.auxiliary_gap(h, components), self.base_gap(h, components)
        one, two = map(self.marginal, components)
        slants = one.skew * (1 / one.scale), two.skew * (1 / two.scale)
        density = skew_normal_pair_logpdf(one.standardize(z1), two.standardize(z2), *slants, *gaps)
        return density - self.log_scales(components)

    def covariance(self, h: Separation, components: Components = (0, 0)) -> Float[Array, "..."]:
        i, j = components
        skews = pick(self.skew, i) * pick(self.skew, j)
        scales = pick(self.scale, i) * pick(self.scale, j)
        skewed = skews * abs_covariance(self.auxiliary_gap(h, components))
        return skewed + scales * self.base_correlation(h, components)

    def construct(self, draw: Latents) -> Float[Array, "... variables"]:
        return self.marginal(None).construct(draw)

    @property
    def latent_form(self) -> LatentForm:
        return self.marginal(None).latent_form

    def starting_values(self, sample: Sample) -> list[dict[str, Any]]:
        return matched_moments(sample)

    def advice(self, on_bound: Mapping[str, str]) -> list[str]:
        return too_skewed(self.scale, self.skew)
