"""The Tukey g-and-h field of Xu and Genton (2017)."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsk._core.parameters import Interval, Parameter, parameter
from jaxsk.geometry.lag import Separation
from jaxsk.models.families.tukey_h import TAILS
from jaxsk.models.field import too_heavy
from jaxsk.models.model import Sample
from jaxsk.models.transformed import TransformedGaussian
from jaxsk.special.elementary import Batch, as_floats, is_double, log, log1p, polynomial
from jaxsk.special.lambertw import lambertw_nonnegative

_SMALL = 0.25  # below this, (eˣ − 1)/x comes from its series


class TukeyGH(TransformedGaussian):
    """Tukey's g-and-h field, for any skewness with heavy tails (Xu and Genton, 2017).

    It is location + `scale`·(exp(`skew`·G) − 1)/`skew`·exp(`tail`·G²/2), for a standard Gaussian
    field G. The location is the median. With no `skew` this is `TukeyH`. With no `tail` it is
    log-Gaussian, and ends at location − `scale`/`skew`. Beyond that end the log density is finite
    but hugely negative, so that its gradient leads a fit back.

    Args:
        latent: The correlation of the latent Gaussian fields, such as `Exponential()`.
        loc, beta: The location is `loc + covariates @ beta`.
        scale: Positive, in the units of the data: σ, never σ².
        nugget, nugget_on: The share of the latent variance, in [0, 1), that two observations never
            have in common, and which latent fields carry it. See `Field`.
        skew: Tukey's g, in (−5, 5). A positive one gives a longer right tail.
        tail: Tukey's h, in [0, ½). The larger, the heavier the tails.

    Example:
        >>> list(sk.TukeyGH(sk.Exponential(), skew=0.5, tail=0.1).params)
        ['loc', 'scale', 'nugget', 'skew', 'tail', 'lengthscale']
    """

    skew: Parameter = parameter(0.0, Interval(-5.0, 5.0), null=0.0)
    tail: Parameter = parameter(0.1, TAILS, null=0.0)

    def transform(self, g: Float[Any, "..."]) -> Batch:
        stretched = g * _expm1_ratio(self.skew * g) * jnp.exp(self.tail * g * g / 2)
        ends = (self.tail == 0) & (self.skew * g == -jnp.inf)
        return jnp.where(ends, -1 / jnp.where(ends, self.skew, 1.0), stretched)

    def inverse(self, t: Float[Any, "..."]) -> Batch:
        return _inverse(*self._arguments(t))

    def log_slope(self, g: Float[Any, "..."]) -> Batch:
        exponent, factor, _ = _slope(*self._arguments(g))
        return exponent + log(factor)

    @property
    def mean(self) -> Batch:
        spread = 1 / (1 - self.tail)
        ratio = _expm1_ratio(jnp.asarray(self.skew**2 * spread / 2))
        return self.loc + self.scale * self.skew / 2 * spread**1.5 * ratio

    @property
    def variance(self) -> Batch:
        return self._covariance(1.0)

    def covariance(self, h: Separation) -> Batch:
        return self._covariance(self.base_correlation(h))

    def starting_values(self, sample: Sample) -> list[dict[str, Any]]:
        # The mean lies about scale·sinh(skew)/2 above the median, if the tail is light.
        skew = np.clip(np.arcsinh(2 * (sample.mean - sample.median) / sample.robust_sd), -2, 2)
        centre = {"loc": sample.median, "scale": 0.9 * sample.robust_sd}
        shapes = (skew, 0.15), (skew, 0.03), (skew / 3, 0.35)
        return [centre | {"skew": skew, "tail": tail} for skew, tail in shapes]

    def advice(self, on_bound: Mapping[str, str]) -> list[str]:
        return too_heavy("tail", on_bound, "upper")

    def _covariance(self, r: Any) -> Batch:
        return self.scale**2 * (self._product_mean(r) - self._product_mean(0.0))

    def _product_mean(self, r: Any) -> Batch:
        """E[T₁T₂] = (exp(s²(a + b)) − 2·exp(s²a/2) + 1)/(s²√d), regrouped to be smooth at s = 0.

        The tails tilt (G₁, G₂) into a normal pair with variances a and covariance b.
        """
        r, s, h = as_floats(r, self.skew, self.tail)
        d = (1 - h * (1 + r)) * (1 - h * (1 - r))
        a, b = (1 - h * (1 - r * r)) / d, r / d
        even = (s * a / 2 * _expm1_ratio(s * s * a / 2)) ** 2
        return (even + jnp.exp(s * s * a) * b * _expm1_ratio(s * s * b)) / jnp.sqrt(d)

    def _arguments(self, x: Float[Any, "..."]) -> tuple[Batch, ...]:
        """The tail is kept above 0, by less than the rounding of the support's end can show."""
        x, skew, tail = as_floats(x, self.skew, self.tail)
        return x, skew, tail + (1e-20 if is_double(x) else 1e-10)


