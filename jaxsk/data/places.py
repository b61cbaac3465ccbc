"""The distinct places at which data were observed. Pair searches run over these.

Taking repeated sites as one keeps a k-d tree quick however many rows share a place.
"""

import copy
import functools
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxsk.data.data import Data
from jaxsk.geometry import Space
from jaxsk.geometry.neighbors import Index, first_equal, search_tree


class HostShard(NamedTuple):
    """Part `rank` of `size` disjoint parts of the pairs: those found from every size-th place."""

    rank: int = 0
    size: int = 1

    def owns(self, places: Index) -> np.ndarray:
        return places % self.size == self.rank


class Places:
    """Groups the sites that have an observation by their position, and by any time.

    Attributes:
        points: One row a place.
        sizes: How many sites each place holds, or `None` if all hold one.
        loads: At how many of its sites each variable is ever observed.
        resolution: How far the rounding of the coordinates can move a distance.
        norm: The power of the norm in which searches measure.
    """

    norm = 2.0

    def __init__(self, data: Data) -> None:
        seen = ~np.isnan(data.cube).all(axis=0)
        members = np.flatnonzero(seen.any(axis=1)).astype(np.int32)
        points = np.asarray(data.sites.points, np.float64)
        self._members = None if len(members) == len(points) else members
        if self._members is not None:
            points, seen = points[members], seen[members]
        self.points, self.loads, self.sizes = points, seen.view(np.uint8), None
        self.space, self.resolution = data.sites.space, data.sites.resolution
        first = first_equal(points)
        if first is not None:
            order = np.argsort(first, kind="stable")
            self._members = members[order]
            self._starts = np.flatnonzero(np.diff(first[order], prepend=-1))
            self.points = points[order[self._starts]]
            self.sizes = np.diff(self._starts, append=len(order))
            self.loads = np.add.reduceat(seen[order], self._starts, dtype=np.int64)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def largest(self) -> int:
        """The most sites that one place holds."""
        return 1 if self.sizes is None else int(self.sizes.max())

    @functools.cached_property
    def tree(self) -> KDTree:
        return search_tree(self.points)

    def moved(self, points: Float[np.ndarray, "places axes"], resolution: float) -> Self:
        """The same places in other coordinates, all of which count in a distance."""
        places = copy.copy(self)
        vars(places).pop("tree", None)
        places.points, places.space, places.resolution = points, Space(points.shape[1]), resolution
        return places

    def sample(self, size: int) -> Index:
        """At least this many places if there are as many, spread like the places themselves."""
        return self.tree.indices[:: max(1, len(self) // size)]

    def spacing(self) -> float:
        """The median distance from a place to the nearest other."""
        some = self.points[self.sample(1000)]
        nearest = self.points[self.tree.query(some, k=[2])[1][:, 0]]
        return float(np.median(self.space.distance(some, nearest)))

    def count_coincident(self) -> int:
        """The number of pairs of one variable at one place."""
        return 0 if self.sizes is None else int(np.sum(self.loads * (self.loads - 1) // 2))

    def count_within(self) -> int:
        """The number of pairs of different variables at one place."""
        if self.loads.shape[1] == 1:
            return 0
        loads = self.loads.astype(np.int64)
        return int(np.sum(loads.sum(axis=1) ** 2) - np.sum(loads**2)) // 2

    def site_pairs(self, a: Index, b: Index) -> Iterator[tuple[Index, Index]]:
        """Every site at place `a` with every site at place `b`, in batches."""
        if self._members is None:
            yield a, b
        elif self.sizes is None:
            yield self._members[a], self._members[b]
        else:
            counts = self.sizes[a] * self.sizes[b]
            ends = np.cumsum(counts)
            for start in range(0, counts.sum(), 2**18):
                flat = np.arange(start, min(start + 2**18, ends[-1]))
                pair = np.searchsorted(ends, flat, side="right")
                row, column = np.divmod(flat - (ends[pair] - counts[pair]), self.sizes[b[pair]])
                i, j = self._starts[a[pair]] + row, self._starts[b[pair]] + column
                yield self._members[i], self._members[j]


def same_gaps(values: Float[np.ndarray, "replicates ..."]) -> list[Index]:
    """The replicates, in groups that lack the same values."""
    groups: dict[bytes, list[int]] = {}
    for replicate, own in enumerate(values):
        groups.setdefault(np.packbits(np.isnan(own)).tobytes(), []).append(replicate)
    return [np.array(group) for group in groups.values()]
