"""The Gaussian field."""

from typing import ClassVar

import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float

from jaxsk.models.field import Field
from jaxsk.models.model import Latents
from jaxsk.special.normal import bvn_logpdf, normal_logpdf


class Gaussian(Field):
    """location + `scale`·G, for a standard Gaussian field G."""

    is_gaussian: ClassVar[bool] = True

    def pair_logpdf(
        self, z1: Float[ArrayLike, "..."], z2: Float[ArrayLike, "..."], h: Float[ArrayLike, "..."]
    ) -> Float[Array, "..."]:
        x, y = self.standardize(z1), self.standardize(z2)
        return bvn_logpdf(x, y, self.base_gap(h)) - 2 * jnp.log(self.scale)

    def logpdf(self, z: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return normal_logpdf(self.standardize(z)) - jnp.log(self.scale)

    def cdf(self, z: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return ndtr(self.standardize(z))

    def quantile(self, p: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return self.loc + self.scale * ndtri(jnp.asarray(p) * 1.0)

    @property
    def mean(self) -> Float[Array, "..."]:
        return jnp.asarray(self.loc)

    @property
    def variance(self) -> Float[Array, "..."]:
        return jnp.square(self.scale)

    def covariance(self, h: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return self.variance * self.base_correlation(h)

    def construct(self, draw: Latents) -> Float[Array, "..."]:
        return self.scale * draw.base()
