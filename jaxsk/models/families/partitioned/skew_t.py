"""The skew-t field with random partitions of Morris, Reich, Thibaud and Cooley (2017)."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError, warn
from jaxsk._core.parameters import POSITIVE, Numbers, Parameter, is_traced, parameter
from jaxsk.geometry.lag import Separation, distance_of
from jaxsk.models.families.partitioned.region import Region, as_region, nearest_knot
from jaxsk.models.families.partitioned.same_cell import sharing
from jaxsk.models.families.skew_gaussian import MEAN_ABS, too_skewed
from jaxsk.models.families.student_t import inverse_root_mean
from jaxsk.models.field import Field
from jaxsk.models.model import Latents, Sample, SiteView
from jaxsk.special.cell_pair import separate_cells_logpdf, shared_cell_logpdf, shared_cell_tail
from jaxsk.special.elementary import is_double, log, log_add
from jaxsk.special.inverse import invert_cdf
from jaxsk.special.skew_student import skew_student_cdf, skew_student_logpdf

_DISTANCES = 2**22  # from sites to knots, held at once


def _as_knots(value: Any) -> int:
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not (is_number and 1 <= value < math.inf and value == int(value)):
        raise InputError(f"knots is the number of cells: give a whole number ≥ 1, not {value!r}.")
    return int(value)


def _log_chance(chance: Float[Array, "..."]) -> Float[Array, "..."]:
    """Finite, and with finite derivatives, at 0 too."""
    never = chance < (1e-100 if is_double(chance) else 1e-18)
    return jnp.where(never, -1e30, log(jnp.where(never, 1, chance)))


class PartitionedSkewT(Field):
    """The skew-t field on a random partition, for extremes (Morris et al., 2017).

    In each replicate, `knots` points, uniform in `region`, cut it into Voronoi cells. In cell k the
    value is location + `skew`·zₖ + σₖ·G. Each cell has its own σ²ₖ ~ InverseGamma(df/2,
    df·scale²/2) and zₖ ~ |N(0, σ²ₖ)|, and the Gaussian field G runs across them all. Extremes come
    together within a cell, and so less often the farther two sites are apart.

    Args:
        latent: The correlation of the latent Gaussian fields, such as `Exponential()`.
        loc, beta: The location is `loc + covariates @ beta`.
        scale: Positive, in the units of the data: σ, never σ².
        nugget, nugget_on: The share of the latent variance, in [0, 1), that two observations never
            have in common, and which latent fields carry it. See `Field`.
        knots: The number of cells, which is a setting and is never estimated.
        region: Where the knots fall: a `Region`, `(low, high)` for each axis, or sites to take the
            bounding box of. With `None`, each function takes the bounding box of its data.
        skew: Any real number, with no unit. A positive one gives a longer right tail.
        df: Any positive number. The mean exists above 1, and the variance above 2.

    Example:
        >>> region = sk.Region(x=(0, 100), y=(0, 100))
        >>> model = sk.PartitionedSkewT(sk.Exponential(20.0), knots=5, region=region, skew=2.0)
        >>> list(model.params)
        ['loc', 'scale', 'nugget', 'skew', 'df', 'lengthscale']
    """

    knots: int = eqx.field(default=1, converter=_as_knots, static=True, kw_only=True)
    region: Region | None = eqx.field(default=None, converter=as_region, static=True, kw_only=True)
    skew: Parameter = parameter(0.0, null=0.0)
    df: Parameter = parameter(8.0, POSITIVE, null=math.inf)

    is_partitioned: ClassVar[bool] = True

    def pair_logpdf(self, z1: Numbers, z2: Numbers, h: Separation) -> Float[Array, "..."]:
        pair = self.standardize(z1), self.standardize(z2), self.skew, self.base_gap(h), self.df
        if self.knots == 1:
            return shared_cell_logpdf(*pair) - 2 * jnp.log(self.scale)
        one, two = map(_log_chance, self._chances(h))
        density = log_add(one + shared_cell_logpdf(*pair), two + separate_cells_logpdf(*pair))
        return density - 2 * jnp.log(self.scale)

    def same_cell(self, h: Separation) -> Float[Array, "..."]:
        """The chance that two sites share a cell: the mean over pairs this far apart in `region`.

        Beyond the region's diameter it keeps its last value.
        """
        return self._chances(h)[0]

    def logpdf(self, z: Numbers) -> Float[Array, "..."]:
        x = self.standardize(z) / self._omega
        return skew_student_logpdf(x, self.skew, self.df) - jnp.log(self.scale * self._omega)

    def cdf(self, z: Numbers) -> Float[Array, "..."]:
        return skew_student_cdf(self.standardize(z) / self._omega, self.skew, self.df)

    def quantile(self, p: Numbers) -> Float[Array, "..."]:
        centre = self.loc + self.scale * self.skew * MEAN_ABS
        return invert_cdf(self.cdf, self.logpdf, p, centre, self.scale * self._omega)

    @property
    def mean(self) -> Float[Array, "..."]:
        return self._moment("mean", 1, lambda df: self.loc + self.scale * self._shift(df))

    @property
    def variance(self) -> Float[Array, "..."]:
        def standard(df: Parameter) -> Array:
            return self._omega**2 * df / (df - 2) - self._shift(df) ** 2

        return self.scale**2 * self._moment("variance", 2, standard)

    def covariance(self, h: Separation) -> Float[Array, "..."]:
        r, (one, two) = self.base_correlation(h), self._chances(h)

        def standard(df: Parameter) -> Array:
            shared = (self.skew**2 + r) * df / (df - 2) - self._shift(df) ** 2
            return one * shared + two * r * inverse_root_mean(df) ** 2

        return self.scale**2 * self._moment("covariance", 2, standard)

    def tail_limit(self, h: Separation) -> Float[Array, "..."]:
        """The chance of one cell, times the limit for the skew-t pair (Padoan, 2011).

        Sites in different cells have independent σ, and add nothing.
        """
        return self.same_cell(h) * shared_cell_tail(self.skew, self.base_gap(h), self.df)

    def construct(self, draw: Latents) -> Float[Array, "..."]:
        base, region = draw.base(), self._bound_region
        shape = (len(base), self.knots)
        knots = region.place(draw.rng.random((*shape, len(region.limits))))
        sigma = self.scale / np.sqrt(draw.rng.chisquare(self.df, shape) / self.df)
        z = sigma * np.abs(draw.rng.standard_normal(shape))
        parts = np.array_split(draw.points, 1 + base.size * self.knots // _DISTANCES)
        cell = np.hstack([nearest_knot(points, knots) for points in parts])
        day = np.arange(len(base))[:, None]
        return self.skew * z[day, cell] + sigma[day, cell] * base

    def starting_values(self, sample: Sample) -> list[dict[str, Any]]:
        """Guesses with the sample's median and spread, since it may have no moments."""
        lean = -1.0 if sample.mean < sample.median else 1.0
        shapes = [(0.7 * lean, 12.0), (-0.7 * lean, 5.0), (lean, 4.0), (3 * lean, 6.0), (lean, 1.5)]
        guesses = []
        for skew, df in shapes:
            scale = sample.robust_sd / math.hypot(1, 0.6 * skew) / (1 + 0.6 / df)
            loc = sample.median - MEAN_ABS * skew * scale
            guesses.append({"loc": loc, "scale": scale, "skew": skew, "df": df})
        return guesses

    def advice(self, on_bound: Mapping[str, str]) -> list[str]:
        notes = too_skewed(self.scale, self.scale * self.skew / 3)
        if np.any(self.df <= 2):
            notes.append("df is at most 2, so the field has no variance and cannot be kriged.")
        return notes

    @property
    def title(self) -> str:
        knots = "1 knot" if self.knots == 1 else f"{self.knots} knots"
        return f"PartitionedSkewT field with {knots} and {self.latent.title} correlation"

    def for_sites(self, sites: SiteView) -> Self:
        if "time" in sites.coordinates:
            raise InputError(
                "PartitionedSkewT draws a new partition for each replicate, and takes no sites "
                "with a time: give the days as replicates, with replicate= in place of time=."
            )
        if self.region is None:
            return self if is_traced(sites) else self._within(Region.around(sites))
        if list(self.region.limits) != list(sites.coordinates):
            wanted = ", ".join(f"{name}=(low, high)" for name in sites.coordinates)
            raise InputError(
                f"The region has the axes {', '.join(self.region.limits)}, but the sites have "
                f"{', '.join(sites.coordinates)}: give region=Region({wanted}), or leave it out."
            )
        if not is_traced(sites) and 2 * np.sum(held := self.region.holds(sites)) < len(held):
            warn(f"Most sites lie outside {self.region!r}: check its units, or leave it out.")
        return self._within(Region(**self.region.limits, radius=sites.radius, metric=sites.metric))

    def _within(self, region: Region) -> Self:
        return self if region == self.region else dataclasses.replace(self, region=region)

    def _chances(self, h: Separation) -> tuple[Float[Array, "..."], ...]:
        """Those of one cell, and of two."""
        distance = distance_of(h)
        if self.knots == 1:
            return jnp.ones(jnp.shape(distance)), jnp.zeros(jnp.shape(distance))
        return sharing(self._bound_region, self.knots)(distance)

    def _moment(self, name: str, order: int, formula: Callable[[Parameter], Array]) -> Array:
        """Refuses a moment that does not exist or, if `df` is traced, gives ∞."""
        exists = self.df > order
        if not is_traced(self.df) and not np.all(exists):
            raise InputError(f"With df={self.df} there is no {name}: give a df above {order}.")
        return jnp.where(exists, formula(jnp.where(exists, self.df, order + 1.0)), jnp.inf)

    @property
    def _bound_region(self) -> Region:
        if self.region is None:
            raise InputError(
                f"The chance that two sites share one of {self.knots} cells depends on the region: "
                "give region=, such as Region(x=(0, 1), y=(0, 1)) or the data's sites."
            )
        return self.region

    @property
    def _omega(self) -> Float[Array, "..."]:
        """√(1 + skew²), the scale of the margin over `scale`."""
        return jnp.sqrt(1 + self.skew**2)

    def _shift(self, df: Parameter) -> Float[Array, "..."]:
        """The mean at location 0 and scale 1."""
        return self.skew * MEAN_ABS * inverse_root_mean(df)