def _split_ratio(x: Batch) -> tuple[Batch, Batch]:
    """a and m with (eˣ − 1)/x = m·eᵃ, neither of which overflows."""
    small = jnp.abs(x) < _SMALL
    series = polynomial(jnp.where(small, x, 0), [1 / math.factorial(n + 1) for n in range(13)])
    size = jnp.where(small, 1, jnp.abs(x))
    return jnp.where(x >= _SMALL, x, 0), jnp.where(small, series, (1 - jnp.exp(-size)) * (1 / size))


def _expm1_ratio(x: Batch) -> Batch:
    exponent, m = _split_ratio(x)
    return m * jnp.exp(exponent)


def _slope(g: Batch, s: Batch, h: Batch) -> tuple[Batch, Batch, Batch]:
    """a, f and m with T′(g) = f·eᵃ and T(g) = g·m·eᵃ."""
    (exponent, m), w = _split_ratio(s * g), h * g * g
    return exponent + w / 2, jnp.exp(s * g - exponent) + w * m, m


@jax.custom_jvp
@jax.jit
def _inverse(t: Batch, s: Batch, h: Batch) -> Batch:
    """Newton's method for log(T(g)/t) = 0, in the logarithm of q = g/t."""
    t = jnp.broadcast_to(t, jnp.broadcast_shapes(t.shape, s.shape, h.shape))
    c = log(jnp.abs(s * t))

    def step(_: Array, q: Batch) -> Batch:
        x = s * t * q
        exponent, factor, m = _slope(t * q, s, h)
        # T is nearly flat near the end of the support. There only this form keeps the small terms.
        far = log1p(-jnp.exp(-jnp.abs(x))) - c
        miss = exponent + jnp.where(jnp.abs(x) > 1, far, log(q * m))
        return q * jnp.exp(-jnp.clip(miss * m / factor, -1, 1))

    return t * lax.fori_loop(0, 5 if is_double(t) else 4, step, _first_ratio(t, s, h, c))


def _first_ratio(t: Batch, s: Batch, h: Batch, c: Batch) -> Batch:
    """A guess at g/t from the two cases that have closed forms: no tail, and no skew."""
    x, size = s * t, jnp.maximum(jnp.abs(t), 1e-30)
    no_tail = jnp.where(jnp.abs(x) < 1e-6, 1, log1p(x) / x)
    # On the short side, the tail takes over at about this |g|.
    width = jnp.sqrt(2 / h)
    turn = width * jnp.exp(-lambertw_nonnegative(jnp.abs(s) * width / 2))
    beyond = jnp.maximum(turn, width * jnp.sqrt(jnp.maximum(c, 0)))
    short = jnp.where(x > -1, jnp.minimum(no_tail, turn / size), beyond / size)
    # Hold the skew's factor at that guess, and invert the tail's.
    gain = 1 / _split_ratio(jnp.minimum(x, 0) * short)[1]
    root = jnp.sqrt(h) * size * gain
    limit = jnp.finfo(t.dtype).max ** 0.49  # past it, W(root²) goes on as 2·log(root)
    w = lambertw_nonnegative(jnp.minimum(root, limit) ** 2) + 2 * log(jnp.maximum(root / limit, 1))
    no_skew = jnp.where(w < 1, gain * jnp.exp(-w / 2), jnp.sqrt(w / h) / size)
    return jnp.where(x > 0, jnp.minimum(no_tail, no_skew), no_skew)


@_inverse.defjvp
def _(primals: tuple[Batch, ...], tangents: tuple[Batch, ...]) -> tuple[Batch, Batch]:
    """dg = (dt − T·∂log T)/T′, where ∂ holds g still."""
    (t, s, h), (dt, ds, dh) = primals, tangents
    g = _inverse(t, s, h)
    exponent, factor, m = _slope(g, s, h)
    _, (by_exponent, by_m) = jax.jvp(_split_ratio, (s * g,), (jnp.ones_like(g),))
    by_skew, by_tail = g * g * (m * by_exponent + by_m), g * m * g * g / 2
    return g, (dt * jnp.exp(-exponent) - ds * by_skew - dh * by_tail) * (1 / factor)
