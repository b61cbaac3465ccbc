"""The t field of Bevilacqua, Caamaño, Arellano-Valle and Morales-Oñate (2021)."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.parameters import Interval, Numbers, Parameter, parameter
from jaxsk.geometry.lag import Separation
from jaxsk.models.field import Field, too_heavy
from jaxsk.models.latent_form import LatentForm
from jaxsk.models.model import Latents, Sample
from jaxsk.special.hypergeometric import hyp2f1
from jaxsk.special.student import log_gamma_ratio, student_cdf, student_logpdf, student_quantile
from jaxsk.special.student_pair import student_pair_logpdf


class StudentT(Field):
    """The t field, for heavy tails whose outliers come in patches (Bevilacqua et al., 2021).

    It is location + `scale`·G/√W, where G is a standard Gaussian field and W the mean of the
    squares of `df` more. The value at a site has Student's t distribution.

    Args:
        latent: The correlation of the latent Gaussian fields, such as `Exponential()`.
        loc, beta: The location is `loc + covariates @ beta`.
        scale: Positive, in the units of the data: σ, never σ².
        nugget, nugget_on: The share of the latent variance, in [0, 1), that two observations never
            have in common, and which latent fields carry it. See `Field`.
        df: The degrees of freedom, above 2. The field exists for whole values, and its pair density
            for all.

    Example:
        >>> round(float(sk.StudentT(sk.Exponential(), scale=3.0, df=4).variance), 3)
        18.0
    """

    df: Parameter = parameter(8.0, Interval(2.0), whole=True, null=math.inf)

    mirrored_by: ClassVar[tuple[str, ...]] = ("loc",)

    def pair_logpdf(self, z1: Numbers, z2: Numbers, h: Separation) -> Float[Array, "..."]:
        x, y = self.standardize(z1), self.standardize(z2)
        gap, gap_w = self.base_gap(h), None if self.nugget_on == "all" else self.auxiliary_gap(h)
        return student_pair_logpdf(x, y, gap, self.df, gap_w) - 2 * jnp.log(self.scale)

    def logpdf(self, z: Numbers) -> Float[Array, "..."]:
        return student_logpdf(self.standardize(z), self.df) - jnp.log(self.scale)

    def cdf(self, z: Numbers) -> Float[Array, "..."]:
        return student_cdf(self.standardize(z), self.df)

    def quantile(self, p: Numbers) -> Float[Array, "..."]:
        return self.loc + self.scale * student_quantile(p, self.df)

    @property
    def mean(self) -> Float[Array, "..."]:
        return jnp.asarray(self.loc)

    @property
    def variance(self) -> Float[Array, "..."]:
        return jnp.square(self.scale) * self.df / (self.df - 2)

    def covariance(self, h: Separation) -> Float[Array, "..."]:
        mixing = inverse_root_product_mean(self.df, self.auxiliary_correlation(h))
        return self.scale**2 * self.base_correlation(h) * mixing

    def construct(self, draw: Latents) -> Float[Array, "..."]:
        return self.scale * draw.base() / jnp.sqrt(draw.mean_square(self.df))

    @property
    def latent_form(self) -> LatentForm:
        return LatentForm(self.scale, df=self.df)

    def starting_values(self, sample: Sample) -> list[dict[str, Any]]:
        df = 4 + 6 / np.clip(sample.kurtosis, 0.2, None)
        return [
            {"loc": sample.mean, "scale": sample.sd * np.sqrt(1 - 2 / df), "df": df},
            {"loc": sample.median, "scale": 0.9 * sample.robust_sd, "df": 4.0},
        ]

    def advice(self, on_bound: Mapping[str, str]) -> list[str]:
        return too_heavy("df", on_bound, "lower")


def inverse_root_mean(df: Parameter) -> Float[Array, "..."]:
    """E[1/√W] = √(ν/2)·Γ((ν − 1)/2) / Γ(ν/2)."""
    return jnp.sqrt(df / (df - 1)) * jnp.exp(-log_gamma_ratio((df - 1) / 2))


def inverse_root_product_mean(df: Parameter, r: Float[Array, "..."]) -> Float[Array, "..."]:
    """E[1/√(W₁W₂)] = E[1/√W]²·₂F₁(½, ½; ν/2; r²), for fields in W with correlation r."""
    same = r * r >= 1  # where the slope of ₂F₁ may be infinite, and the mean is E[1/W]
    series = hyp2f1(0.5, 0.5, df / 2, jnp.where(same, 0.0, r * r))
    return jnp.where(same, 1 / (1 - 2 / df), inverse_root_mean(df) ** 2 * series)
