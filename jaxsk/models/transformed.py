"""Fields that are an increasing transform of one Gaussian field."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from jaxsk._core.parameters import Numbers
from jaxsk.geometry.lag import Separation
from jaxsk.models.families.gaussian import standard_field
from jaxsk.models.field import Field
from jaxsk.models.model import Latents, Model
from jaxsk.special.elementary import as_floats, log
from jaxsk.special.hermite import HermiteExpansion
from jaxsk.special.inverse import invert_cdf
from jaxsk.special.normal import bvn_logpdf, normal_logpdf


class TransformedGaussian(Field):
    """The base of every family that is an increasing transform T of one Gaussian field.

    The field is location + `scale`·T(G), for a standard Gaussian field G. A subclass declares its
    parameters and writes `transform`. It can then be simulated, fitted by any likelihood, and
    predicted exactly. It may also write `inverse`, `log_slope` and the moments, whose defaults are
    numerical and slower.

    Args:
        latent: The correlation of the latent Gaussian fields, such as `Exponential()`.
        loc, beta: The location is `loc + covariates @ beta`.
        scale: Positive, in the units of the data: σ, never σ².
        nugget, nugget_on: The share of the latent variance, in [0, 1), that two observations never
            have in common, and which latent fields carry it. See `Field`.

    Example:
        >>> class Cubic(sk.TransformedGaussian):
        ...     tail: float = sk.parameter(0.1, sk.Interval(0.0))
        ...
        ...     def transform(self, g):
        ...         return g + self.tail * g**3
        >>> float(Cubic(sk.Exponential(), loc=10.0, tail=0.5).from_gaussian(2.0))
        16.0
    """

    transforms_gaussian: ClassVar[bool] = True

    @abc.abstractmethod
    def transform(self, g: Float[Any, "..."]) -> Float[Array, "..."]:
        """T(g), for each element alone."""

    def inverse(self, t: Float[Any, "..."]) -> Float[Array, "..."]:
        """The g with T(g) = t. It may be NaN or infinite where T never reaches t."""

        def law(g: Array) -> Array:  # a distribution function whose median is the root
            return jax.nn.sigmoid(jnp.arcsinh(self.transform(g)) - jnp.arcsinh(t))

        zero = jnp.zeros_like(t)
        return invert_cdf(law, lambda g: log(jax.jvp(law, (g,), (0 * g + 1,))[1]), 0.5, zero)

    def log_slope(self, g: Float[Any, "..."]) -> Float[Array, "..."]:
        """log T′(g)."""
        return log(jax.jvp(self.transform, (g,), (jnp.ones_like(g),))[1])

    @property
    def gaussian(self) -> Model:
        return standard_field(self)

    def to_gaussian(self, z: Numbers) -> tuple[Float[Array, "..."], ...]:
        t = self.standardize(z)
        g = self.inverse(jnp.where(jnp.isinf(t), 0.0, t))
        beyond = jnp.isinf(t) | (~jnp.isfinite(g) & ~jnp.isnan(t))
        end = jnp.where(t > self.transform(jnp.zeros((), t.dtype)), jnp.inf, -jnp.inf)
        log_jacobian = -self.log_slope(jnp.where(beyond, 0.0, g)) - jnp.log(self.scale)
        return jnp.where(beyond, end, g), jnp.where(beyond, -jnp.inf, log_jacobian)

    def from_gaussian(self, g: Numbers) -> Float[Array, "..."]:
        (g,) = as_floats(g)
        t = self.transform(g)
        return self.loc + self.scale * jnp.where(jnp.isinf(g) & jnp.isnan(t), g, t)

    def pair_logpdf(self, z1: Numbers, z2: Numbers, h: Separation) -> Float[Array, "..."]:
        (g1, first), (g2, second) = self.to_gaussian(z1), self.to_gaussian(z2)
        g1, g2 = (jnp.where(jnp.isinf(g), 0.0, g) for g in (g1, g2))  # the Jacobian is then 0
        return bvn_logpdf(g1, g2, self.base_gap(h)) + first + second

    def logpdf(self, z: Numbers) -> Float[Array, "..."]:
        g, log_jacobian = self.to_gaussian(z)
        return normal_logpdf(g) + log_jacobian

    def cdf(self, z: Numbers) -> Float[Array, "..."]:
        return ndtr(self.to_gaussian(z)[0])

    def quantile(self, p: Numbers) -> Float[Array, "..."]:
        return self.from_gaussian(ndtri(jnp.asarray(p) * 1.0))

    def construct(self, draw: Latents) -> Float[Array, "..."]:
        return self.scale * self.transform(draw.base())

    @property
    def mean(self) -> Float[Array, "..."]:
        return self.loc + self.scale * HermiteExpansion.of(self.transform).mean

    @property
    def variance(self) -> Float[Array, "..."]:
        return self.scale**2 * HermiteExpansion.of(self.transform).variance

    def covariance(self, h: Separation) -> Float[Array, "..."]:
        return self.scale**2 * HermiteExpansion.of(self.transform).covariance(
            self.base_correlation(h)
        )
