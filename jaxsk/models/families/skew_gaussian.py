"""The skew-Gaussian field of Zhang and El-Shaarawi (2010)."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.parameters import Numbers, Parameter, parameter
from jaxsk.geometry.lag import Separation
from jaxsk.models.field import Field
from jaxsk.models.latent_form import LatentForm
from jaxsk.models.model import Latents, Sample
from jaxsk.special.inverse import invert_cdf
from jaxsk.special.skew_normal import skew_normal_cdf, skew_normal_logpdf, skew_normal_pair_logpdf

MEAN_ABS = math.sqrt(2 / math.pi)  # E|X|


class SkewGaussian(Field):
    """The skew-Gaussian field, for moderate skewness with light tails.

    It is location + `skew`·|X| + `scale`·Y, for independent standard Gaussian fields X and Y. Its
    skewness stays within ±0.995.

    Args:
        latent: The correlation of the latent Gaussian fields, such as `Exponential()`.
        loc, beta: The location is `loc + covariates @ beta`.
        scale: Positive, in the units of the data: σ, never σ².
        nugget, nugget_on: The share of the latent variance, in [0, 1), that two observations never
            have in common, and which latent fields carry it. See `Field`.
        skew: In the units of the data. A positive one gives a long right tail.

    Example:
        >>> round(float(sk.SkewGaussian(sk.Exponential(), skew=2.0).mean), 3)
        1.596
    """

    skew: Parameter = parameter(0.0, units="value", null=0.0, singular=True)

    mirrored_by: ClassVar[tuple[str, ...]] = ("loc", "skew")

    def pair_logpdf(self, z1: Numbers, z2: Numbers, h: Separation) -> Float[Array, "..."]:
        x, y, alpha = self.standardize(z1), self.standardize(z2), self.skew / self.scale
        gaps = self.auxiliary_gap(h), self.base_gap(h)
        return skew_normal_pair_logpdf(x, y, alpha, alpha, *gaps) - 2 * jnp.log(self.scale)

    def logpdf(self, z: Numbers) -> Float[Array, "..."]:
        return skew_normal_logpdf(self.standardize(z), self.skew / self.scale) - jnp.log(self.scale)

    def cdf(self, z: Numbers) -> Float[Array, "..."]:
        return skew_normal_cdf(self.standardize(z), self.skew / self.scale)

    def quantile(self, p: Numbers) -> Float[Array, "..."]:
        return invert_cdf(self.cdf, self.logpdf, p, self.mean, jnp.sqrt(self.variance))

    @property
    def mean(self) -> Float[Array, "..."]:
        return jnp.asarray(self.loc + self.skew * MEAN_ABS)

    @property
    def variance(self) -> Float[Array, "..."]:
        return jnp.asarray(self.scale**2 + self.skew**2 * (1 - MEAN_ABS**2))

    def covariance(self, h: Separation) -> Float[Array, "..."]:
        skewed = self.skew**2 * abs_covariance(self.auxiliary_gap(h))
        return skewed + self.scale**2 * self.base_correlation(h)

    def construct(self, draw: Latents) -> Float[Array, "..."]:
        return self.skew * jnp.abs(draw.auxiliary()) + self.scale * draw.base()

    @property
    def latent_form(self) -> LatentForm:
        return LatentForm(self.scale, self.skew / self.scale)

    def starting_values(self, sample: Sample) -> list[dict[str, Any]]:
        return matched_moments(sample)

    def advice(self, on_bound: Mapping[str, str]) -> list[str]:
        return too_skewed(self.scale, self.skew)


def abs_covariance(gap: Float[Array, "..."]) -> Float[Array, "..."]:
    """Cov(|X₁|, |X₂|) = (2/π)·(√(1 − ρ²) + ρ·arcsin ρ − 1), for ρ = 1 − gap."""
    rho, root = 1 - gap, jnp.sqrt(gap * (2 - gap))
    return MEAN_ABS**2 * (rho * jnp.arctan2(rho, root) - rho * rho / (1 + root))


def matched_moments(sample: Sample) -> list[dict[str, Any]]:
    """Parameters with the sample's mean, variance and skewness, or as near as is sensible.

    `skew` = 0 is always a stationary point of the likelihood, so a fit must not start near it.
    """
    sign = np.where(sample.skewness < 0, -1.0, 1.0)
    guesses = []
    for most in (0.6, 0.95):
        shift = sign * np.cbrt(np.clip(np.abs(sample.skewness), 0.05, most) / (2 - math.pi / 2))
        scale = np.sqrt(1 - shift**2 * (math.pi / 2 - 1))
        loc, skew = sample.mean - sample.sd * shift, sample.sd * shift / MEAN_ABS
        guesses.append({"loc": loc, "scale": sample.sd * scale, "skew": skew})
    return guesses


def too_skewed(scale: Parameter, skew: Parameter) -> list[str]:
    """Below a tenth of the skew, `scale` leaves the skewness within 4% of the family's limit."""
    if np.all(scale > 0.1 * np.abs(skew)):
        return []
    return [
        "scale is in effect on its bound of 0, so the data are more skewed than this family can "
        "be: take logs, or try another family."
    ]
