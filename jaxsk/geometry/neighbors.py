"""Searches among points: for the nearest, and for those that coincide."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

Index: TypeAlias = Int[np.ndarray, " n"]


GRID = 2.0**32  # steps across the points, to which `rounded` takes them


def search_tree(points: Float[np.ndarray, "n dim"]) -> KDTree:
    """With sliding-midpoint splits, which build in half the time of medians and search as fast."""
    return KDTree(points, leafsize=16, balanced_tree=False, compact_nodes=False)


def rounded(points: Float[np.ndarray, "n axes"]) -> Float[np.ndarray, "n axes"]:
    """Whole numbers, so that ties in distance fall alike whatever the unit and the origin."""
    shifted = points - points.min(axis=0)
    return np.round(shifted * (GRID / (shifted.max() or 1.0)))


def remoteness(points: Float[np.ndarray, "n axes"]) -> Float[np.ndarray, " n"]:
    """Distance from the centre, which orders points alike in any row order, unit or rotation."""
    radius = np.linalg.norm(points - points.mean(axis=0), axis=1)
    return np.round(radius / radius.max() * 2**30)


def first_equal(points: Float[np.ndarray, "n dim"]) -> Index | None:
    """For each point the first that equals it, or `None` if all differ."""
    suspects = np.flatnonzero(_may_repeat(points))
    if not suspects.size:
        return None
    order = suspects[np.lexsort(points[suspects].T)]
    is_new = np.append(True, (points[order[1:]] != points[order[:-1]]).any(axis=1))
    if is_new.all():
        return None
    first = np.arange(len(points))
    first[order] = order[is_new][np.cumsum(is_new) - 1]
    return first


def _may_repeat(points: Float[np.ndarray, "n dim"]) -> Bool[np.ndarray, " n"]:
    """Equal points have equal projections, and sorting those is far quicker than sorting rows."""
    key = functools.reduce(lambda total, axis: total * np.e + axis, points.T)
    ordered = np.sort(key)
    repeated = np.unique(ordered[1:][ordered[1:] == ordered[:-1]])
    if not repeated.size:
        return np.zeros(len(key), bool)
    return repeated[np.searchsorted(repeated[:-1], key)] == key


class NeighborIndex:
    """Finds the nearest entries of each variable. The entries are sorted by variable.

    Args:
        points: Those of the entries, in coordinates where nearness is the straight line.
        variable: That of each entry.
        n_variables: How many there are. One may have no entry.
        tree: A tree that is already built, for any variable whose points are all of the tree's.
    """

    def __init__(
        self,
        points: Float[np.ndarray, "entries axes"],
        variable: Int[np.ndarray, " entries"],
        n_variables: int,
        tree: KDTree | None = None,
    ) -> None:
        self._starts = np.searchsorted(variable, range(n_variables))
        self._trees = [
            tree if tree is not None and tree.n == len(own) else search_tree(own)
            for own in np.split(points, self._starts[1:])
        ]
        self.sizes = [tree.n for tree in self._trees]

    def nearest(
        self,
        points: Float[np.ndarray, "targets axes"],
        variable: int,
        k: int,
        is_withheld: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> tuple[Float[np.ndarray, "targets k"], Int[np.ndarray, "targets k"]]:
        """The distances and entries, the nearest first, and −1 where there are too few.

        `is_withheld` marks, in a table of entries, at most one of each target's to pass over.
        """
        tree, asked = self._trees[variable], k + (is_withheld is not None)
        if not asked:
            return np.zeros((len(points), 0)), np.zeros((len(points), 0), int)
        distance, found = tree.query(points, range(1, asked + 1))
        found = np.where(found < tree.n, self._starts[variable] + found, -1)
        if is_withheld is None:
            return distance, found
        moves_up = np.cumsum(is_withheld(found[:, :-1]), axis=1) > 0
        distance, found = (np.where(moves_up, x[:, 1:], x[:, :-1]) for x in (distance, found))
        return distance, found


def first_linked(i: Index, j: Index, count: int) -> Int[np.ndarray, " count"]:
    """For each point the first of those to which these pairs link it."""
    links = sparse.coo_array((np.ones(len(i)), (i, j)), (count, count))
    group = connected_components(links, directed=False)[1]
    return np.unique(group, return_index=True)[1][group]
