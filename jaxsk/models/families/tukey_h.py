"""The Tukey-h field of Xu and Genton (2017)."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.parameters import Interval, Numbers, Parameter, parameter
from jaxsk.geometry.lag import Separation
from jaxsk.models.field import too_heavy
from jaxsk.models.model import Sample
from jaxsk.models.transformed import TransformedGaussian
from jaxsk.special.elementary import log, log1p
from jaxsk.special.lambertw import lambertw_nonnegative
from jaxsk.special.normal import bvn_logpdf

TAILS = Interval(0.0, 0.5, closed="lower")  # those that leave a finite variance


class TukeyH(TransformedGaussian):
    """Tukey's h field, for symmetric heavy tails at little cost (Xu and Genton, 2017).

    It is location + `scale`·G·exp(`tail`·G²/2), for a standard Gaussian field G, and has moments of
    the orders below 1/`tail`.

    Args:
        latent: The correlation of the latent Gaussian fields, such as `Exponential()`.
        loc, beta: The location is `loc + covariates @ beta`.
        scale: Positive, in the units of the data: σ, never σ².
        nugget, nugget_on: The share of the latent variance, in [0, 1), that two observations never
            have in common, and which latent fields carry it. See `Field`.
        tail: Tukey's h, in [0, ½). The larger, the heavier the tails.

    Example:
        >>> round(float(sk.TukeyH(sk.Exponential(), tail=0.25).variance), 3)
        2.828
    """

    tail: Parameter = parameter(0.1, TAILS, null=0.0)

    def transform(self, g: Float[Any, "..."]) -> Float[Array, "..."]:
        return g * jnp.exp(self.tail * g * g / 2)

    def inverse(self, t: Float[Any, "..."]) -> Float[Array, "..."]:
        return self._inverse(t)[0]

    def log_slope(self, g: Float[Any, "..."]) -> Float[Array, "..."]:
        w = self.tail * g * g
        return w / 2 + log1p(w)

    def pair_logpdf(self, z1: Numbers, z2: Numbers, h: Separation) -> Float[Array, "..."]:
        g1, g2, log_jacobian = self.pair_to_gaussian(z1, z2)
        return bvn_logpdf(g1, g2, self.base_gap(h)) + log_jacobian

    def pair_to_gaussian(self, z1: Numbers, z2: Numbers) -> tuple[Float[Array, "..."], ...]:
        """G at two values, and log of the product of its slopes dG/dz, from one logarithm."""
        (g1, w1), (g2, w2) = (self._inverse(self.standardize(z)) for z in (z1, z2))
        return g1, g2, -(w1 + w2) / 2 - log((1 + w1) * (1 + w2)) - 2 * jnp.log(self.scale)

    @property
    def mean(self) -> Float[Array, "..."]:
        return jnp.asarray(self.loc)

    @property
    def variance(self) -> Float[Array, "..."]:
        return jnp.square(self.scale) * (1 - 2 * self.tail) ** -1.5

    def covariance(self, h: Separation) -> Float[Array, "..."]:
        r = self.base_correlation(h)
        return self.scale**2 * r * tilt(self.tail, r)

    def starting_values(self, sample: Sample) -> list[dict[str, Any]]:
        # The excess kurtosis is about 12·tail for a light tail, and infinite from ¼.
        tail = 0.25 / (1 + 3 / np.clip(sample.kurtosis, 0.1, None))
        return [
            {"loc": sample.mean, "scale": sample.sd * (1 - 2 * tail) ** 0.75, "tail": tail},
            {"loc": sample.median, "scale": 0.94 * sample.robust_sd, "tail": 0.25},
        ]

    def advice(self, on_bound: Mapping[str, str]) -> list[str]:
        return too_heavy("tail", on_bound, "upper")

    def _inverse(self, t: Float[Array, "..."]) -> tuple[Float[Array, "..."], ...]:
        """G = t·exp(−w/2) at the standardised value t, and w = W(tail·t²) = tail·G²."""
        finite = jnp.where(jnp.isinf(t), 0.0, t)
        w = lambertw_nonnegative(self.tail * finite * finite)
        return t * jnp.exp(-w / 2), w


def tilt(tail: Parameter, r: Float[Array, "..."]) -> Float[Array, "..."]:
    """((1 − tail)² − tail²·r²)^(−3/2), by which the tails enlarge E[G₁G₂] = r."""
    det = (1 - tail * (1 + r)) * (1 - tail * (1 - r))
    return 1 / (det * jnp.sqrt(det))
