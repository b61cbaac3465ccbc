"""The pairwise likelihood of latent points and intervals, as a fit evaluates it.

The margin is evaluated once for each distinct observation. Pairs are sorted by their kind, so that
each meets only its own formula, and equal terms of different replicates are merged.
"""

import copy
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsk._backend.batches import batches, padded
from jaxsk._backend.devices import Devices
from jaxsk._backend.memory import aligned_zeros
from jaxsk._backend.one_kernel import map_first
from jaxsk._backend.threads import map_in_threads
from jaxsk._backend.tuning import tuned_jit, tuning
from jaxsk._core.layout import Layout, Params, as_scalars, stack_scalars
from jaxsk.data import Data
from jaxsk.likelihoods.latent.table import LatentTable, dependence_part, standard_params
from jaxsk.likelihoods.objective import Differences, Evaluation, as_evaluation, sums_and_information
from jaxsk.likelihoods.pair_terms import pair_lags
from jaxsk.models import Model
from jaxsk.models.latent_intervals import PairKind, latent_pair_logpdf
from jaxsk.pairs import Pairs
from jaxsk.special.elementary import materialize
from jaxsk.special.normal import far_score

_ROWS_AT_ONCE = 2**21  # while they are sorted
_LEAST_TABLE = 2**12  # records. It grows by factors of 8, so that few sizes are compiled


class _Rows(NamedTuple):
    """The records of the two observations of each term, its lag and its weight."""

    first: Int[Any, " rows"]
    second: Int[Any, " rows"]
    h: Any
    weight: Float[Any, " rows"]


class _Block(NamedTuple):
    kind: PairKind
    inputs: tuple[Any, ...]  # on a device, shaped (chunks, lanes)
    weight: Float[np.ndarray, " rows"]


