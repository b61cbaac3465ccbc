"""The skew-t field of Bevilacqua, Caamaño, Arellano-Valle and Morales-Oñate (2021)."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.parameters import Interval, Numbers, Parameter, parameter
from jaxsk.geometry.lag import Separation
from jaxsk.models.families.skew_gaussian import MEAN_ABS, abs_covariance, matched_moments
from jaxsk.models.families.student_t import inverse_root_mean, inverse_root_product_mean
from jaxsk.models.field import Field, too_heavy
from jaxsk.models.latent_form import LatentForm
from jaxsk.models.model import Latents, Sample
from jaxsk.special.inverse import invert_cdf
from jaxsk.special.skew_student import skew_student_cdf, skew_student_logpdf
from jaxsk.special.skew_student_pair import skew_student_pair_logpdf


class SkewT(Field):
    """The skew-t field, for skewness and heavy tails together (Bevilacqua et al., 2021).

    It is location + `scale`·(`skew`·|X| + √(1 − `skew`²)·Y)/√W, with X and Y as in `SkewGaussian`
    and W as in `StudentT`. Its pair density is a double integral, which makes this the slowest
    family to fit: `MomentMatched(SkewT(…))` is a fast approximation.

    Args:
        latent: The correlation of the latent Gaussian fields, such as `Exponential()`.
        loc, beta: The location is `loc + covariates @ beta`.
        scale: Positive, in the units of the data: σ, never σ².
        nugget, nugget_on: The share of the latent variance, in [0, 1), that two observations never
            have in common, and which latent fields carry it. See `Field`.
        skew: In (−1, 1). A positive one gives a longer right tail.
        df: The degrees of freedom, above 2. The field exists for whole values, and its pair density
            for all.

    Example:
        >>> list(sk.SkewT(sk.Exponential(), skew=0.8, df=5).params)
        ['loc', 'scale', 'nugget', 'skew', 'df', 'lengthscale']
    """

    skew: Parameter = parameter(0.0, Interval(-1.0, 1.0), null=0.0)
    df: Parameter = parameter(8.0, Interval(2.0), whole=True, null=math.inf)

    mirrored_by: ClassVar[tuple[str, ...]] = ("loc", "skew")

    def pair_logpdf(self, z1: Numbers, z2: Numbers, h: Separation) -> Float[Array, "..."]:
        x, y = self.standardize(z1) / self._weight, self.standardize(z2) / self._weight
        gaps = self.auxiliary_gap(h), self.base_gap(h)
        density = skew_student_pair_logpdf(x, y, self._slant, *gaps, self.df)
        return density - 2 * jnp.log(self.scale * self._weight)

    def logpdf(self, z: Numbers) -> Float[Array, "..."]:
        return skew_student_logpdf(self.standardize(z), self._slant, self.df) - jnp.log(self.scale)

    def cdf(self, z: Numbers) -> Float[Array, "..."]:
        return skew_student_cdf(self.standardize(z), self._slant, self.df)

    def quantile(self, p: Numbers) -> Float[Array, "..."]:
        return invert_cdf(self.cdf, self.logpdf, p, self.mean, self.scale)

    @property
    def mean(self) -> Float[Array, "..."]:
        return self.loc + self.scale * self._shift

    @property
    def variance(self) -> Float[Array, "..."]:
        return self.scale**2 * (self.df / (self.df - 2) - self._shift**2)

    def covariance(self, h: Separation) -> Float[Array, "..."]:
        skewed = self.skew**2 * (abs_covariance(self.auxiliary_gap(h)) + MEAN_ABS**2)
        product = skewed + self._weight**2 * self.base_correlation(h)
        mixing = inverse_root_product_mean(self.df, self.auxiliary_correlation(h))
        return self.scale**2 * (product * mixing - self._shift**2)

    def construct(self, draw: Latents) -> Float[Array, "..."]:
        skewed = self.skew * jnp.abs(draw.auxiliary()) + self._weight * draw.base()
        return self.scale * skewed / jnp.sqrt(draw.mean_square(self.df))

    @property
    def latent_form(self) -> LatentForm:
        return LatentForm(self.scale * self._weight, self._slant, self.df)

    def starting_values(self, sample: Sample) -> list[dict[str, Any]]:
        """A skew-Gaussian match with light tails, and heavy tails with either sign of skew.

        Heavy tails make the sample's skewness a poor guide to that sign.
        """
        light = matched_moments(sample)[0]
        scale = np.hypot(light["scale"], light["skew"])
        heavy = [
            {"loc": sample.median - 0.8 * skew * sample.robust_sd, "skew": skew}
            | {"scale": sample.robust_sd, "df": 5.0}
            for skew in (0.5, -0.5)
        ]
        return [light | {"scale": 0.95 * scale, "skew": light["skew"] / scale, "df": 15.0}, *heavy]

    def advice(self, on_bound: Mapping[str, str]) -> list[str]:
        if np.all(self._weight > 0.1):
            return too_heavy("df", on_bound, "lower")
        return [
            "skew is in effect on its bound, so the data are more skewed than this family can be: "
            "take logs, or try another family."
        ]

    @property
    def _weight(self) -> Float[Array, "..."]:
        """√(1 − skew²), the weight of Y."""
        return jnp.sqrt((1 - self.skew) * (1 + self.skew))

    @property
    def _slant(self) -> Float[Array, "..."]:
        return self.skew / self._weight

    @property
    def _shift(self) -> Float[Array, "..."]:
        """The mean at location 0 and scale 1."""
        return self.skew * MEAN_ABS * inverse_root_mean(self.df)
