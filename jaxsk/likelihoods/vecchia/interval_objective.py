"""The Vecchia likelihood of counts, zeros and limits, as a fit evaluates it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._backend.batches import batches, map_batches
from jaxsk._backend.devices import Devices
from jaxsk._backend.one_kernel import map_first
from jaxsk._backend.tuning import tuned_jit
from jaxsk._core.layout import Layout, Params
from jaxsk.conditioning.sets import LANES, Members, count_chunks, from_lanes, in_lanes
from jaxsk.data import Data
from jaxsk.geometry.space import Space
from jaxsk.likelihoods.latent.table import LatentTable, dependence_part, standard_params
from jaxsk.likelihoods.objective import Differences, Evaluation, as_evaluation, sums_and_information
from jaxsk.likelihoods.vecchia.conditionals import absent_members
from jaxsk.likelihoods.vecchia.intervals import interval_terms
from jaxsk.likelihoods.vecchia.terms import VecchiaTerms
from jaxsk.models import Model

_BATCH = 8 * LANES  # terms in a call


class IntervalObjective:
    """The sum of the `terms`, or its estimate from a `sample`."""

    def __init__(
        self,
        model: Model,
        layout: Layout,
        data: Data,
        terms: VecchiaTerms,
        sample: int | None = None,
    ) -> None:
        self.terms, self._model, self._layout, self._space = terms, model, layout, data.sites.space
        self._table, self._platform = LatentTable(model, layout, data), Devices.of(None).platform
        self._field = dependence_part(model, layout.free)[0]
        entries = np.concatenate([self._table.entries, layout.positions(self._field.free)])
        self._to_entries = np.eye(layout.size)[:, entries]
        self._rows, self._weights = terms.sample(sample or len(terms.depth))
        self.weight = float(self._weights.sum())

    def __call__(self, params: Params) -> Evaluation:
        found = sums_and_information(self._columns(params, self._table), self._weights)
        return as_evaluation(found, self._to_entries)

    def hessian_times(
        self, params: Params, directions: Float[np.ndarray, "k p"], differences: Differences
    ) -> Float[np.ndarray, "k p"]:
        """By differences of the gradient, which need nothing more to be compiled."""
        return directions @ differences(lambda params: self(params).gradient, params)

    def scores_of(self, params: Params, data: Data) -> Float[np.ndarray, "replicates p"]:
        """The gradient for each replicate of other data, which have the same gaps."""
        scores = self._columns(params, LatentTable(self._model, self._layout, data))[1:]
        replicate = self.terms.replicates[self._rows, 0]
        sums = [np.bincount(replicate, column, data.n_replicates) for column in scores]
        return (self._to_entries @ sums).T

    def _columns(self, params: Params, table: LatentTable) -> Float[np.ndarray, "1+k terms"]:
        """Each term, and its derivatives in the margin's entries and in the field's."""
        records, record = table(params), table.record.ravel()[self.terms.own_entries()]
        flat = self._field.flatten(standard_params(params))

        @np.errstate(all="ignore")
        def of_batch(part: slice) -> np.ndarray:
            members = self.terms.members(self._rows[part])
            own, index = records[record[members]], in_lanes(members, _BATCH)
            ends = tuple(in_lanes(own[:, :, end, 0], _BATCH) for end in (0, 1))
            inputs = Members(self.terms.points[index].mT, None), absent_members(index), ends
            static = self._platform, self._field, self._space
            found = _terms(*static, flat, inputs, count_chunks(len(members)))
            by_ends, sums = (from_lanes(each, len(members)) for each in found)
            by_margin = np.einsum("tem,tmeq->qt", by_ends, own[:, :, :2, 1:]) + own[:, -1, 2, 1:].T
            return np.vstack([sums[:, 0] + own[:, -1, 2, 0], by_margin, sums[:, 1:].T])

        return np.hstack(list(map_batches(of_batch, batches(len(self._rows), _BATCH))))


@tuned_jit(static=3)
def _terms(
    platform: str, layout: Layout, space: Space, flat: Array, chunks: Any, count: Array
) -> tuple[Float[Array, "chunks 2 members lanes"], Float[Array, "chunks 1+d lanes"]]:
    """The slopes in the members' ends; and the terms, with their scores in the field's entries."""
    params = layout.unflatten(flat)

    def chunk(inputs: Any) -> tuple[Array, Array]:
        found = interval_terms(layout, space, platform, params, *inputs)
        scores = [found.scores[name][k] for name, own in layout.entries.items() for k in own]
        return jnp.stack([found.by_low, found.by_high]), jnp.stack([found.value, *scores])

    return map_first(chunk, chunks, count, platform)