class LatentPairObjective:
    """The pairwise or conditional log likelihood of this host's pairs, summed with the others'."""

    def __init__(
        self,
        model: Model,
        layout: Layout,
        data: Data,
        pairs: Pairs,
        conditional: bool = False,
        dtype: Any = np.float64,
        devices: Devices | None = None,
    ) -> None:
        self._layout, self._dtype, self._devices = layout, dtype, devices or Devices.of(None)
        self._factor, self._blur = 1.0 + conditional, 0.0
        wanted = np.zeros(len(data.sites), bool)
        wanted[pairs.i] = wanted[pairs.j] = True
        self._table = LatentTable(model, layout, data, wanted, conditional)
        self._field = dependence_part(model, layout.free)[0]
        entries = np.concatenate([self._table.entries, layout.positions(self._field.free)])
        self._to_entries = np.eye(layout.size)[:, entries]
        self._blocks: list[_Block] = []
        totals = np.zeros(2)
        for part in batches(len(pairs), max(1, _ROWS_AT_ONCE // data.n_replicates)):
            some = pairs if part == slice(0, len(pairs)) else pairs[part]
            rows, n_terms = _gather(self._table, some, pair_lags(model, data, some))
            totals += n_terms, rows.weight.sum()
            for kind, own in _by_kind(self._table, rows):
                self._add_blocks(kind, own)
        self.n_rows, self.weight = self._devices.from_all_hosts(totals).sum(axis=0)

    def blurred(self, blur: float) -> Self:
        """The same, with the jumps of a two-piece field spread over about `blur`."""
        other = copy.copy(self)
        other._blur = blur
        return other

    def __call__(self, params: Params) -> Evaluation:
        flat = self._field.flatten(standard_params(params))
        constants = flat.astype(self._dtype), self._dtype(self._blur), self._padded_table(params)
        size = self._to_entries.shape[1]

        def evaluate(k: int) -> np.ndarray:
            kind, inputs, weight = self._blocks[k]
            n_chunks = -(-len(weight) // inputs[0].shape[1])
            static = self._devices.platform, kind, self._field
            found = np.asarray(_terms(*static, *constants, inputs, np.int32(n_chunks)))
            columns = found[:n_chunks].swapaxes(0, 1).reshape(1 + size, -1)[:, : len(weight)]
            return sums_and_information(np.multiply(columns, self._factor, dtype=float), weight)

        threads = max(self._devices.n_threads, len(self._devices.local))
        found = sum(
            map_in_threads(evaluate, len(self._blocks), threads), np.zeros((2 + size, 1 + size))
        )
        return as_evaluation(self._devices.from_all_hosts(found).sum(axis=0), self._to_entries)

    def hessian_times(
        self, params: Params, directions: Float[np.ndarray, "k p"], differences: Differences
    ) -> Float[np.ndarray, "k p"]:
        """By differences of the exact gradient, which need nothing more to be compiled."""
        return directions @ differences(lambda params: self(params).gradient, params)

    def _padded_table(self, params: Params) -> Any:
        table, size = self._table(params), _LEAST_TABLE
        while size < len(table):
            size *= 8
        whole = aligned_zeros((size, *table.shape[1:]), self._dtype)
        whole[: len(table)] = table if self._dtype is np.float64 else _in_single(table)
        return whole

    def _add_blocks(self, kind: PairKind, rows: _Rows) -> None:
        """Blocks of equal length, as many as keep every thread busy."""
        devices, count = self._devices, len(rows.weight)
        lanes, chunks = (
            tuning(devices.platform).lanes,
            tuning(devices.platform).chunks_in_block // 4,
        )
        threads = min(max(devices.n_threads, len(devices.local)), 1 + count // (8 * lanes))
        n_blocks = threads * -(-count // (lanes * chunks * threads))
        for part in batches(count, -(-count // n_blocks)):

            def arranged(column: np.ndarray, part: slice = part) -> np.ndarray:
                dtype = self._dtype if column.dtype.kind == "f" else np.int32
                return padded(column[part], lanes * chunks).astype(dtype).reshape(chunks, lanes)

            device = devices.local[len(self._blocks) % len(devices.local)]
            inputs = jax.device_put(jax.tree.map(arranged, rows[:3]), device)
            self._blocks.append(_Block(kind, inputs, rows.weight[part]))


def _gather(table: LatentTable, pairs: Pairs, h: Any) -> tuple[_Rows, int]:
    """The rows in which both values are observed, with equal ones merged; and their number."""
    first, second = table.record[:, pairs.i].T, table.record[:, pairs.j].T
    seen = (first >= 0) & (second >= 0)
    pair, first, second = np.nonzero(seen)[0], first[seen], second[seen]
    count: int | np.ndarray = 1
    n_terms, n = len(pair), len(table)
    if len(table.record) > 1 and 2 * n < np.count_nonzero(table.record >= 0) and n < 2**20:
        keys, count = np.unique((pair * n + first) * n + second, return_counts=True)
        pair, first, second = keys // (n * n), keys // n % n, keys % n
    lags = jax.tree.map(operator.itemgetter(pair), h)
    return _Rows(first, second, lags, pairs.weight[pair] * count), n_terms


def _by_kind(table: LatentTable, rows: _Rows) -> Iterator[tuple[PairKind, _Rows]]:
    """The rows of each kind, with any point first. A Gaussian pair is the same in either order."""
    one, two = table.is_interval[rows.first], table.is_interval[rows.second]
    swaps = one & ~two
    first = np.where(swaps, rows.second, rows.first)
    second = np.where(swaps, rows.first, rows.second)
    ordered = rows._replace(first=first, second=second)
    are_half_lines = np.array_equal(table.is_interval, table.is_half_line)
    masks = {
        PairKind.POINTS: ~one & ~two,
        PairKind.MIXED: one != two,
        PairKind.HALF_LINES if are_half_lines else PairKind.INTERVALS: one & two,
    }
    for kind, mask in masks.items():
        if mask.any():
            yield kind, jax.tree.map(operator.itemgetter(mask), ordered)


def _in_single(table: Float[np.ndarray, "records 3 1+q"]) -> Float[np.ndarray, "records 3 1+q"]:
    """The table with ends that float32 can hold."""
    far = far_score(np.zeros((), np.float32))
    table[:, :2, 0] = np.clip(table[:, :2, 0], -far, far)
    return table


@tuned_jit(static=3)
def _terms(
    platform: str,
    kind: PairKind,
    layout: Layout,
    flat: Float[Array, " n"],
    blur: Float[Array, ""],
    table: Float[Array, "records 3 1+q"],
    block: tuple[Any, ...],
    n_chunks: Array,
) -> Float[Array, "chunks 1+q+d lanes"]:
    """Each row's term, and its derivatives in the margin's entries and in the field's."""
    params = layout.unflatten(flat)

    def term(scalars: dict[str, tuple], ends: tuple, h: Any) -> Array:
        field = layout.model(params | stack_scalars(scalars, params))
        if hasattr(field, "blurred_pair_logpdf"):
            return field.blurred_pair_logpdf(ends[0], ends[2], h, blur)
        return latent_pair_logpdf(kind, field, ends, h)

    def chunk(rows: tuple[Any, ...]) -> Array:
        one, two = (table.at[records].get(mode="promise_in_bounds") for records in rows[:2])
        ends = [side[:, end] for side in (one, two) for end in (0, 1)]
        inputs = as_scalars(params, layout.free), tuple(end[:, 0] for end in ends), rows[2]
        each_row = jax.vmap(jax.value_and_grad(term, (0, 1)), (None, 0, 0))
        value, (scores, by_ends) = jax.tree.map(materialize, each_row(*inputs))
        own = one[:, 2] + two[:, 2]
        columns = [value + own[:, 0]]
        for k in range(1, table.shape[-1]):
            chain = (slope * end[:, k] for slope, end in zip(by_ends, ends, strict=True))
            columns.append(sum(chain, own[:, k]))
        columns += [scores[name][k] for name, entries in layout.entries.items() for k in entries]
        return jnp.stack(columns)

    return map_first(chunk, block, n_chunks, platform)
