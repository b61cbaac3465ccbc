"""Every pair of points within a distance, a block at a time, so that none is stored."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from scipy.special import cosdg, sindg

from jaxsk._core.errors import InputError
from jaxsk.data import Sites
from jaxsk.data.arrays import as_numbers
from jaxsk.geometry import Space
from jaxsk.geometry.neighbors import Index

Points = Float[np.ndarray, "n dim"]
_LEAF, _BLOCK = 128, 2**16  # a block of distances stays in the cache


def blocks_within(
    points: Points, reach: float
) -> Iterator[tuple[Index, Index, Float[np.ndarray, " n"]]]:
    """The positions of two points and their chord, for each unordered pair within `reach`."""
    tree = cKDTree(points, leafsize=_LEAF)
    order = tree.indices
    starts = np.array(sorted(_leaf_starts(tree.tree)))
    sizes, ordered = np.diff(starts, append=len(points)), points[order]
    low, high = (each.reduceat(ordered, starts) for each in (np.minimum, np.maximum))
    for k, start in enumerate(starts):
        near = k + np.flatnonzero(_in_reach(low[k:], high[k:], low[k], high[k], reach))
        rows, columns = np.arange(start, start + sizes[k]), _ranges(starts[near], sizes[near])
        candidates = ordered.take(columns, axis=0)
        columns = columns[_in_reach(candidates, candidates, low[k], high[k], reach)]
        for part in np.array_split(columns, 1 + len(rows) * len(columns) // _BLOCK):
            chords = cdist(ordered[rows], ordered[part])
            within = (chords <= reach) & (rows[:, None] < part)
            others = np.broadcast_to(order[part], within.shape)[within]
            yield np.repeat(order[rows], within.sum(axis=1)), others, chords[within]


def _in_reach(lows: Points, highs: Points, low: Any, high: Any, reach: float) -> np.ndarray:
    """Which of many boxes come within `reach` of one box."""
    ends = zip(lows.T, highs.T, low, high, strict=True)
    gaps = (np.maximum(np.maximum(a - d, c - b), 0) for a, b, c, d in ends)
    return sum(gap * gap for gap in gaps) <= np.square(reach) * (1 + 1e-12)


def _leaf_starts(root: Any) -> Iterator[int]:
    nodes = [root]
    while nodes:
        node = nodes.pop()
        if node.lesser is None:
            yield node.start_idx
        else:
            nodes += [node.lesser, node.greater]


def _ranges(starts: Index, sizes: Index) -> Index:
    return np.repeat(starts - sizes.cumsum() + sizes, sizes) + np.arange(sizes.sum())


def subsample(points: Points, reach: float, max_pairs: float) -> Index:
    """All the points, or as many at random as have about `max_pairs` pairs within `reach`."""
    n, rng = len(points), np.random.default_rng(0)
    if n * (n - 1) / 2 <= max_pairs:
        return np.arange(n)
    i, step = rng.integers([[0], [1]], n, size=(2, max(n, 2**17)))
    share = np.mean(np.linalg.norm(points[i] - points[(i + step) % n], axis=1) <= reach)
    if share * n * (n - 1) / 2 <= max_pairs:
        return np.arange(n)
    size = min(n, max(2, round(np.sqrt(2 * max_pairs / share))))
    return np.sort(rng.choice(n, size, replace=False))


def diameter(points: Points, space: Space) -> float:
    """Nearly the largest distance: from the point farthest from the centre to its own farthest."""
    outermost = np.linalg.norm(points - points.mean(axis=0), axis=1).argmax()
    return float(space.distance(points[outermost], points).max())


class Cone:
    """The lags within `tolerance` degrees of a direction, or of its opposite."""

    def __init__(self, sites: Sites, direction: Any, tolerance: Any) -> None:
        axis, angle = as_numbers(direction, "direction"), as_numbers(tolerance, "tolerance")
        if angle.ndim or not 0 <= angle <= 90:
            raise InputError(f"tolerance is an angle from 0 to 90 degrees, not {tolerance!r}.")
        dim = len(sites.coordinates)
        if not axis.ndim and dim == 2:
            axis = np.array([sindg(axis), cosdg(axis)])
        if axis.shape != (dim,) or not np.linalg.norm(axis) > 0:
            either = "an angle in degrees clockwise from north, or " if dim == 2 else ""
            raise InputError(
                f"direction is {either}a vector in ({', '.join(sites.coordinates)}), "
                f"not {direction!r}."
            )
        self._axis, self._cosine = axis / np.linalg.norm(axis), cosdg(angle) - 1e-9
        self._on_sphere = sites.radius is not None

    def holds(self, p: Points, q: Points) -> Bool[np.ndarray, " n"]:
        lag = q - p
        if self._on_sphere:  # the eastward and northward parts at the midpoint, to one factor
            middle = p + q
            east = middle[:, 0] * lag[:, 1] - middle[:, 1] * lag[:, 0]
            lag = np.column_stack([east, lag[:, 2] * np.linalg.norm(middle, axis=1)])
        return np.abs(lag @ self._axis) >= self._cosine * np.sqrt(np.einsum("ij,ij->i", lag, lag))
