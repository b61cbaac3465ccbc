"""Searches along lines, over every cell at once, on a cheap stand-in for a likelihood with jumps.

The stand-in is the sum of the jumps, which along a line is a sort and a cumulative sum, plus a
quadratic for the continuous rest.
"""

import dataclasses
import functools
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from jaxsk._backend.devices import Devices
from jaxsk.fitting.optimizer.coordinates import Vector

Points: TypeAlias = Float[np.ndarray, "lines d"]
_FEW_PLANES = 150  # a ball that meets no more than these is not narrowed further
_WORK = 12_000  # planes in one round, over all walkers


class Segments(NamedTuple):
    """The cells on each line, in order. Those with `low` > `high` are too thin to stand in."""

    low: Float[np.ndarray, "lines cells"]
    high: Float[np.ndarray, "lines cells"]
    jumps: Float[np.ndarray, "lines cells"]
    crossed: Int[np.ndarray, "lines cells-1"]  # the plane after each cell


@dataclasses.dataclass(frozen=True)
class Band:
    """Some planes, and the sum of their jumps: Σ singleᵢ·sᵢ + Σ jointᵢⱼ·sᵢ·sⱼ over `links` (i, j).

    sᵢ is 1 where value i is above its location, that is where `offset` ≥ `normal @ at`, else 0.
    """

    offset: Float[np.ndarray, " planes"]
    normal: Float[np.ndarray, "planes d"]
    hair: Float[np.ndarray, " planes"]
    single: Float[np.ndarray, " planes"]
    links: Int[np.ndarray, "2 links"]
    joint: Float[np.ndarray, " links"]
    devices: Devices  # each host holds the jumps of its own pairs

    @functools.cached_property
    def _length(self) -> Float[np.ndarray, " planes"]:
        return np.linalg.norm(self.normal, axis=1)

    @functools.cached_property
    def _to_ends(self) -> list[scipy.sparse.csc_array]:
        """Matrices that weight each link by `joint`, and add it to its first or second plane."""
        shape, columns = (len(self.offset), len(self.joint)), np.arange(len(self.joint) + 1)
        return [scipy.sparse.csc_array((self.joint, end, columns), shape) for end in self.links]

    def within(self, at: Vector, radius: float) -> Self:
        """The planes within `radius` of `at`. The sum changes by a constant."""
        heights = self.offset - self.normal @ at
        inside = np.abs(heights) < radius * self._length
        settled = ((heights >= 0) & ~inside)[self.links]
        single = self.single + self._to_ends[0] @ settled[1] + self._to_ends[1] @ settled[0]
        kept = inside[self.links].all(axis=0)
        planes = (column[inside] for column in (self.offset, self.normal, self.hair, single))
        links = np.cumsum(inside)[self.links[:, kept]] - 1
        return type(self)(*planes, links, self.joint[kept], self.devices)  # type: ignore[call-arg]

    def along(self, at: Points, direction: Points) -> Segments:
        """The cells on the lines `at` + t·`direction`, each less a hair at both ends."""
        heights, rate = self.offset[:, None] - self.normal @ at.T, self.normal @ direction.T
        parallel = np.abs(rate) < 1e-12 * self._length[:, None]
        rate[parallel] = 1e-100
        time, margin = heights / rate, np.where(parallel, 0.0, self.hair[:, None] / np.abs(rate))

        # A link changes a jump according to the side that its other end is on by then.
        (i, j), (to_i, to_j), above = self.links, self._to_ends, rate > 0
        i_first, above_i, above_j = time[i] <= time[j], above[i], above[j]
        jump = self.single[:, None] + to_i @ (above_j == i_first) + to_j @ (above_i != i_first)
        first = self.single @ above + self.joint @ (above_i & above_j)

        order = np.argsort(time.T, axis=1)
        picked = order * len(at) + np.arange(len(at))[:, None]
        time, margin, jump = (
            a.ravel()[picked] for a in (time, margin, np.where(above, -jump, jump))
        )
        edge = np.full((len(at), 1), np.inf)
        low = np.maximum.accumulate(np.hstack([-edge, time + margin]), axis=1)
        high = np.minimum.accumulate(np.hstack([time - margin, edge])[:, ::-1], axis=1)[:, ::-1]
        jumps = np.cumsum(np.hstack([first[:, None], jump]), axis=1)
        return Segments(low, high, self.devices.from_all_hosts(jumps).sum(axis=0), order)


