"""The two-piece construction of Bevilacqua, Caamaño-Carrillo et al. (2022)."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsk._core.modules import with_values
from jaxsk._core.parameters import Interval, Numbers, Parameter, parameter
from jaxsk.geometry.lag import Separation
from jaxsk.models.field import Field
from jaxsk.models.latent_form import LatentForm, Sides
from jaxsk.models.model import Latents, Sample
from jaxsk.special.elementary import log, log_add
from jaxsk.special.owen import central_quantile, owen_part


class TwoPiece(Field):
    """The base of two-piece families: location + |B|·K, for a symmetric field B and signs K.

    K is 1 − `skew` with chance (1 − `skew`)/2, and else −(1 + `skew`), by thresholding a Gaussian
    field X. So a positive `skew` leans **left**. Where K changes sign between near sites, the field
    has spatial outliers. The pair density jumps where a value crosses its location, and a value
    on its location counts as above it.

    A subclass names the `family` of B, declares that family's own parameters, and gives two
    moments of |B|.
    """

    skew: Parameter = parameter(0.0, Interval(-1.0, 1.0), null=0.0, note="positive leans left")

    family: ClassVar[type[Field]]
    jumps_at_location: ClassVar[bool] = True
    mirrored_by: ClassVar[tuple[str, ...]] = ("loc", "skew")

    @property
    @abc.abstractmethod
    def abs_mean(self) -> Float[Array, "..."]:
        """E|B| / `scale`."""

    @abc.abstractmethod
    def abs_product_mean(self, h: Separation) -> Float[Array, "..."]:
        """E|B₁B₂| / `scale`², for two different observations at distance `h`."""

    @property
    def symmetric(self) -> Any:
        """B, which has this field's scale, nugget and correlation, and is centred on 0."""
        field = self.family(self.latent, nugget_on=self.nugget_on)
        return with_values(field, self.params | {"loc": 0.0, "beta": None})

    def pair_logpdf(self, z1: Numbers, z2: Numbers, h: Separation) -> Float[Array, "..."]:
        """P(K₁, K₂)/|K₁K₂| · 2·(f(u, v) + f(u, −v)), with f the density of B at u, v = |B|."""
        (above1, u), (above2, v) = self._fold(z1), self._fold(z2)
        return self.folded_logpdf(u, v, h) + self._log_sides(above1, above2, h)

    def blurred_pair_logpdf(
        self, z1: Numbers, z2: Numbers, h: Separation, blur: Float[Array, ""]
    ) -> Float[Array, "..."]:
        """`pair_logpdf` with its jumps spread over about `blur`, so that gradients see them.

        The blur reaches equally far to both sides, and shrinks with the narrower of them. Otherwise
        many values would borrow the high density of a side that is vanishing.
        """
        (above1, u), (above2, v) = self._fold(z1), self._fold(z2)

        reach = jnp.where(blur > 0, blur, 1.0) * (1 - self.skew**2)

        def share_above(above: Array, z: Numbers) -> Array:
            return jnp.where(blur > 0, jax.nn.sigmoid((z - self.loc) / reach), above)

        p, q = share_above(above1, z1), share_above(above2, z2)
        shares = {
            (True, True): p * q,
            (False, False): (1 - p) * (1 - q),
            (True, False): p + q - 2 * p * q,
        }
        sides = (
            share * self._log_sides(jnp.asarray(one), jnp.asarray(two), h)
            for (one, two), share in shares.items()
        )
        return sum(sides, self.folded_logpdf(u, v, h))

    def folded_logpdf(
        self, u: Float[Array, "..."], v: Float[Array, "..."], h: Separation
    ) -> Float[Array, "..."]:
        """log(f(u, v) + f(u, −v)) for u, v ≥ 0. A subclass may know a faster form."""
        base = self.symmetric
        return log_add(base.pair_logpdf(u, v, h), base.pair_logpdf(u, -v, h))

    def logpdf(self, z: Numbers) -> Float[Array, "..."]:
        return self.symmetric.logpdf(self._fold(z)[1])

    def cdf(self, z: Numbers) -> Float[Array, "..."]:
        above, size = self._fold(z)
        beyond = self._width(above) * self.symmetric.cdf(-size)
        return jnp.where(above, 1 - beyond, beyond)

    def quantile(self, p: Numbers) -> Float[Array, "..."]:
        p = jnp.asarray(p)
        above = p >= (1 + self.skew) / 2
        size = -self.symmetric.quantile(jnp.where(above, 1 - p, p) / self._width(above))
        return self.loc + size * self._factor(above)

    @property
    def mean(self) -> Float[Array, "..."]:
        return self.loc - 2 * self.skew * self.scale * self.abs_mean

    @property
    def variance(self) -> Float[Array, "..."]:
        shift = 2 * self.skew * self.scale * self.abs_mean
        return (1 + 3 * self.skew**2) * self.symmetric.variance - shift**2

    def covariance(self, h: Separation) -> Float[Array, "..."]:
        """Cov(K₁, K₂)·E|B₁B₂| + E[K]²·Cov(|B₁|, |B₂|)."""
        signs = 4 * owen_part(self._threshold, self.auxiliary_gap(h), False)
        sizes = self.abs_product_mean(h)
        return self.scale**2 * (signs * sizes + 4 * self.skew**2 * (sizes - self.abs_mean**2))

    def construct(self, draw: Latents) -> Float[Array, "..."]:
        size = jnp.abs(self.symmetric.construct(draw))
        return size * self._factor(draw.auxiliary() < self._threshold)

    @property
    def latent_form(self) -> LatentForm:
        above, below = 1 - self.skew, -1 - self.skew
        return LatentForm(sides=Sides(self.symmetric, self._threshold, above, below))

    def starting_values(self, sample: Sample) -> list[dict[str, Any]]:
        """B's own guesses: as they are, and with about the sample's skewness, mean and variance."""
        guesses = self.symmetric.starting_values(sample)
        skew = np.clip(-sample.skewness / 1.5, -0.7, 0.7)
        leaning = {"skew": skew, "loc": sample.mean + 1.5 * skew * sample.sd}
        return [guess | lean for guess in guesses for lean in (leaning, {"skew": 0.0})]

    def advice(self, on_bound: Mapping[str, str]) -> list[str]:
        return self.symmetric.advice(on_bound)

    @property
    def _threshold(self) -> Float[Array, "..."]:
        """Φ⁻¹((1 − skew)/2)."""
        return -central_quantile(self.skew)

    def _factor(self, above: Bool[Array, "..."]) -> Float[Array, "..."]:
        """K."""
        return jnp.where(above, 1.0, -1.0) - self.skew

    def _width(self, above: Bool[Array, "..."]) -> Float[Array, "..."]:
        """|K|, which is also twice the chance of that side."""
        return jnp.abs(self._factor(above))

    def _log_sides(
        self, above1: Bool[Array, "..."], above2: Bool[Array, "..."], h: Separation
    ) -> Float[Array, "..."]:
        """log(2·P(K₁, K₂)/|K₁K₂|)."""
        opposite = above1 != above2
        # Independent signs would have chance |K₁K₂|/4.
        widths = self._width(above1) * self._width(above2)
        part = owen_part(self._threshold, self.auxiliary_gap(h), opposite) * (2 / widths)
        # Only a strongly negative correlation can leave equal signs a chance that rounds to 0.
        equal = jnp.maximum(0.5 + part, jnp.finfo(part.dtype).eps)
        return log(jnp.where(opposite, part, equal))

    def _fold(self, z: Numbers) -> tuple[Bool[Array, "..."], Float[Array, "..."]]:
        """Whether a value is above its location, and its |B|."""
        residual = jnp.asarray(z) - self.loc
        above = residual >= 0
        return above, residual * jnp.where(above, 1 / (1 - self.skew), -1 / (1 + self.skew))
