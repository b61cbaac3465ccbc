"""Block kriging: the mean of the signal over some points, with their mean covariances."""

import dataclasses

import numpy as np

from jaxsk._backend.batches import batches
from jaxsk._core.progress import Progress
from jaxsk.data import Data
from jaxsk.models import Model
from jaxsk.prediction.block_points import BlockPoints
from jaxsk.prediction.kriging.conditioning_data import ConditioningData
from jaxsk.prediction.kriging.dense import inverse_factor
from jaxsk.prediction.kriging.local import Neighborhoods
from jaxsk.prediction.kriging.moments import Moments
from jaxsk.prediction.kriging.predictor import Kriging
from jaxsk.prediction.laws import NormalLaw

_MOST_NEIGHBORS = 1500  # of a block, in data that are too many for all to serve
_COVARIANCES = 2**20  # at a time


def krige_blocks(
    model: Model, data: Data, blocks: BlockPoints, bar: Progress
) -> tuple[NormalLaw, int | None]:
    """The distributions of one variable, and the neighbours of a point or `None` for all data."""
    kriging = Kriging(model, data, None, blocks.n_wanted)
    moments, k = kriging.moments, kriging.neighbors
    shape = data.n_replicates, blocks.n_wanted
    mean, explained, own = np.zeros(shape), np.zeros(shape), np.empty(blocks.n_wanted)
    each = [blocks.rows(b, b + 1) for b in range(blocks.n_wanted)]
    for b, rows in enumerate(each):
        points, weights = blocks.points.points[rows], blocks.weights[rows]
        own[b] = weights @ _mean_covariances(moments, points, weights, points)
    patterns = list(filter(len, kriging.observations))
    for done, known in enumerate(patterns):
        near, finder = known, None if k is None else Neighborhoods(known, k, 1)
        whitener = inverse_factor(moments, known) if finder is None else np.zeros(0)
        for b, rows in enumerate(each):
            points = blocks.points.points[rows]
            if finder is not None:
                near = _some_entries(known, finder.of(points))
                whitener = inverse_factor(moments, near)
            w = whitener @ _mean_covariances(moments, points, blocks.weights[rows], near.points)
            mean[known.replicates, b] = w @ whitener @ near.values
            explained[known.replicates, b] = w @ w
            bar.update((done + (b + 1) / len(each)) / len(patterns))
    trend = np.add.reduceat(
        moments.trend(blocks.points)[..., 0] * blocks.weights, blocks.starts[:-1], 1
    )
    found = trend + moments.sd * mean, moments.sd**2 * np.maximum(own - explained, 0.0)
    given = data.shape_at(blocks.n_wanted)
    return NormalLaw(*(part.reshape(given) for part in found)), k


def _mean_covariances(
    moments: Moments, points: np.ndarray, weights: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """That of the block's mean with the signal at each of the `others`."""
    parts = batches(len(points), max(_COVARIANCES // len(others), 1))
    between = moments.conditioner.between
    return np.sum([weights[p] @ between(points[p, None], others, 0, 0) for p in parts], axis=0)


def _some_entries(known: ConditioningData, found: np.ndarray) -> ConditioningData:
    """The nearest entry of every point, then the second nearest, and so on up to the limit."""
    by_rank = found.T[found.T >= 0]
    first = np.sort(np.unique(by_rank, return_index=True)[1])
    kept = np.sort(by_rank[first[:_MOST_NEIGHBORS]])
    columns = {
        name: getattr(known, name)[kept] for name in ("place", "variable", "noise", "values")
    }
    return dataclasses.replace(known, **columns)
