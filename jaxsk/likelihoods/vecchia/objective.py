"""The Vecchia likelihood as a fit evaluates it: in batches of one shape, on every core."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from jaxsk._backend.devices import Devices
from jaxsk._backend.one_kernel import map_first
from jaxsk._backend.tuning import TunedJit, sets_at_once
from jaxsk._core.layout import Layout, Params
from jaxsk.conditioning.sets import LANES, Members, count_chunks, from_lanes, in_lanes
from jaxsk.data import Data
from jaxsk.geometry import Space
from jaxsk.geometry.neighbors import Index
from jaxsk.likelihoods.objective import Cubes, Differences, Evaluation
from jaxsk.likelihoods.pairwise_objective import GROUPS, outer_product
from jaxsk.likelihoods.vecchia.conditionals import (
    TermInputs,
    absent_members,
    gaussian_part,
    innovations_and_scores,
    log_conditionals,
)
from jaxsk.likelihoods.vecchia.margins import MANY, Margins, Standardized
from jaxsk.likelihoods.vecchia.terms import VecchiaTerms
from jaxsk.models import Model

_BATCH = 2**17  # numbers that one call takes in
_KEPT_BYTES = 2**29  # batches beyond this are gathered anew for each evaluation


class _Batch(NamedTuple):
    """All that some terms need and that the parameters do not move.

    Attributes:
        members, in_lanes: Those of each term; and the same in lanes.
        inputs: With no values yet.
        whitener: The matrix that takes values to innovations, once it is given each term's u.
    """

    members: Int[np.ndarray, "terms members"]
    in_lanes: Int[np.ndarray, "chunks members lanes"]
    inputs: TermInputs
    whitener: sparse.csr_array


class VecchiaObjective:
    """The sum of the `terms`, or its estimate from a `sample`.

    Each is a true conditional log density. Their scores are nearly uncorrelated, so that their
    outer product is the information.
    """

    def __init__(
        self,
        model: Model,
        layout: Layout,
        data: Data,
        terms: VecchiaTerms,
        sample: int | None = None,
    ) -> None:
        self.terms, self._layout, self._is_multivariate = terms, layout, model.is_multivariate
        self._margins, self._table = Margins(model, layout, data, terms), terms.table(data.cube)
        self._gaussian = gaussian_part(model, layout.free)[0]
        self._entries, self._devices = layout.positions(self._gaussian.free), Devices.of(None)
        self._kernel = _kernel(self._gaussian, data.sites.space, self._devices.platform)
        self._rows, self._weights = terms.sample(sample or len(self._table))
        self._counts = terms.replicates >= 0
        self._axes, self._replicates = terms.points.T.copy(), self._counts.sum(axis=1, dtype=float)
        self.weight = float(self._replicates[self._rows] @ self._weights)
        self._kept: dict[int, _Batch] = {}

    @np.errstate(all="ignore")  # NaN marks parameters at which a matrix is not definite
    def __call__(self, params: Params) -> Evaluation:
        standardized = self._margins(params, self._table)
        by_replicate = np.ascontiguousarray(standardized.values[..., 0].T)
        found = self._each_batch(
            params, by_replicate, functools.partial(self._scores, standardized)
        )
        total = np.einsum("t,tp->p", self._weights, found)
        found *= np.sqrt(self._weights)[:, None]
        blocks = int(np.clip(len(found) // GROUPS, 1, 8))
        groups = np.pad(found, ((0, -len(found) % (blocks * GROUPS)), (0, 0)))
        sums = groups.reshape(-1, blocks, GROUPS, found.shape[1]).sum(axis=0).mT
        return Evaluation(float(total[0]), total[1:], outer_product(sums))

    def hessian_times(
        self, params: Params, directions: Float[np.ndarray, "k p"], differences: Differences
    ) -> Float[np.ndarray, "k p"]:
        """By differences of the exact gradient, which need nothing more to be compiled."""
        return directions @ differences(lambda params: self(params).gradient, params)

    def replicate_scores(
        self, params: Params, cubes: Cubes, differences: Differences
    ) -> Float[np.ndarray, "draws replicates p"]:
        return differences(lambda params: self._logliks(params, cubes), params)

    @np.errstate(all="ignore")
    def _logliks(self, params: Params, cubes: Cubes) -> Float[np.ndarray, "draws replicates"]:
        """The log likelihood of each replicate of other values. One factorisation serves all."""
        u = self._each_batch(params, np.zeros(self._table.T.shape), lambda batch, u, scores: u)
        members = self.terms.members(self._rows)
        whitener, sums = _rows_of(u, members, len(u)), []
        for cube in cubes:
            y, log_jacobian = self._margins(params, self.terms.table(cube))
            each = log_conditionals(u[:, -1:], whitener @ y[..., 0]) + log_jacobian[..., 0]
            replicate = self.terms.replicates[self._counts]
            sums.append(np.bincount(replicate, each[self._counts], len(cube)))
        return np.array(sums)

    def _each_batch(
        self, params: Params, y: Float[np.ndarray, "width terms"], finish: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """`finish` of each batch and of what the kernel finds for them."""
        flat = self._gaussian.flatten({"scale": np.ones(())} | params)  # a margin may have none
        n = self.terms.neighbors.shape[1] + 1
        most = 96 if len(self._table) > MANY else 32  # chunks, which few terms would not fill
        size = LANES * int(np.clip(_BATCH // (n * (len(y) + 3) * LANES), 1, most))
        if self._devices.platform != "cpu":
            most = LANES * 2 ** math.ceil(math.log2(count_chunks(len(self._rows))))
            size = min(sets_at_once(self._devices.platform, n), most)

        def run(k: int) -> np.ndarray:
            batch = self._kept.get(k) or self._batch(k, size)
            inputs = batch.inputs._replace(values=y.take(batch.in_lanes, axis=1).swapaxes(0, 1))
            found = self._kernel(flat, inputs, count_chunks(len(batch.members)))
            with np.errstate(all="ignore"):  # the setting is one thread's own
                return finish(batch, *(from_lanes(part, len(batch.members)) for part in found))

        return np.concatenate(self._devices.map(run, -(-len(self._rows) // size)))

    def _batch(self, k: int, size: int) -> _Batch:
        members = self.terms.members(self._rows[k * size : (k + 1) * size])
        index = in_lanes(members, size).astype(np.intp)
        points = np.moveaxis(self._axes.take(index, axis=1), 0, 2)
        variable = self.terms.variable[index] if self._is_multivariate else None
        fixed = Members(points, variable), absent_members(index)
        inputs: Any = jax.device_put(TermInputs(*fixed, None, self._replicates[index[:, -1]]))
        whitener = _rows_of(np.zeros(members.shape), members, len(self._table))
        batch = _Batch(members, index, inputs, whitener)
        if k * (points.nbytes + 4 * index.nbytes) < _KEPT_BYTES:
            self._kept[k] = batch
        return batch

    def _scores(
        self, standardized: Standardized, batch: _Batch, u: np.ndarray, scores: np.ndarray
    ) -> Float[np.ndarray, "terms 1+p"]:
        """Each term, summed over its replicates, and its derivatives."""
        values, rows, whitener = (
            standardized.values,
            batch.members[:, -1],
            copy.copy(batch.whitener),
        )
        whitener.data = u.ravel()
        whitened = whitener @ values.reshape(len(values), -1)
        whitened = whitened.reshape(len(rows), *values.shape[1:])
        e, counts = whitened[..., 0], self._counts[rows]
        found = np.zeros((len(rows), 1 + self._layout.size))
        log_jacobian = standardized.log_jacobian[rows].sum(axis=1)
        found[:, 0] = np.sum(counts * log_conditionals(u[:, -1:], e), axis=1) + log_jacobian[:, 0]
        by_margin = log_jacobian - np.einsum("tr,trq->tq", e, whitened)
        found[:, 1 + self._margins.entries] = by_margin[:, 1:]
        found[:, 1 + self._entries] += scores[:, : len(self._entries)]
        return found


def _rows_of(u: Float[np.ndarray, "terms members"], members: Index, size: int) -> sparse.csr_array:
    """The matrix that takes values to innovations."""
    starts = np.arange(0, u.size + 1, u.shape[1])
    return sparse.csr_array((u.ravel(), members.ravel(), starts), shape=(len(u), size))


@functools.lru_cache(maxsize=128)
def _kernel(layout: Layout, space: Space, platform: str) -> TunedJit:
    """From flat parameters, `TermInputs` and how many of their chunks count, to u and scores."""

    def run(flat: Array, chunks: TermInputs, count: Array) -> tuple[Array, Array]:
        params = layout.unflatten(flat)

        def chunk(inputs: TermInputs) -> tuple[Array, Array]:
            u, scores = innovations_and_scores(layout, space, platform, params, inputs)
            rows = [scores[name][k] for name, own in layout.entries.items() for k in own]
            return u, jnp.stack(rows or [jnp.zeros_like(u[0])])

        return map_first(chunk, chunks, count, platform)

    return TunedJit(run, platform=platform)
