"""The chance that two sites share a Voronoi cell, by their distance.

It is the mean over all pairs of points at that distance in the region, and has no closed form. So
it is measured once for each region and number of knots, on a fixed quasi-random set of pairs and
partitions, and kept as a falling polynomial.
"""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.geometry.lag import Separation
from jaxsk.models.families.partitioned.region import Region
from jaxsk.special.elementary import as_floats, materialize

_DEGREE, _BINS = 20, 128
_GROUPS, _PAIRS = 512, 128  # a group of pairs meets partitions of its own
_ROUNDS, _WORK = 64, 2560  # partitions for each group, and the most knots in them all
_EVEN_KNOTS = 16  # those that are quasi-random: the gain fades with the dimension


@dataclasses.dataclass(frozen=True)
class Sharing:
    """Σ heights[j]·C(n, j)·tʲ·(1 − t)ⁿ⁻ʲ, where t rises with distance from 0 to 1 at `longest`."""

    heights: Float[np.ndarray, " terms"]
    bend: float
    longest: float

    def __call__(self, h: Separation) -> tuple[Float[Array, "..."], ...]:
        """The chance of one cell and that of two, each a sum of positive terms."""
        (h,) = as_floats(h)
        t = materialize(self.position(jnp.where(h < self.longest, h, self.longest)))
        return tuple(materialize(_bernstein(each, t)) for each in (self.heights, 1 - self.heights))

    def position(self, h: Any) -> Any:
        return 1 - (1 - h / self.longest) / (1 + h / self.bend)


def _bernstein(heights: np.ndarray, t: Any) -> Any:
    total, power = 0 * t, 1 + 0 * t
    for j, height in enumerate(heights):
        total, power = total * (1 - t) + float(height * math.comb(_DEGREE, j)) * power, power * t
    return total


@functools.lru_cache(maxsize=64)
def sharing(region: Region, knots: int) -> Sharing:
    """Fits heights that fall from 1 to the shares that were counted, by least squares."""
    from scipy.optimize import nnls

    ends, weight = _pairs(region, knots)
    h = region.space.distance(*ends)
    if not h.max() > 0:
        return Sharing(np.ones(_DEGREE + 1), 1.0, 1.0)
    shared = _count(region, knots, ends)
    curve = Sharing(np.ones(0), 3 * np.average(h, weights=weight * shared + 1e-300), h.max())
    t = curve.position(h)
    where = np.unique(np.minimum(t * _BINS, _BINS - 1).astype(int), return_inverse=True)[1]
    mass, *sums, square = (np.bincount(where, weight * each) for each in (1, t, shared, weight))
    t, share = np.divide(sums, mass)
    trust = mass / np.sqrt(square * (share * (1 - share) + 1e-3))
    # A mixture of steps down from 1. The last row holds its weights to a sum of 1.
    steps = np.tri(_DEGREE + 1)
    basis = np.column_stack([_bernstein(step, t) for step in steps]) * trust[:, None]
    firm = 1e3 * trust.max()
    mix = nnls(np.r_[basis, np.full((1, len(steps)), firm)], np.r_[share * trust, firm])[0]
    heights = mix[::-1].cumsum()[::-1]
    return dataclasses.replace(curve, heights=heights / heights[0])


def _sobol(count: int, dim: int) -> Float[np.ndarray, "count dim"]:
    from scipy.stats import qmc

    points = qmc.Sobol(dim, scramble=False).random_base2(math.ceil(math.log2(count)))
    return (points[:count] + np.random.default_rng(dim).random(dim)) % 1


def _pairs(region: Region, knots: int) -> tuple[Float[np.ndarray, "2 pairs dim"], np.ndarray]:
    """Pairs that crowd at short and at long steps, with the weights that make them uniform."""
    unit = _sobol(_GROUPS * _PAIRS, 3 * len(region.limits))
    size, start, side = np.split(unit, 3, axis=1)
    power, angle = 2 + math.log10(knots), np.pi / 2 * size
    step = np.sin(angle) ** power
    weight = (step / np.tan(angle) * (1 - step)).prod(axis=1)
    ends = start * (1 - step) + step * np.stack([side < 0.5, side >= 0.5])
    return region.place(ends), weight


def _count(region: Region, knots: int, ends: np.ndarray) -> Float[np.ndarray, " pairs"]:
    """The share of its partitions in which each pair has one nearest knot."""
    rounds, axes = max(2, min(_ROUNDS, _WORK // knots)), len(region.limits)
    even = _sobol(_GROUPS * rounds, min(knots, _EVEN_KNOTS) * axes)
    rng, centre = np.random.default_rng(0), ends[0].mean(axis=0)
    points = (ends - centre).reshape(2, _GROUPS, _PAIRS, -1)
    points = np.concatenate([points, np.ones((*points.shape[:-1], 1))], axis=-1)
    shares = []
    for group, unit in enumerate(even.reshape(_GROUPS, rounds, -1, axes)):
        rest = rng.random((rounds, knots - unit.shape[1], axes))
        w = region.place(np.concatenate([unit, rest], axis=1)).swapaxes(0, 1) - centre
        # The nearest knot w has the largest p·w − |w|²/2, which is one product of matrices.
        planes = np.concatenate([w, -np.sum(w * w, axis=-1, keepdims=True) / 2], axis=-1)
        one, two = (planes.reshape(knots * rounds, -1) @ p.T for p in points[:, group])
        one, two = one.reshape(knots, rounds, -1), two.reshape(knots, rounds, -1)
        shares.append(np.mean((one + two).max(axis=0) == one.max(axis=0) + two.max(axis=0), axis=0))
    return np.concatenate(shares)
