"""Kriging from the nearest observations of each variable: one small system a target."""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxsk._backend.batches import batches, map_batches
from jaxsk.conditioning.jitter import ABSENT
from jaxsk.geometry.neighbors import Index, NeighborIndex, search_tree
from jaxsk.prediction.kriging.batches import TargetBatches
from jaxsk.prediction.kriging.conditioning_data import ConditioningData, Signal
from jaxsk.prediction.kriging.moments import Moments
from jaxsk.prediction.kriging.resident import krige_locally
from jaxsk.prediction.kriging.spread import Spread, SpreadNeighborhoods

_SEARCHES = 2**10  # targets whose neighbours one thread finds at a time


class Neighborhoods:
    """Finds the `k` nearest entries of each variable, as the correlation measures nearness."""

    def __init__(self, known: ConditioningData, k: int, n_variables: int) -> None:
        self._known, self._k, self._variables = known, k, range(n_variables)
        tree = known.places.tree if known.stretch is None else None
        located = known.search_points(known.points)
        self._index = NeighborIndex(located, known.variable, n_variables, tree)

    def of(
        self, points: Float[np.ndarray, "targets dim"], without: Index | None = None
    ) -> Int[np.ndarray, "targets neighbors"]:
        """Each target's entries, other than those at its own place; −1 where there are too few."""
        place, points = self._known.place, self._known.search_points(points)
        is_own = None if without is None else lambda found: place[found] == without[:, None]
        return np.hstack(
            [self._index.nearest(points, a, self._k, is_own)[1] for a in self._variables]
        )


def krige(
    moments: Moments,
    known: ConditioningData,
    points: Float[np.ndarray, "targets dim"],
    runner: TargetBatches,
    k: int,
    without: Index | None = None,
) -> Signal:
    """The signal at each point. `without` names a place at each point whose data are withheld."""
    each = np.arange(len(moments.sd))
    finder = SpreadNeighborhoods if isinstance(k, Spread) else Neighborhoods
    neighborhoods = finder(known, k, len(each))
    variances = np.append(known.variances(moments), ABSENT)
    variable = np.append(np.repeat(each, k), each)

    def search(batch: Index) -> Int[np.ndarray, "targets neighbors"]:
        return neighborhoods.of(points[batch], None if without is None else without[batch])

    def solve(batch: Index) -> Signal:
        entries = search(batch)
        own = np.repeat(points[batch, None], len(each), axis=1)
        located = np.concatenate([known.points.take(entries, axis=0), own], axis=1)
        diagonal = np.hstack([variances[entries], np.tile(1 - moments.noise, (len(batch), 1))])
        weights, error = moments.conditioner.condition(located, variable, diagonal)
        return Signal(_weighted(weights, entries, known), error)

    size = moments.conditioner.batch_size(len(variable))

    # Near targets read the same parts of the tree and of the data, which then stay in the cache.
    order = search_tree(known.search_points(points)).indices
    if not runner.placement.is_resident:
        return runner.run(solve, order, size)
    entries = np.empty((len(points), len(variable) - len(each)), np.int32)
    groups = [order[part] for part in batches(len(order), _SEARCHES)]
    for group, found in zip(groups, map_batches(search, groups), strict=True):
        entries[group] = found
    return runner.mend(
        solve, krige_locally(moments, known, points, entries, runner.placement), size
    )


def _weighted(
    weights: Float[np.ndarray, "targets variables neighbors"],
    entries: Int[np.ndarray, "targets neighbors"],
    known: ConditioningData,
) -> Float[np.ndarray, "targets variables replicates"]:
    """A sparse product, which never holds each neighbour's value in every replicate."""
    targets, variables, n = weights.shape
    weights = np.where(entries[:, None] < 0, 0.0, weights)
    indices = np.broadcast_to(np.maximum(entries[:, None], 0), weights.shape)
    arrays = weights.ravel(), indices.ravel(), np.arange(0, weights.size + 1, n)
    matrix = sparse.csr_array(arrays, shape=(targets * variables, len(known)))
    return (matrix @ known.values).reshape(targets, variables, -1)
