"""The two-piece fields over the Gaussian, Tukey-h and t fields."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsk._core.parameters import Interval, Parameter, parameter
from jaxsk.geometry.lag import Separation
from jaxsk.models.families.gaussian import Gaussian
from jaxsk.models.families.skew_gaussian import MEAN_ABS, abs_covariance
from jaxsk.models.families.student_t import StudentT, inverse_root_mean, inverse_root_product_mean
from jaxsk.models.families.tukey_h import TAILS, TukeyH, tilt
from jaxsk.models.field import Field
from jaxsk.models.two_piece import TwoPiece
from jaxsk.special.elementary import log1p_nonnegative
from jaxsk.special.normal import bvn_logpdf


class TwoPieceGaussian(TwoPiece):
    """The two-piece Gaussian field, for skewness and local outliers (Bevilacqua et al., 2022).

    It is location + `scale`·|G|·K, for a standard Gaussian field G. K is 1 − `skew` with the chance
    (1 − `skew`)/2 and else −(1 + `skew`), by a threshold on another Gaussian field. A value on its
    location counts as above it.

    Args:
        latent: The correlation of the latent Gaussian fields, such as `Exponential()`.
        loc, beta: The location is `loc + covariates @ beta`.
        scale: Positive, in the units of the data: σ, never σ².
        nugget, nugget_on: The share of the latent variance, in [0, 1), that two observations never
            have in common, and which latent fields carry it. See `Field`.
        skew: In (−1, 1). A positive one leans **left**.

    Example:
        >>> round(float(sk.TwoPieceGaussian(sk.Exponential(), skew=0.5).mean), 3)
        -0.798
    """

    family: ClassVar[type[Field]] = Gaussian

    @property
    def abs_mean(self) -> Float[Array, "..."]:
        return jnp.asarray(MEAN_ABS)

    def abs_product_mean(self, h: Separation) -> Float[Array, "..."]:
        return _normal_abs_product_mean(self.base_gap(h))

    def folded_logpdf(
        self, u: Float[Array, "..."], v: Float[Array, "..."], h: Separation
    ) -> Float[Array, "..."]:
        inverse = 1 / self.scale
        return _folded_normal(u * inverse, v * inverse, self.base_gap(h)) + 2 * jnp.log(inverse)


class TwoPieceTukeyH(TwoPiece):
    """The two-piece Tukey-h field, for skew and heavy tails (Bevilacqua et al., 2022).

    It is location + |B|·K, for a `TukeyH` field B. K is 1 − `skew` with the chance (1 − `skew`)/2
    and else −(1 + `skew`), by a threshold on another Gaussian field. A value on its location counts
    as above it.

    Args:
        latent: The correlation of the latent Gaussian fields, such as `Exponential()`.
        loc, beta: The location is `loc + covariates @ beta`.
        scale: Positive, in the units of the data: σ, never σ².
        nugget, nugget_on: The share of the latent variance, in [0, 1), that two observations never
            have in common, and which latent fields carry it. See `Field`.
        skew: In (−1, 1). A positive one leans **left**.
        tail: Tukey's h, in [0, ½). The larger, the heavier the tails.

    Example:
        >>> list(sk.TwoPieceTukeyH(sk.Exponential(), skew=0.5, tail=0.2).params)
        ['loc', 'scale', 'nugget', 'skew', 'tail', 'lengthscale']
    """

    tail: Parameter = parameter(0.1, TAILS, null=0.0)

    family: ClassVar[type[Field]] = TukeyH

    @property
    def abs_mean(self) -> Float[Array, "..."]:
        return jnp.asarray(MEAN_ABS / (1 - self.tail))

    def abs_product_mean(self, h: Separation) -> Float[Array, "..."]:
        """The tails tilt (G₁, G₂) into a normal pair of correlation r/(1 − tail·(1 − r²))."""
        gap = self.base_gap(h)
        spread = 1 - self.tail * gap * (2 - gap)
        tilted_gap = gap * (1 - self.tail * (2 - gap)) / spread
        return spread * tilt(self.tail, 1 - gap) * _normal_abs_product_mean(tilted_gap)

    def folded_logpdf(
        self, u: Float[Array, "..."], v: Float[Array, "..."], h: Separation
    ) -> Float[Array, "..."]:
        g1, g2, log_jacobian = self.symmetric.pair_to_gaussian(u, v)
        return _folded_normal(g1, g2, self.base_gap(h)) + log_jacobian


class TwoPieceT(TwoPiece):
    """The two-piece t field, for skew, heavy tails and outliers (Bevilacqua et al., 2022).

    It is location + |B|·K, for a `StudentT` field B. K is 1 − `skew` with the chance (1 − `skew`)/2
    and else −(1 + `skew`), by a threshold on another Gaussian field. A value on its location counts
    as above it.

    Args:
        latent: The correlation of the latent Gaussian fields, such as `Exponential()`.
        loc, beta: The location is `loc + covariates @ beta`.
        scale: Positive, in the units of the data: σ, never σ².
        nugget, nugget_on: The share of the latent variance, in [0, 1), that two observations never
            have in common, and which latent fields carry it. See `Field`.
        skew: In (−1, 1). A positive one leans **left**.
        df: The degrees of freedom, above 2. The field exists for whole values, and its pair density
            for all.

    Example:
        >>> list(sk.TwoPieceT(sk.Exponential(), skew=0.5, df=5).params)
        ['loc', 'scale', 'nugget', 'skew', 'df', 'lengthscale']
    """

    df: Parameter = parameter(8.0, Interval(2.0), whole=True, null=math.inf)

    family: ClassVar[type[Field]] = StudentT

    @property
    def abs_mean(self) -> Float[Array, "..."]:
        return MEAN_ABS * inverse_root_mean(self.df)

    def abs_product_mean(self, h: Separation) -> Float[Array, "..."]:
        mixing = inverse_root_product_mean(self.df, self.auxiliary_correlation(h))
        return _normal_abs_product_mean(self.base_gap(h)) * mixing


def _folded_normal(
    x: Float[Array, "..."], y: Float[Array, "..."], gap: Float[Array, "..."]
) -> Float[Array, "..."]:
    """log(φ₂(x, y; r) + φ₂(x, −y; r)) for x, y ≥ 0, which is even in r = 1 − gap."""
    gap = jnp.where(gap > 1, 2 - gap, gap)
    ratio = jnp.exp(-2 * (1 - gap) * x * y * (1 / (gap * (2 - gap))))
    return bvn_logpdf(x, y, gap) + log1p_nonnegative(ratio)


def _normal_abs_product_mean(gap: Float[Array, "..."]) -> Float[Array, "..."]:
    return MEAN_ABS**2 + abs_covariance(gap)
