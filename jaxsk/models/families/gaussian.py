"""The Gaussian field."""

from typing import ClassVar

import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from jaxsk._core.modules import with_values
from jaxsk._core.parameters import Numbers
from jaxsk.geometry.lag import Separation
from jaxsk.models.field import Field
from jaxsk.models.model import Latents, Model
from jaxsk.special.normal import bvn_logpdf, normal_logpdf


class Gaussian(Field):
    """The Gaussian field: location + `scale`·G, for a standard Gaussian field G.

    Its covariance at a distance h is `scale`²·(1 − `nugget`)·ρ(h), so that the sill is `scale`².

    Args:
        latent: The correlation ρ of G, such as `Exponential()`.
        loc, beta: The mean is `loc + covariates @ beta`.
        scale: The standard deviation.
        nugget: The share of the variance, in [0, 1), that two different observations never have in
            common.
        nugget_on: As for `Field`. It makes no difference in this family.

    Example:
        >>> model = sk.Gaussian(sk.Exponential(2.0), loc=10.0, scale=3.0, nugget=0.5)
        >>> float(model.variance), float(model.covariance(0.0))
        (9.0, 4.5)
    """

    is_gaussian: ClassVar[bool] = True
    transforms_gaussian: ClassVar[bool] = True

    @property
    def gaussian(self) -> Model:
        return standard_field(self)

    def to_gaussian(self, z: Numbers) -> tuple[Float[Array, "..."], ...]:
        g = self.standardize(z)
        return g, jnp.broadcast_to(-jnp.log(self.scale), g.shape)

    def from_gaussian(self, g: Numbers) -> Float[Array, "..."]:
        return self.loc + self.scale * jnp.asarray(g)

    def pair_logpdf(self, z1: Numbers, z2: Numbers, h: Separation) -> Float[Array, "..."]:
        x, y = self.standardize(z1), self.standardize(z2)
        return bvn_logpdf(x, y, self.base_gap(h)) - 2 * jnp.log(self.scale)

    def logpdf(self, z: Numbers) -> Float[Array, "..."]:
        return normal_logpdf(self.standardize(z)) - jnp.log(self.scale)

    def cdf(self, z: Numbers) -> Float[Array, "..."]:
        return ndtr(self.standardize(z))

    def quantile(self, p: Numbers) -> Float[Array, "..."]:
        return self.from_gaussian(ndtri(jnp.asarray(p) * 1.0))

    @property
    def mean(self) -> Float[Array, "..."]:
        return jnp.asarray(self.loc)

    @property
    def variance(self) -> Float[Array, "..."]:
        return jnp.square(self.scale)

    def covariance(self, h: Separation) -> Float[Array, "..."]:
        return self.variance * self.base_correlation(h)

    def construct(self, draw: Latents) -> Float[Array, "..."]:
        return self.scale * draw.base()


def standard_field(model: Model) -> Gaussian:
    """G: the field of mean 0 and variance 1 with this model's latent correlation and nugget."""
    return with_values(Gaussian(model.latent), {"nugget": model.nugget})
