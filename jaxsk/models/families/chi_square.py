"""The chi-square field of Bevilacqua, Caamaño and Gaetan (2020)."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError
from jaxsk._core.modules import with_values
from jaxsk._core.parameters import POSITIVE, Numbers, Parameter, parameter
from jaxsk.geometry.lag import Separation
from jaxsk.geometry.space import Space
from jaxsk.margins import Gamma
from jaxsk.models.field import Field
from jaxsk.models.model import Latents, Sample
from jaxsk.special.elementary import as_floats, log
from jaxsk.special.kibble import log_constant, ridge_logpdf


class ChiSquare(Field):
    """The chi-square field: location + `scale`·W, with W the mean of `df` squared Gaussian fields.

    W is gamma with mean 1 and shape `df`/2, and has the square of the latent correlation. Its low
    values are less alike than its high ones. Mostly it serves as the dependence of a `Copula`.

    Args:
        latent: The correlation of the latent Gaussian fields, such as `Exponential()`.
        loc, beta: The location is `loc + covariates @ beta`.
        scale: Positive, in the units of the data: σ, never σ².
        nugget, nugget_on: The share of the latent variance, in [0, 1), that two observations never
            have in common, and which latent fields carry it. See `Field`.
        df: The degrees of freedom. The field exists for whole values, and its pair density for all.

    Example:
        >>> weibull = sk.Copula(sk.ChiSquare(sk.Exponential(), df=2), sk.margins.Weibull())
        >>> list(weibull.params)
        ['loc', 'concentration', 'nugget', 'df', 'lengthscale']
    """

    df: Parameter = parameter(2.0, POSITIVE, whole=True, null=math.inf)

    sums_squares: ClassVar[bool] = True

    def pair_logpdf(self, z1: Numbers, z2: Numbers, h: Separation) -> Float[Array, "..."]:
        """Kibble's (1941) density."""
        x, y, gap, df = as_floats(*map(self.standardize, (z1, z2)), self.auxiliary_gap(h), self.df)
        is_outside = (x <= 0) | (y <= 0)
        x, y = (jnp.where(is_outside, 1.0, each) for each in (x, y))
        det, log_p = gap * (2 - gap), (log(x) + log(y)) / 2
        across = df / 2 * ((x - y) / (jnp.sqrt(x) + jnp.sqrt(y))) ** 2 / det
        density = ridge_logpdf(log_p, log(det), df) + log_constant(df) - across
        return jnp.where(is_outside, -jnp.inf, density - 2 * log_p - jnp.log(2 * self.scale**2))

    def logpdf(self, z: Numbers) -> Float[Array, "..."]:
        return self._margin.logpdf(self.standardize(z)) - jnp.log(self.scale)

    def cdf(self, z: Numbers) -> Float[Array, "..."]:
        return ndtr(self.normal_score(z))

    def quantile(self, p: Numbers) -> Float[Array, "..."]:
        return self.from_normal_score(ndtri(*as_floats(p)))

    def normal_score(self, z: Numbers) -> Float[Array, "..."]:
        return self._margin.normal_score(self.standardize(z))

    def from_normal_score(self, g: Numbers) -> Float[Array, "..."]:
        return self.loc + self.scale * self._margin.from_normal_score(g)

    @property
    def mean(self) -> Float[Array, "..."]:
        return jnp.asarray(self.loc + self.scale)

    @property
    def variance(self) -> Float[Array, "..."]:
        return 2 * jnp.square(self.scale) / self.df

    def covariance(self, h: Separation) -> Float[Array, "..."]:
        return self.variance * self.auxiliary_correlation(h) ** 2

    def tail_limit(self, h: Any) -> Float[Array, "..."]:
        return jnp.where((self.nugget > 0) | (self.latent.complement(h) > 0), 0.0, 1.0)

    def construct(self, draw: Latents) -> Float[Array, "..."]:
        return self.scale * draw.mean_square(self.df)

    def check_space(self, space: Space) -> None:
        if self.nugget_on != "all":
            raise InputError("ChiSquare has no base field to put a nugget on: leave nugget_on out.")
        self.latent.check_space(space)

    def starting_values(self, sample: Sample) -> list[dict[str, Any]]:
        """By the mean and the variance: from 0, and from where the skewness points."""
        scales = [
            np.abs(sample.mean),
            2 * sample.sd / np.clip(sample.skewness, 0.2, 4),
            6 * sample.sd,
        ]
        return [
            {"loc": sample.mean - scale, "scale": scale, "df": 2 * (scale / sample.sd) ** 2}
            for scale in scales
        ]

    @property
    def _margin(self) -> Gamma:
        """That of W."""
        return with_values(Gamma(), {"concentration": self.df / 2})
