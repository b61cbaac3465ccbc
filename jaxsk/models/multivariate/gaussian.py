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
    """Several Gaussian variables that are correlated with each other, as for cokriging.

    Variable i is its location + `scale[i]`·Gᵢ, for correlated standard Gaussian fields Gᵢ. Methods
    of two observations take `components=(i, j)`.

    Args:
        latent: The latent correlation, with one lengthscale or one a variable.
        loc, scale, nugget: As for every `Field`, with one entry a variable or one number for all.
        beta: Shaped (covariates, variables), or `None` for no covariate effect.
        nugget_on: As for every `Field`.
        cross: The latent correlation of two variables at one site: a number for two, else a matrix.
        separable: Whether a fit keeps one lengthscale for all variables.

    Example:
        >>> two = sk.MultivariateGaussian(sk.Exponential(5.0), scale=[1.0, 2.0], cross=0.5)
        >>> float(two.marginal(1).variance)
        4.0
    """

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
