"""Kriging from the nearest observations of each variable: one small system a target."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxsk.conditioning import batched_cholesky
from jaxsk.conditioning.batched_cholesky import BOUNDLESS, LANES, Solution, chunked, unchunked
from jaxsk.geometry import Space
from jaxsk.geometry.neighbors import Index, search_tree
from jaxsk.models import Model
from jaxsk.prediction.kriging.batches import Batches
from jaxsk.prediction.kriging.conditioning_data import (
    JITTERS,
    ConditioningData,
    Signal,
    not_definite,
)
from jaxsk.prediction.kriging.moments import Moments, field_correlation
from jaxsk.prediction.kriging.spread import Spread, SpreadNeighborhoods

_BATCH = 2**20  # matrix entries at a time


class Neighborhoods:
    """Finds the `k` nearest entries of each variable, as the correlation measures nearness."""

    def __init__(self, known: ConditioningData, k: int, n_variables: int) -> None:
        self._known, self._k = known, k
        self._starts = np.searchsorted(known.variable, range(n_variables))
        self._trees = [
            known.places.tree
            if len(points) == len(known.places) and known.stretch is None
            else search_tree(known.search_points(points))
            for points in np.split(known.points, self._starts[1:])
        ]

    def of(
        self, points: Float[np.ndarray, "targets dim"], without: Index | None = None
    ) -> Int[np.ndarray, "targets neighbors"]:
        """Each target's entries, other than those at its own place; −1 where there are too few."""
        found, points = [], self._known.search_points(points)
        for start, tree in zip(self._starts, self._trees, strict=True):
            nearest = tree.query(points, self._k + (without is not None))[1]
            entries = np.where(nearest < tree.n, start + nearest, -1).reshape(len(points), -1)
            if without is not None:
                own = self._known.place[entries[:, :-1]] == without[:, None]
                entries = np.where(own.cumsum(axis=1), entries[:, 1:], entries[:, :-1])
            found.append(entries)
        return np.concatenate(found, axis=1)


def krige(
    moments: Moments,
    known: ConditioningData,
    points: Float[np.ndarray, "targets dim"],
    batches: Batches,
    k: int,
    without: Index | None = None,
) -> Signal:
    """The signal at each point. `without` names a place at each point whose data are withheld."""
    each = np.arange(len(moments.sd))
    finder = SpreadNeighborhoods if isinstance(k, Spread) else Neighborhoods
    neighborhoods = finder(known, k, len(each))
    variances = np.append(known.variances(moments), BOUNDLESS)
    variable = np.append(np.repeat(each, k), each)
    column, row = batched_cholesky.below_diagonal(k * len(each), len(variable))
    size = LANES * int(np.clip(_BATCH // len(variable) ** 2 // LANES, 1, 32))

    def solve(batch: Index) -> Signal:
        entries = neighborhoods.of(points[batch], None if without is None else without[batch])
        own = np.repeat(points[batch, None], len(each), axis=1)
        located = np.concatenate([known.points.take(entries, axis=0), own], axis=1)
        with jax.enable_x64():
            packed = _correlations(moments, chunked(located, size), variable, column, row)
            solution = _solve(moments, packed, chunked(variances[entries], size))
        weights, explained = (unchunked(part)[: len(batch)] for part in solution[:2])
        return Signal(_weighted(weights, entries, known), moments.at_site - explained)

    # Near targets read the same parts of the tree and of the data, which then stay in the cache.
    return batches.run(solve, search_tree(known.search_points(points)).indices, size)


def _correlations(
    moments: Moments,
    points: Float[np.ndarray, "chunks rows dim lanes"],
    variable: Int[np.ndarray, " rows"],
    column: Int[np.ndarray, " packed"],
    row: Int[np.ndarray, " packed"],
) -> Float[np.ndarray | jax.Array, "chunks packed lanes"]:
    i, j = variable[column], variable[row]
    if moments.table is None:
        components = (i[:, None], j[:, None]) if moments.model.is_multivariate else ()
        return _at_lags(moments.model, moments.space, points, column, row, components)
    packed = batched_cholesky.correlations(moments.table, points, column, row, moments.pair[i, j])
    if not np.isnan(np.asarray(packed).min()):
        return packed
    mended = np.array(packed)
    chunk, k, lane = gaps = np.unravel_index(np.flatnonzero(np.isnan(mended)), mended.shape)
    h = moments.space.distance(points[chunk, column[k], :, lane], points[chunk, row[k], :, lane])
    mended[gaps] = moments.correlation(h, i[k], j[k])
    return mended


@functools.partial(jax.jit, static_argnums=1)
def _at_lags(
    model: Model,
    space: Space,
    points: jax.Array,
    column: jax.Array,
    row: jax.Array,
    components: Any,
) -> Float[jax.Array, "chunks packed lanes"]:
    """The model's own correlations, where direction or time leaves no table by distance."""

    def chunk(points: jax.Array) -> jax.Array:
        p, q = (points.at[k].get(mode="promise_in_bounds").mT for k in (column, row))
        return field_correlation(model, model.latent.lag(p, q, space), *components)

    return jax.lax.map(chunk, points)


def _solve(moments: Moments, packed: np.ndarray | jax.Array, diagonal: np.ndarray) -> Solution:
    """With the least jitter that each target's own system needs."""
    failed, added = np.ones(diagonal[:, 0].shape, bool), np.zeros(diagonal[:, 0].shape)
    for jitter, least in JITTERS:
        added[failed] = jitter
        solution = batched_cholesky.solve(packed, diagonal + added[:, None])
        failed &= ~(np.asarray(solution.least_pivot) >= least)
        if not failed.any():
            return solution
    raise not_definite(moments)


def _weighted(
    weights: Float[np.ndarray, "targets neighbors variables"],
    entries: Int[np.ndarray, "targets neighbors"],
    known: ConditioningData,
) -> Float[np.ndarray, "targets variables replicates"]:
    """A sparse product, which never holds each neighbour's value in every replicate."""
    targets, n, variables = weights.shape
    weights = np.where(entries[..., None] < 0, 0.0, weights).swapaxes(1, 2)
    indices = np.broadcast_to(np.maximum(entries[:, None], 0), weights.shape)
    arrays = weights.ravel(), indices.ravel(), np.arange(0, weights.size + 1, n)
    matrix = sparse.csr_array(arrays, shape=(targets * variables, len(known)))
    return (matrix @ known.values).reshape(targets, variables, -1)
