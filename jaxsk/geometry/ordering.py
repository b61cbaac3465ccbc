"""An order of points from coarse to fine, and the nearest points that precede each."""

import functools

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxsk._backend.batches import batches, map_batches
from jaxsk.geometry.neighbors import search_tree

_LEVELS = 52  # halvings, after which a float64 has no digit left
_QUERIES = 2**10


def coarse_to_fine(points: Float[np.ndarray, "n dim"]) -> Int[np.ndarray, " n"]:
    """Halves cubic cells again and again; each that has no point yet takes its most central one.

    Early points then span the domain evenly and carry the long ranges, as in the max-min order
    of Guinness (2018).
    """
    rng, (n, dim) = np.random.default_rng(0), points.shape
    within = np.array((points - points.min(axis=0)).T, order="C")
    within /= 1.001 * within.max() or 1.0
    index, cell, taken, levels = np.arange(n), np.zeros(n, int), np.zeros(n, bool), []
    for _ in range(_LEVELS):
        new = _most_central(cell, np.sum((within - 0.5) ** 2, axis=0), taken)
        levels.append(rng.permutation(index[new]))
        taken[new] = True
        if taken.all():
            break
        unfinished = np.bincount(cell, ~taken) > 0
        keep = unfinished[cell]
        index, taken, cell = index[keep], taken[keep], np.cumsum(unfinished)[cell[keep]] - 1
        within, half = np.modf(2 * within[:, keep])
        for axis in range(dim):
            cell = 2 * cell + half[axis].astype(int)
    return np.concatenate([*levels, index[~taken]])


def _most_central(cell: np.ndarray, remoteness: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """One point from each cell in which none is taken."""
    least = np.full(cell.max() + 1, np.inf)
    np.minimum.at(least, cell, np.where(taken, -1.0, remoteness))
    best = np.flatnonzero(remoteness == least[cell])
    return best[np.unique(cell[best], return_index=True)[1]]


def earlier_neighbors(points: Float[np.ndarray, "n dim"], count: int) -> Int[np.ndarray, "n count"]:
    """For each point its nearest predecessors, nearest first, and −1 where it has too few."""
    neighbors = np.full((len(points), count), -1, np.int32)
    start = min(count + 1, len(points))
    for row in range(start):
        neighbors[row, :row] = np.argsort(np.sum((points[:row] - points[row]) ** 2, axis=1))
    while start < len(points):
        # Each tree holds few points beyond those that ask, so that most answers precede them.
        stop = min(len(points), start + start // 4 + 1)
        tree = search_tree(points[:stop])
        rows = tree.indices[tree.indices >= start]
        groups = [rows[part] for part in batches(len(rows), _QUERIES)]
        list(map_batches(functools.partial(_search, tree, neighbors), groups))
        start = stop
    return neighbors


def _search(tree: KDTree, neighbors: np.ndarray, rows: Int[np.ndarray, " rows"]) -> None:
    count = neighbors.shape[1]
    asked = count + count // 3 + 2
    while len(rows):
        found = tree.query(tree.data[rows], k=min(asked, tree.n))[1]
        earlier = found < rows[:, None]
        rank = np.cumsum(earlier, axis=1)
        enough = rank[:, -1] >= count
        wanted = earlier & (rank <= count) & enough[:, None]
        neighbors[rows[enough]] = found[wanted].reshape(-1, count)
        rows, asked = rows[~enough], 2 * asked
