"""Terms in blocks of one shape, each with its own observations, and subsets of those terms."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsk._backend.batches import batches, map_batches, padded
from jaxsk._backend.devices import Devices
from jaxsk._backend.settings import in_precision
from jaxsk.data import Data
from jaxsk.geometry.neighbors import Index, search_tree
from jaxsk.likelihoods.pair_terms import pair_lags
from jaxsk.likelihoods.varying.sums import (
    in_chunks,
    neighbor_terms,
    owners,
    pair_terms,
    vecchia_observations,
    vecchia_rows,
)
from jaxsk.likelihoods.varying.table import Observations
from jaxsk.likelihoods.varying.terms import TermKind, TermRows
from jaxsk.likelihoods.vecchia.terms import VecchiaTerms
from jaxsk.models import Model
from jaxsk.pairs import Pairs

_FEW_SITES = 2**12  # up to which every block may as well hold them all
_SAMPLED_TERMS = 1024  # for the information, at the least
_SAMPLED_MEMBERS, _SAMPLED_SHARE = 2**14, 0.1  # up to which more are taken: a score is costly
_SAMPLED_FOR_EACH = 12  # terms, for each free entry


@dataclasses.dataclass(frozen=True)
class Block:
    """Some terms, whose members are numbered among the block's own observations.

    Attributes:
        observations, rows, n_chunks: What the kernel takes. Spare rows have a weight of 0.
        numbers, entries: Each observation's number among all, and its place in the flat cube.
        importance: How much likelier than others each term is to be in the `sample`.
        share: The block's share of the importance of all the terms.
    """

    observations: Observations
    rows: TermRows
    n_chunks: Any
    numbers: Index
    entries: Index
    importance: Float[np.ndarray, "chunks lanes"]
    share: float = 1.0
    _counts: list[np.ndarray] = dataclasses.field(default_factory=list, init=False)

    @property
    def weights(self) -> Float[np.ndarray, "chunks lanes"]:
        return np.asarray(self.rows.weight)

    @property
    def member_entries(self) -> Int[np.ndarray, "chunks members lanes"]:
        return self.entries[np.asarray(self.rows.members)]

    def counts(self, kind: TermKind) -> Float[np.ndarray, " observations"]:
        """The weight of each observation's own term, which is worked out once."""
        if not self._counts:
            rows = self.rows._replace(members=np.asarray(self.rows.members), weight=self.weights)
            members, weights = map(np.ravel, owners(kind, rows))
            self._counts.append(np.bincount(members, weights, len(self.observations.z)))
        return self._counts[0]

    def keeping(self, is_kept: Bool[np.ndarray, "chunks lanes"]) -> Self:
        weight = jax.device_put(self.weights * is_kept)
        return dataclasses.replace(self, rows=self.rows._replace(weight=weight))

    def sample(self, n_free: int) -> tuple[Index, Index, Float[np.ndarray, " n"]]:
        """The chunk and lane of the terms that estimate the information, and what each weighs."""
        ample = self.share * (_SAMPLED_MEMBERS // self.rows.members.shape[1])
        least = self.share * max(_SAMPLED_TERMS, _SAMPLED_FOR_EACH * n_free)
        wanted = max(least, min(ample, _SAMPLED_SHARE * np.count_nonzero(self.weights)))
        importance = np.where(self.weights != 0, self.importance, 0.0).ravel()
        chance = np.minimum(importance * (wanted / (importance.sum() or 1.0)), 1.0)
        chance = 1.0 * (importance > 0) if wanted >= np.count_nonzero(importance) else chance
        taken = np.flatnonzero(np.random.default_rng(0).random(len(chance)) < chance)
        chunk, lane = np.divmod(taken, self.weights.shape[1])
        return chunk, lane, self.weights.ravel()[taken] / chance[taken]


@dataclasses.dataclass(frozen=True)
class Blocks:
    """All the terms of a likelihood.

    Attributes:
        observe: From data with these sites and gaps, to the observations of given numbers.
        n_sites: How many entries of the flat cube a replicate has.
        devices, dtype: Where and in which precision they are evaluated. `parts` are this host's.
    """

    kind: TermKind
    parts: list[Block]
    observe: Callable[[Data], Callable[[Index], Observations]]
    n_sites: int
    devices: Devices
    dtype: Any

    @classmethod
    def of_pairs(
        cls,
        model: Model,
        data: Data,
        pairs: Pairs,
        conditional: bool,
        dtype: Any,
        devices: Devices,
    ) -> Self:
        """Those of this host's pairs in which both values are observed."""
        n, seen, order = len(data.sites), ~np.isnan(data.cube).ravel(), None
        if n > _FEW_SITES:
            rank = np.empty(n, np.int32)
            rank[search_tree(np.nan_to_num(data.sites.points)).indices] = np.arange(n)
            order = np.argsort(rank[pairs.i]).astype(np.int32 if len(pairs) < 2**31 else np.int64)

        def rows_of(part: slice) -> tuple[TermRows, Any]:
            replicate, place = np.divmod(np.arange(part.start, part.stop), len(pairs))
            pair: Any = place if order is None else order.take(place)
            members: Any = np.stack([pairs.i[pair], pairs.j[pair]]) + n * replicate
            is_seen: Any = seen[members].all(axis=0)
            some = jax.tree.map(lambda column: column[pair[is_seen]], pairs)
            return TermRows(members[:, is_seen], pair_lags(model, data, some), some.weight), 1.0

        def observe(data: Data) -> Callable[[Index], Observations]:
            if data.n_replicates == 1:
                return Observations.of(model, data, None).at
            return functools.partial(Observations.of, model, data)

        kind, count = pair_terms(model, data, conditional), len(pairs) * data.n_replicates
        parts = _cut(kind, data, observe(data), None, rows_of, count, dtype, devices)
        return cls(kind, parts, observe, n, devices, dtype)

    @classmethod
    def of_vecchia(
        cls,
        model: Model,
        data: Data,
        terms: VecchiaTerms,
        size: int | None,
        dtype: Any,
        devices: Devices,
    ) -> Self:
        """This host's share of all the terms, or of a weighted sample of about this `size`."""
        count, width = terms.replicates.shape
        taken, weights = (np.arange(count), np.ones(count)) if size is None else terms.sample(size)
        taken, weights = (
            np.array_split(x, devices.n_hosts)[devices.rank] for x in (taken, weights)
        )

        def rows_of(part: slice) -> tuple[TermRows, Any]:
            slot, k = np.divmod(np.arange(part.start, part.stop), len(taken))
            rows = vecchia_rows(terms, slot * count + taken[k])
            # The earliest terms alone tell of long ranges and of the trend.
            importance = np.maximum(0.15 / terms.depth[taken[k]], 1) * weights[k]
            return rows._replace(weight=rows.weight * weights[k]), importance

        def observe(data: Data) -> Callable[[Index], Observations]:
            return vecchia_observations(model, data, terms).at

        kind, total = neighbor_terms(data, terms), len(taken) * width
        parts = _cut(kind, data, observe(data), terms.own_entries(), rows_of, total, dtype, devices)
        return cls(kind, parts, observe, len(data.sites), devices, dtype)

    @functools.cached_property
    def weight(self) -> float:
        own = sum((block.weights.sum(dtype=float) for block in self.parts), 0.0)
        return float(self.devices.sum_over_hosts(own))

    @functools.cached_property
    def n_rows(self) -> int:
        own = sum(np.count_nonzero(block.weights) for block in self.parts)
        return int(self.devices.sum_over_hosts(own))

    def with_values(self, data: Data) -> Self:
        """The same terms of other values."""
        at = self.observe(data)
        parts = [dataclasses.replace(b, observations=at(b.numbers)) for b in self.parts]
        return dataclasses.replace(self, parts=parts)

    def of_replicate(self, replicate: int) -> Self:
        first = replicate * self.n_sites
        parts = [b for b in self.parts if b.entries.min() < first + self.n_sites]
        near = dataclasses.replace(self, parts=[b for b in parts if b.entries.max() >= first])
        return near._keeping(lambda entries: entries[:, -1] // self.n_sites == replicate)

    def without(self, is_held: Bool[np.ndarray, " entries"]) -> Self:
        """The terms that give no density to a held entry."""
        owners = slice(-1, None) if self.kind.is_directed else slice(None)
        return self._keeping(lambda entries: ~is_held[entries[:, owners]].any(axis=1))

    def predicting(self, is_held: Bool[np.ndarray, " entries"]) -> Self:
        """The terms that tell of one held entry, given others."""
        owners = slice(-1, None) if self.kind.is_directed else slice(None)
        return self._keeping(lambda entries: is_held[entries[:, owners]].sum(axis=1) == 1)

    def minibatch(self, size: int, rng: np.random.Generator) -> Self:
        """One block of so many terms, taken at random, and weighted to stand for all."""
        counts = np.array([len(each) for each in self._used])
        picks = np.bincount(
            rng.choice(len(counts), size, p=counts / counts.sum()), None, len(counts)
        )
        found = []
        for k in np.flatnonzero(picks):
            block = self.parts[k]
            chunk, lane = np.divmod(rng.choice(self._used[k], picks[k]), block.weights.shape[1])
            rows = jax.tree.map(lambda column: np.asarray(column)[chunk, ..., lane], block.rows)  # noqa: B023
            members = jax.tree.map(np.asarray, block.observations).at(rows.members.ravel())
            found.append((members, rows))
        observations, rows = jax.tree.map(lambda *parts: np.concatenate(parts), *found)
        members = np.arange(rows.members.size, dtype=np.int32).reshape(rows.members.shape)
        # A stand-in for an absent neighbour is known by having the number of the last member.
        members = np.where(rows.members == rows.members[:, -1:], members[:, -1:], members)
        rows = TermRows(members.T, rows.h, rows.weight * (counts.sum() / size))
        lanes, nothing = self.kind.lanes(self.devices.platform), np.zeros(0, np.int32)
        rows = _padded_rows(rows, -(-size // lanes) * lanes, lanes)
        block = Block(observations, rows, np.int32(len(rows.weight)), nothing, nothing, rows.weight)
        return dataclasses.replace(self, parts=[block])

    @functools.cached_property
    def _used(self) -> list[Index]:
        return [np.flatnonzero(block.weights).astype(np.int32) for block in self.parts]

    def _keeping(self, is_kept: Callable[[np.ndarray], np.ndarray]) -> Self:
        parts = (block.keeping(is_kept(block.member_entries)) for block in self.parts)
        return dataclasses.replace(self, parts=[block for block in parts if block.weights.any()])


def _cut(
    kind: TermKind,
    data: Data,
    observations_at: Callable[[Index], Observations],
    entries: Index | None,
    rows_of: Callable[[slice], tuple[TermRows, Any]],
    count: int,
    dtype: Any,
    devices: Devices,
) -> list[Block]:
    """Blocks of equal length, as many as keep every thread or device busy.

    Args:
        kind, data: The kind of term, and the data.
        observations_at: Gives the observations of some numbers.
        entries: Where each observation lies in the flat cube, unless its number says so.
        rows_of, count: Gives a run of the terms and their importance; how many there are.
        dtype, devices: The precision of the blocks, and where they are put in turn.
    """
    lanes = kind.lanes(devices.platform)
    threads = min(devices.n_threads, 1 + count // (8 * lanes)) * len(devices.local)
    capacity = lanes * kind.chunks_in_block if devices.platform == "cpu" else kind.on_device
    n_blocks = max(1, threads * -(-count // (capacity * threads)))
    if devices.platform != "cpu":  # a small job need not fill the device
        lanes = min(lanes, 2 ** math.ceil(math.log2(max(count / n_blocks, 512))))
    size = lanes * _rounded_up(
        -(-count // (n_blocks * lanes)), 8 if devices.platform == "cpu" else 1
    )
    leverage = _leverage(data)

    parts = batches(count, -(-count // n_blocks) or 1)

    def put(k: int, arrays: Any) -> Any:
        with in_precision(dtype):
            return devices.put_on(k, arrays)

    def without_observations(k: int) -> _Numbered | None:
        rows, importance = rows_of(parts[k])
        if not len(rows.weight):
            return None
        members, numbers = pd.factorize(rows.members.ravel())
        own = rows.members[-1] if entries is None else entries[rows.members[-1]]
        importance = (importance * leverage[own % len(leverage)]).astype(np.float32)
        rows = rows._replace(members=members.reshape(rows.members.shape).astype(np.int32))
        n_chunks = np.int32(-(-len(rows.weight) // lanes))
        rows, n_chunks = put(k, (_padded_rows(rows, size, lanes), n_chunks))
        spread = padded(importance, size).reshape(-1, lanes)
        return _Numbered(k, rows, n_chunks, numbers, spread, float(importance.sum()))

    found = list(filter(None, map_batches(without_observations, range(len(parts)))))
    most = _rounded_up(max((len(each.numbers) for each in found), default=1), 256)
    total = sum(each.total for each in found)

    def block(own: _Numbered) -> Block:
        numbers = padded(own.numbers, most)
        observations = put(own.part, observations_at(numbers))
        places = numbers if entries is None else entries[numbers]
        share = own.total / total
        return Block(observations, own.rows, own.n_chunks, numbers, places, own.importance, share)

    return list(map(block, found))


class _Numbered(NamedTuple):
    """A `Block` before its observations are padded to the length of the others'."""

    part: int
    rows: TermRows
    n_chunks: Any
    numbers: Index
    importance: Float[np.ndarray, "chunks lanes"]
    total: float


def _padded_rows(rows: TermRows, size: int, lanes: int) -> TermRows:
    """In chunks, with copies of the last term that weigh nothing."""
    weight = np.pad(np.asarray(rows.weight, float), (0, size - len(rows.weight)))
    longer = jax.tree.map(lambda column: column.take(np.arange(size), -1, mode="clip"), rows)
    return jax.tree.map(np.ascontiguousarray, in_chunks(longer._replace(weight=weight), lanes))


def _leverage(data: Data) -> Float[np.ndarray, " entries"]:
    """1 plus the mean square of the standardised covariates, which is large in a rare class."""
    table = data.sites.covariates.reshape(-1, len(data.sites.covariate_names) or 1)
    if not table.size:
        return np.ones(1)
    centred = np.nan_to_num(table - np.nanmean(table, axis=0)) ** 2
    return 1 + np.mean(centred / np.maximum(centred.mean(axis=0), 1e-300), axis=1)


def _rounded_up(count: int, least: int) -> int:
    """To one of eight sizes in each octave, so that data of about one size share compiled code."""
    step = 2 ** max(int(math.log2(max(count, 1))) - 3, 0)
    return max(-(-count // step) * step, least)
