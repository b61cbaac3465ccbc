"""The pairwise likelihood as a fit evaluates it: in blocks of one shape, on every core.

A block's shape does not depend on the data, and its loop stops after the rows that it holds. So
one compilation serves data of any size.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, Float, Int

from jaxsk._backend.devices import Devices
from jaxsk._backend.memory import aligned_zeros
from jaxsk._backend.tuning import Effort, TunedJit, tuning
from jaxsk._core.layout import Layout, Params, along
from jaxsk.data import Data
from jaxsk.likelihoods.chunk_sums import lane_sums
from jaxsk.likelihoods.objective import Differences, Evaluation
from jaxsk.likelihoods.pair_terms import Rows, gather_rows
from jaxsk.models import Model
from jaxsk.pairs import Pairs

GROUPS = 128  # of lanes, whose sums come back to the host
_LITTLE_WORK = 300_000  # rows times columns, below which optimising a kernel does not pay
_KEPT_BYTES = 3 * 2**30  # blocks beyond this are gathered anew for each evaluation


def block_sums(
    layout: Layout,
    conditional: bool,
    platform: str,
    params: Params,
    block: Rows,
    count: Int[Array, "1"],
) -> Float[Array, "1 1+p groups"]:
    """The sums of the first `count` terms of one device's block, and of their derivatives."""
    lanes = block.h.shape[-1]

    def chunk(k: Array) -> tuple[Rows, Bool[Array, " lanes"]]:
        rows = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a[0], k, keepdims=False), block)
        return rows, jnp.arange(lanes, dtype=jnp.int32) < count[0] - k * lanes

    n_chunks = (count[0] + (lanes - 1)) // lanes
    values, scores = lane_sums(layout, conditional, params, chunk, n_chunks, platform)
    sums = jnp.concatenate([values[None], layout.vector(scores).reshape(-1, lanes)])
    return sums.reshape(1, len(sums), -1, GROUPS).sum(axis=2)


@functools.lru_cache(maxsize=128)
def _kernel(layout: Layout, conditional: bool, devices: Devices) -> TunedJit:
    def sums(flat: Float[Array, " n"], block: Rows, count: Array) -> Array:
        params = layout.unflatten(flat)
        return block_sums(layout, conditional, devices.platform, params, block, count)

    return TunedJit(_over_devices(sums, devices), platform=devices.platform)


@functools.lru_cache(maxsize=128)
def _hessian_kernel(
    layout: Layout, conditional: bool, devices: Devices, is_small: bool
) -> TunedJit:
    def change(line: tuple[Params, Array], block: Rows, count: Array) -> Array:
        def sums(params: Params) -> Array:
            return block_sums(layout, conditional, devices.platform, params, block, count)

        return along(sums, layout, *line)[1][:, 1:].sum(axis=-1)

    effort: Effort = "least" if is_small else "usual"
    return TunedJit(_over_devices(change, devices), effort=effort, platform=devices.platform)


def _over_devices(function: Callable[..., Array], devices: Devices) -> Callable[..., Array]:
    """A function of parameters, a block and its counts, with each device on its own share."""
    if len(devices.local) == 1:
        return function
    whole, split = PartitionSpec(), PartitionSpec("pairs")
    specs: dict[str, Any] = {"in_specs": (whole, split, split), "out_specs": split}
    return jax.shard_map(function, mesh=devices.mesh, check_vma=False, **specs)