class QuadraticModel(NamedTuple):
    """The continuous part: slope·x − xᵀ·curvature·x/2, at x = the point less `centre`."""

    centre: Vector
    slope: Vector
    curvature: Float[np.ndarray, "d d"]


def explore(
    band: Band, quadratic: QuadraticModel, radius: float, directions: np.random.Generator
) -> tuple[Points, Float[np.ndarray, " lines"]]:
    """Good points within `radius` of the bowl's centre, best first, and their lags behind it.

    Walkers spread over the ball, which then narrows around the best of them.
    """
    best = quadratic.centre
    while True:
        points, values = _walk(band, quadratic, best, radius, directions)
        best = points[0]
        if len(band.offset) <= _FEW_PLANES or len(best) == 1 or radius < 1e-7:
            return points, values[0] - values
        radius /= 3
        band = band.within(best, radius)


def _walk(
    band: Band,
    quadratic: QuadraticModel,
    centre: Vector,
    radius: float,
    directions: np.random.Generator,
) -> tuple[Points, Float[np.ndarray, " lines"]]:
    """Walkers that each move to the best point of one line after another.

    The best point of a cell is mostly a corner. So a walker's line often stays in the planes that
    it last stopped at, which leads it to a corner and then along an edge. After each such cycle
    the better half of the walkers replaces the other.
    """
    d = len(centre)
    count = 1 if d == 1 else int(np.clip(_WORK // max(len(band.offset), 1), 4, 32))
    at, values = np.tile(centre, (count, 1)), np.full(count, -np.inf)
    spread = directions.normal(size=(count // 2, d))
    at[count - count // 2 :] += spread * (
        radius / 2 / np.linalg.norm(spread, axis=1, keepdims=True)
    )
    stops = directions.normal(size=(count, d, d))
    for turn in range(1 if d == 1 else min(d + 1, 6) * (d + 1)):
        if turn and not turn % (d + 1):
            ranks = np.argsort(-values, kind="stable")[np.arange(count) % (count // 2)]
            at, values = at[ranks], values[ranks]
        kept = min(turn % (d + 1), d - 1)
        stops[..., kept] = directions.normal(size=(count, d))
        direction = np.linalg.qr(stops)[0][..., kept]
        ahead, found, stop = _best_on_lines(band, quadratic, at, direction, centre, radius)
        better = found > values + 1e-9
        at[better], values[better] = ahead[better], found[better]
        stops = np.concatenate([stop[..., None], stops[..., :-1]], axis=-1)
    order = np.argsort(-values, kind="stable")
    return at[order], values[order]


def _best_on_lines(
    band: Band,
    quadratic: QuadraticModel,
    at: Points,
    direction: Points,
    centre: Vector,
    radius: float,
) -> tuple[Points, Float[np.ndarray, " lines"], Points]:
    """Each line's best point in the ball, its value, and the normal of the nearer plane there."""
    low, high, jumps, crossed = band.along(at, direction)

    def dot(a: Points, b: Points) -> Float[np.ndarray, "lines 1"]:
        return np.sum(a * b, axis=1, keepdims=True)

    middle = dot(centre - at, direction)
    half = np.sqrt(np.maximum(radius**2 - dot(centre - at, centre - at) + middle**2, 0.0))
    low, high = np.maximum(low, middle - half), np.minimum(high, middle + half)
    x = at - quadratic.centre
    pull = x @ quadratic.curvature
    slope, bend = (
        dot(quadratic.slope - pull, direction),
        dot(direction @ quadratic.curvature, direction),
    )
    t = np.clip(slope / bend, low, high)
    values = jumps + t * (slope - bend / 2 * t) + dot(quadratic.slope - pull / 2, x)
    values[low > high] = -np.inf

    lines, cell = np.arange(len(at)), values.argmax(axis=1)
    best = lines, cell
    stop = direction
    if len(band.offset):
        before = t[best] - low[best] < high[best] - t[best]
        stop = band.normal[crossed[lines, np.clip(cell - before, 0, len(band.offset) - 1)]]
    return at + t[best][:, None] * direction, values[best], stop
