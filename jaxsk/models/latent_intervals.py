"""Observations as points or intervals of a latent field, and the density of a pair of them.

A value z is the interval from Φ⁻¹F(z⁻) to Φ⁻¹F(z) of a Gaussian field. That is a point, unless z is
a count, an exact zero or a limit. The log density of a pair is that of its latent values, plus a
term for each observation alone.
"""

import enum
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxsk.geometry.lag import Separation
from jaxsk.special.bivariate_normal import log_wedge_chance
from jaxsk.special.elementary import Batch, is_double
from jaxsk.special.normal import far_score, normal_log_interval
from jaxsk.special.rectangle import log_edge_density, log_rectangle_chance


class SiteMargin(Protocol):
    """The distributions of the values at some sites."""

    @property
    def is_discrete(self) -> bool: ...

    @property
    def has_zeros(self) -> bool: ...

    def logpdf(self, z: Any) -> Batch: ...

    def normal_score(self, z: Any) -> Batch: ...

    def from_normal_score(self, g: Any) -> Batch: ...


class LatentInterval(NamedTuple):
    """An observation in the latent field.

    Attributes:
        low, high: Its ends, which are equal for a point. An infinite one is ±`far_score`.
        log_density: The log density or chance of the observation.
        log_latent: That of the point or interval, under the latent field.
    """

    low: Float[Any, "..."]
    high: Float[Any, "..."]
    log_density: Float[Any, "..."]
    log_latent: Float[Any, "..."]

    @property
    def log_jacobian(self) -> Batch:
        """What the observation adds to a latent log density. For an interval it is nearly 0."""
        return self.log_density - self.log_latent


class PairKind(enum.Enum):
    """What is known of the two observations of a pair, which decides the formula."""

    POINTS = "two points"
    MIXED = "a point, and then an interval"
    HALF_LINES = "two intervals that are each open at one end"
    INTERVALS = "two intervals"
    ANY = "points or intervals, in any order"


def is_interval(margin: SiteMargin, z: Any, censored: Any) -> Any:
    """Which observations are intervals of the latent field."""
    return (censored != 0) | ((z == 0) & margin.has_zeros) | margin.is_discrete


def to_latent(margin: SiteMargin, field: Any, z: Batch, censored: Any) -> LatentInterval:
    """Observations in a standard `field`. Only a Gaussian one can have intervals.

    `censored` holds −1, 0 or +1 for each, or is `None` if none is.
    """
    exact = margin.logpdf(z)
    z = jnp.broadcast_to(z, exact.shape)
    scores = margin.normal_score(jnp.stack([z - 1, z]) if margin.is_discrete else z[None])
    low, high = scores[0], scores[-1]
    far = far_score(high)
    point = field.from_normal_score(jnp.where(jnp.isinf(high), 0.0, high))
    log_point = field.logpdf(point)
    if not field.is_gaussian or (censored is None and not (margin.is_discrete or margin.has_zeros)):
        return LatentInterval(point, point, exact, log_point)

    censored = jnp.zeros(z.shape, jnp.int8) if censored is None else censored
    low = jnp.where((censored < 0) | ((z == 0) & margin.has_zeros), -far, jnp.clip(low, -far, far))
    high = jnp.where(censored > 0, far, jnp.clip(high, -far, far))
    is_wide, is_empty = is_interval(margin, z, censored), (high == -far) | (low == far)
    low, high = _widened(*(jnp.where(is_wide & ~is_empty, end, 0.0) for end in (low, high)))
    log_interval = normal_log_interval(low, high)
    log_limit = jnp.where(is_empty, -jnp.inf, log_interval)
    return LatentInterval(
        jnp.where(is_wide, low, point),
        jnp.where(is_wide, high, point),
        jnp.where(censored == 0, exact, log_limit),
        jnp.where(is_wide, log_interval, log_point),
    )


def _widened(low: Batch, high: Batch) -> tuple[Batch, Batch]:
    """An interval that is wide enough for the slopes in its two ends not to cancel.

    Its own chance stands in `log_density`, and it shows its neighbours little but its middle.
    """
    middle = (low + high) / 2
    rounding = 16 * jnp.finfo(low.dtype).eps * jnp.abs(lax.stop_gradient(middle))
    least = jnp.maximum(1e-5 if is_double(low) else 1e-2, rounding)
    is_narrow = high - low < least
    low = jnp.where(is_narrow, middle - least / 2, low)
    high = jnp.where(is_narrow, middle + least / 2, high)
    return low, high


def latent_pair_logpdf(
    kind: PairKind, field: Any, ends: tuple[Batch, Batch, Batch, Batch], h: Separation
) -> Batch:
    """The log density or chance of two latent observations, given their low and high `ends`."""
    low1, high1, low2, high2 = ends
    if kind is PairKind.POINTS:
        return field.pair_logpdf(low1, low2, h)
    if kind is PairKind.ANY:
        return _of_any_kind(field, ends, h)
    gap = field.base_gap(h)
    r, s = 1 - gap, jnp.sqrt(gap * (2 - gap))
    if kind is PairKind.MIXED:
        return log_edge_density(low1, low2, high2, r, s)
    if kind is PairKind.INTERVALS:
        return log_rectangle_chance(low1, high1, low2, high2, r, s)
    below1, below2 = low1 + high1 < 0, low2 + high2 < 0
    corner = jnp.where(below1, high1, -low1), jnp.where(below2, high2, -low2)
    return log_wedge_chance(*corner, jnp.where(below1 == below2, r, -r), s)


def _of_any_kind(field: Any, ends: tuple[Batch, Batch, Batch, Batch], h: Separation) -> Batch:
    low1, high1, low2, high2 = ends
    is_point1, is_point2 = low1 == high1, low2 == high2
    # Each formula gets harmless stand-ins where it is not the one that counts.
    x, y = jnp.where(is_point1, low1, 0.0), jnp.where(is_point2, low2, 0.0)
    one = jnp.where(is_point1, -1.0, low1), jnp.where(is_point1, 1.0, high1)
    two = jnp.where(is_point2, -1.0, low2), jnp.where(is_point2, 1.0, high2)
    low, high = (jnp.where(is_point1, b, a) for a, b in zip(one, two, strict=True))
    points = latent_pair_logpdf(PairKind.POINTS, field, (x, x, y, y), h)
    point = jnp.where(is_point1, x, y)
    mixed = latent_pair_logpdf(PairKind.MIXED, field, (point, point, low, high), h)
    intervals = latent_pair_logpdf(PairKind.INTERVALS, field, (*one, *two), h)
    return jnp.where(
        is_point1 & is_point2, points, jnp.where(is_point1 | is_point2, mixed, intervals)
    )


def general_kind(margin: SiteMargin, field: Any, is_censored: bool) -> PairKind:
    """The cheapest kind that covers every pair of this model's observations."""
    if margin.is_discrete:
        return PairKind.INTERVALS
    return (
        PairKind.ANY if field.is_gaussian and (is_censored or margin.has_zeros) else PairKind.POINTS
    )