class PairwiseObjective:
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
        self._model, self._layout, self._data, self._pairs = model, layout, data, pairs
        self._dtype, self._devices = dtype, devices or Devices.of(None)
        self._conditional = conditional
        self._tuning = tuning(self._devices.platform)
        self._weighted = bool(len(pairs)) and (pairs.weight.min(), pairs.weight.max()) != (1, 1)
        self._edges = self._cut(len(pairs) * data.n_replicates)
        self._kept, totals, room = {}, np.zeros(3), _KEPT_BYTES
        for k in range(len(self._edges) - 1):
            rows = self._rows(k)
            weight = np.ones(len(rows.h)) if rows.weight is None else rows.weight
            totals += len(weight), weight.sum(), np.sum(weight * weight)
            if room > 0:
                self._kept[k] = self._block(rows)
                room -= sum(array.nbytes for array in jax.tree.leaves(self._kept[k]))
        self.n_rows, self.weight, self._squares = self._devices.sum_over_hosts(totals)

        self._kernel = _kernel(layout, conditional, self._devices)

    def __call__(self, params: Params) -> Evaluation:
        flat = self._layout.flatten(params).astype(self._dtype)

        def evaluate(k: int) -> Array:
            return self._kernel(flat, *(self._kept.get(k) or self._block(self._rows(k))))

        sums = np.concatenate(self._devices.fetch(evaluate, len(self._edges) - 1), dtype=np.float64)
        with np.errstate(invalid="ignore", over="ignore"):
            outer = outer_product(sums)
            packed = np.concatenate([sums.sum(axis=(0, 2)), outer.ravel()])
            packed = self._devices.sum_over_hosts(packed)
            total, outer = packed[: 1 + len(outer)], packed[1 + len(outer) :].reshape(outer.shape)
            return Evaluation(float(total[0]), total[1:], outer * (self.weight / self._squares))

    def gradients(
        self, params: Params, others: Float[np.ndarray, "count values"]
    ) -> Float[np.ndarray, "count p"]:
        """The gradient of each of several data sets, where this one holds the positions in them.

        The data sets take turns along the rows, so that each has lanes of its own. That needs one
        device, and a count that divides the 128 groups of lanes.
        """
        flat, count = self._layout.flatten(params).astype(self._dtype), len(others)
        step = self._tuning.lanes * self._tuning.chunks_in_block // count
        by_position, total = np.ascontiguousarray(others.T), np.zeros((self._layout.size, GROUPS))

        def evaluate(rows: Rows, k: int) -> np.ndarray:
            some = jax.tree.map(lambda column: column[..., k * step : (k + 1) * step], rows)
            z1, z2 = (by_position[z.astype(np.intp)].ravel() for z in (some.z1, some.z2))
            shared = jax.tree.map(lambda a: a.repeat(count, -1), some._replace(z1=None, z2=None))
            block = self._block(shared._replace(z1=z1, z2=z2))
            return np.asarray(self._kernel(flat, *block))[0, 1:]

        for rows in map(self._rows, range(len(self._edges) - 1)):
            total += sum(
                self._devices.map(functools.partial(evaluate, rows), -(-len(rows.h) // step))
            )
        return total.reshape(len(total), -1, count).sum(axis=1).T

    def hessian_times(
        self, params: Params, directions: Float[np.ndarray, "k p"], differences: Differences
    ) -> Float[np.ndarray, "k p"]:
        """By forward differentiation of the gradient."""
        is_small = self.n_rows * self._layout.size < _LITTLE_WORK
        kernel = _hessian_kernel(self._layout, self._conditional, self._devices, is_small)

        def of_block(k: int) -> list[Array]:
            block = self._kept.get(k) or self._block(self._rows(k))
            return [kernel((params, direction), *block) for direction in directions]

        found = np.sum(self._devices.fetch(of_block, len(self._edges) - 1), axis=(0, 2))
        return self._devices.sum_over_hosts(found)

    def compiled_text(self) -> str:
        """The optimised program of one block, for benchmarks and tests to read."""
        flat = self._layout.flatten(self._model.params).astype(self._dtype)
        return self._kernel.compiled_text(flat, *self._kept[0])

    def _cut(self, n_rows: int) -> Int[np.ndarray, " blocks+1"]:
        """Blocks of equal length, as many as keep every thread busy."""
        lanes, threads = self._tuning.lanes, self._devices.n_threads
        capacity = lanes * self._tuning.chunks_in_block * len(self._devices.local)
        threads = min(threads, 1 + n_rows // (8 * lanes))
        n_blocks = max(1, threads * -(-n_rows // (capacity * threads)))
        return np.arange(n_blocks + 1) * n_rows // n_blocks

    def _rows(self, k: int) -> Rows:
        """The rows of block k in which both values are observed."""
        start, stop = self._edges[k : k + 2]
        replicate: Any = 0
        index: Any = slice(start, stop)
        if self._data.n_replicates > 1:
            replicate, index = np.divmod(np.arange(start, stop), len(self._pairs))
        pairs = jax.tree.map(lambda column: column[index], self._pairs)
        rows = gather_rows(self._model, self._data, pairs, replicate, self._weighted)
        seen = ~np.isnan(rows.z1 + rows.z2)
        return rows if seen.all() else jax.tree.map(lambda column: column[..., seen], rows)

    def _block(self, rows: Rows) -> tuple[Rows, Int[Any, " devices"]]:
        """The rows as (devices, chunks, …, lanes) on the devices, and how many each one has."""
        lanes, n_devices = self._tuning.lanes, len(self._devices.local)
        edges = np.arange(n_devices + 1) * len(rows.h) // n_devices

        def arranged(column: np.ndarray) -> np.ndarray:
            dtype = self._dtype if column.dtype.kind == "f" else np.int32
            block = aligned_zeros(
                (n_devices, self._tuning.chunks_in_block, *column.shape[:-1], lanes), dtype
            )
            for chunks, start, stop in zip(
                np.moveaxis(block, 1, -2), edges, edges[1:], strict=False
            ):
                whole, rest = divmod(stop - start, lanes)
                body = column[..., start : stop - rest]
                chunks[..., :whole, :] = body.reshape(*column.shape[:-1], whole, lanes)
                if rest:
                    chunks[..., whole, :rest] = column[..., stop - rest : stop]
            return block

        return self._devices.put((jax.tree.map(arranged, rows), np.diff(edges).astype(np.int32)))


def outer_product(sums: Float[np.ndarray, "blocks 1+p groups"]) -> Float[np.ndarray, "p p"]:
    """The pair scores' centred outer product, from the spread of their sums over each group.

    A gross outlier adds its size to the Hessian, but its square to the outer product. So a group
    whose log likelihood is far below the others' counts that much less.
    """
    values, scores = sums[:, :1], sums[:, 1:]
    ordered = np.sort(values, axis=2)
    low, high = ordered[..., GROUPS // 16, None], ordered[..., -GROUPS // 16, None]
    weight = 1 / np.maximum(1, (low - values) / (3 * (high - low) + 10))
    mean = np.sum(weight * scores, axis=2, keepdims=True) / weight.sum(axis=2, keepdims=True)
    centred = scores - mean
    return (weight * centred @ centred.transpose(0, 2, 1)).sum(axis=0)
