"""Kriging from the nearest observations of each variable.

Every target has a small system of its own. Arrays keep the targets on their last axis, so that
each step of the factorisation is one vector operation over the batch.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxsk.prediction.batches import Batches
from jaxsk.prediction.known import JITTERS, Known, Signal, not_definite, search_tree
from jaxsk.prediction.moments import Moments

_BATCH = 2**19  # matrix entries at a time


class Neighborhoods:
    """Finds the `k` nearest entries of each variable."""

    def __init__(self, known: Known, k: int) -> None:
        self._known, self._k, self._searches = known, k, []
        _, starts, counts = np.unique(known.variable, return_index=True, return_counts=True)
        for start, count in zip(starts, counts, strict=True):
            everywhere = count == len(known.places)
            tree = known.places.tree if everywhere else search_tree(known.points[start:][:count])
            self._searches.append((start, tree))

    def size(self) -> int:
        return sum(min(self._k, tree.n) for _, tree in self._searches)

    def of(
        self, points: Float[np.ndarray, "targets dim"], without: Int[np.ndarray, " targets"] | None
    ) -> Int[np.ndarray, "neighbors targets"]:
        """Each target's entries. One at the place `without` is there only if no other is left."""
        found = []
        for start, tree in self._searches:
            k = min(self._k + (without is not None), tree.n)
            entries = start + tree.query(points, k)[1].reshape(len(points), k)
            if without is not None:
                own = self._known.place[entries[:, :1]] == without[:, None]
                entries = np.where(own, np.roll(entries, -1, axis=1), entries)
            found.append(entries[:, : self._k].T)
        return np.concatenate(found)


def krige(
    moments: Moments,
    known: Known,
    points: Float[np.ndarray, "targets dim"],
    batches: Batches,
    k: int,
    without: Int[np.ndarray, " targets"] | None = None,
) -> Signal:
    """The signal at each point. `without` names a place at each point whose data are withheld."""
    neighborhoods, variances = Neighborhoods(known, k), known.variances(moments)

    def solve(batch: np.ndarray) -> Signal:
        withheld = None if without is None else without[batch]
        entries = neighborhoods.of(points[batch], withheld)
        columns = _columns(moments, known, entries, points[batch])
        diagonal = variances[entries]
        if withheld is not None:  # an entry with boundless noise gets no weight
            diagonal[known.place[entries] == withheld] = 1e200
        factor = _regular_factor(moments, columns, diagonal)
        w = factor[:, len(entries) :]
        error = moments.at_site - np.einsum("nat,nbt->tab", w, w)
        return Signal(_weighted(_weights(factor), entries, known), error)

    size = max(8, min(1024, _BATCH // neighborhoods.size() ** 2))
    # Near targets read the same parts of the tree and of the data, which then stay in the cache.
    return batches.run(solve, search_tree(points).indices, size)


def _columns(
    moments: Moments,
    known: Known,
    entries: Int[np.ndarray, "neighbors targets"],
    points: Float[np.ndarray, "targets dim"],
) -> Float[np.ndarray, "pairs targets"]:
    """The correlations below the diagonal, column by column. The target's variables come last."""
    n, each = len(entries), np.arange(len(moments.sd))
    variable = np.append(known.variable[entries[:, 0]], each)
    located = np.concatenate([known.points[entries], np.tile(points, (len(each), 1, 1))])
    located = np.moveaxis(np.moveaxis(located, -1, 0).copy(), 0, -1)  # each axis is contiguous
    h = np.concatenate([moments.space.distance(located[j], located[j + 1 :]) for j in range(n)])
    column, row = np.triu_indices(n, 1, len(variable))
    return moments.correlation(h, variable[column, None], variable[row, None])


def _factor(
    columns: Float[np.ndarray, "pairs targets"], diagonal: Float[np.ndarray, "neighbors targets"]
) -> Float[np.ndarray, "neighbors rows targets"]:
    """The columns of the Cholesky factor L, each continued by its entry of w = L⁻¹c."""
    n, start = len(diagonal), 0
    rows = (len(columns) + n * (n + 1) // 2) // n
    factor = np.empty((n, rows, columns.shape[1]))
    with np.errstate(all="ignore"):
        for j in range(n):
            column = np.einsum("kit,kt->it", factor[:j, j:], factor[:j, j], out=factor[j, j:])
            below, stop = column[1:], start + rows - j - 1
            np.sqrt(diagonal[j] - column[0], out=column[0])
            np.subtract(columns[start:stop], below, out=below)
            below *= 1 / column[0]
            start = stop
    return factor


def _regular_factor(
    moments: Moments, columns: np.ndarray, diagonal: np.ndarray, attempt: int = 0
) -> np.ndarray:
    """`_factor`, with the least jitter that each target's system needs."""
    if attempt == len(JITTERS):
        raise not_definite(moments)
    jitter, least = JITTERS[attempt]
    factor = _factor(columns, diagonal + jitter)
    failed = ~(np.diagonal(factor).min(axis=1) ** 2 >= least)
    if failed.any():
        again = (np.compress(failed, each, axis=1) for each in (columns, diagonal))
        factor[..., failed] = _regular_factor(moments, next(again), next(again), attempt + 1)
    return factor


def _weights(
    factor: Float[np.ndarray, "neighbors rows targets"],
) -> Float[np.ndarray, "neighbors variables targets"]:
    """The kriging weights L⁻ᵀw."""
    n = len(factor)
    weights = factor[:, n:].copy()
    for j in reversed(range(n)):
        weights[j] -= np.einsum("it,iat->at", factor[j, j + 1 : n], weights[j + 1 :])
        weights[j] /= factor[j, j]
    return weights


def _weighted(
    weights: Float[np.ndarray, "neighbors variables targets"],
    entries: Int[np.ndarray, "neighbors targets"],
    known: Known,
) -> Float[np.ndarray, "targets variables replicates"]:
    """A sparse product, which never holds each neighbour's value in every replicate."""
    n, variables, targets = weights.shape
    indices = np.broadcast_to(entries[:, None], weights.shape).T.ravel()
    arrays = weights.T.ravel(), indices, np.arange(0, weights.size + 1, n)
    matrix = sparse.csr_array(arrays, shape=(targets * variables, len(known)))
    return (matrix @ known.values).reshape(targets, variables, -1)
