"""The Gaussian field of several variables."""

from typing import ClassVar

from jaxtyping import Array, Float

from jaxsk._core.parameters import Numbers
from jaxsk.geometry.lag import Separation
from jaxsk.models.families.gaussian import Gaussian
from jaxsk.models.model import Latents
from jaxsk.models.multivariate.field import Component, Components, MultivariateField, pick
from jaxsk.special.normal import bvn_logpdf


class MultivariateGaussian(MultivariateField):
    """Variable i is its location + `scale[i]`·Gᵢ, for correlated standard Gaussian fields Gᵢ."""

    is_gaussian: ClassVar[bool] = True

    def marginal(self, component: Component | None) -> Gaussian:
        return Gaussian(**self.marginal_arguments(component))

    def pair_logpdf(
        self,
        z1: Numbers,
        z2: Numbers,
        h: Separation,
        components: Components = (0, 0),
    ) -> Float[Array, "..."]:
        gap, (one, two) = self.base_gap(h, components), map(self.marginal, components)
        density = bvn_logpdf(one.standardize(z1), two.standardize(z2), gap)
        return density - self.log_scales(components)

    def covariance(self, h: Separation, components: Components = (0, 0)) -> Float[Array, "..."]:
        i, j = components
        return pick(self.scale, i) * pick(self.scale, j) * self.base_correlation(h, components)

    def construct(self, draw: Latents) -> Float[Array, "... variables"]:
        return self.marginal(None).construct(draw)
