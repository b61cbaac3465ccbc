"""The terms of a Vecchia likelihood: an order of the observations, and the neighbours of each.

Replicates that lack the same values have the same neighbours. Up to `width` of them share a term,
and so one factorisation.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.spatial import KDTree

from jaxsk._core.arguments import counted
from jaxsk._core.errors import InputError
from jaxsk._core.modules import evolve
from jaxsk._core.parameters import is_traced
from jaxsk.conditioning.sets import lost_in_float32
from jaxsk.data import Data
from jaxsk.data.places import Places, same_gaps
from jaxsk.geometry.neighbors import Index, first_equal, rounded
from jaxsk.geometry.ordering import coarse_to_fine, earlier_neighbors
from jaxsk.geometry.stretch import stretch
from jaxsk.latent.observations import has_intervals, interval_mask
from jaxsk.models import Model
from jaxsk.pairs.space_time import steps_of
from jaxsk.surfaces.evaluation import stationary

_WIDEST = 64
_ENOUGH = 1024  # terms, for the spread of their scores to estimate the information


class _Reader(NamedTuple):
    """Each observation's slot in the flat table, entry in the flat cube, and weight."""

    slot: Int[Any, " observations"]
    entry: Int[Any, " observations"]
    share: Float[Any, " observations"]


class VecchiaTerms(eqx.Module):
    """What `vecchia_terms` gives: one term for each observation of a set of replicates.

    Attributes:
        points, variable: Where it is, and of which variable.
        rounding: What the points lose in float32.
        neighbors: The terms that it is given, and −1 where too few precede it.
        depth: The share of its replicates' terms that come no later than it.
        replicates: Those that share the term, and −1 where they are fewer than the width.
        reader: Takes a `Data.cube` to the table of the terms' values.
        shape: That of the cube.
        n_merged: How many observations were merged with another at their place.
        has_intervals: Whether some are counts, exact zeros or limits, or have known errors. The
            width is then 1.
    """

    points: Float[np.ndarray, "terms axes"]
    rounding: Float[np.ndarray, "terms axes"]
    variable: Int[np.ndarray, " terms"]
    neighbors: Int[np.ndarray, "terms neighbors"]
    depth: Float[np.ndarray, " terms"]
    replicates: Int[np.ndarray, "terms width"]
    reader: _Reader
    shape: tuple[int, ...] = eqx.field(static=True)
    n_merged: int = eqx.field(static=True)
    has_intervals: bool = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, data: Data, count: int, fixed: tuple[str, ...]) -> Self:
        """With `count` neighbours, near by this model's correlation. Row order changes nothing."""
        values = data.cube.reshape(data.n_replicates, -1)
        entries = _Entries(stationary(model), data, fixed)
        groups = [group for group in same_gaps(values) if not np.isnan(values[group[0]]).all()]
        is_interval = interval_mask(model, data) if has_intervals(model, data) else None
        if data.sites.error is not None:
            is_interval = np.broadcast_to(data.sites.error > 0, values.shape)
        width = _width([len(group) for group in groups], data.n_observed)
        width = width if is_interval is None else 1
        parts, offset = [], 0
        for group in groups:
            kept, neighbors, depth, means = entries.chain(
                values[group], count, None if is_interval is None else is_interval[group]
            )
            for start in range(0, len(group), width):
                some = np.append(group, [-1] * width)[start : start + width].astype(np.int32)
                shifted = np.where(neighbors < 0, neighbors, neighbors + offset)
                reader = _reader(means, some, values.shape)
                parts.append((kept, shifted, depth, np.tile(some, (len(kept), 1)), reader))
                offset += len(kept)
        *columns, readers = zip(*parts, strict=True)
        kept, neighbors, depth, replicates = map(np.concatenate, columns)
        site, variable = np.divmod(kept, data.n_variables)
        merged = data.n_observed - np.count_nonzero(replicates >= 0)
        matrix, points = sparse.vstack(readers, format="csr").tocoo(), data.sites.points[site]
        reader = _Reader(matrix.row, matrix.col, matrix.data)
        rounding = lost_in_float32(points)
        arrays = points, rounding, variable.astype(np.int32), neighbors, depth, replicates
        return cls(*arrays, reader, data.cube.shape, int(merged), is_interval is not None)

    @property
    def n_neighbors(self) -> int:
        return self.neighbors.shape[-1]

    def __repr__(self) -> str:
        if not hasattr(self.neighbors, "shape"):
            return "VecchiaTerms()"
        terms, neighbors = self.neighbors.shape[-2:]
        return f"VecchiaTerms({counted(terms, 'term')}, {counted(neighbors, 'neighbour')} each)"

    def check(self, data: Data) -> None:
        """Refuses data with other sites or gaps than those from which the terms were chosen."""
        is_same = data.cube.shape == self.shape
        if is_same and not is_traced((self, data.values)):
            seen = ~np.isnan(data.cube).ravel()
            is_same = seen.sum() == len(self.reader.entry) and seen[self.reader.entry].all()
        if is_same and not is_traced((self, data.sites)):
            site = np.unravel_index(self.reader.entry, self.shape)[1]
            ours = self.points[self.reader.slot // self.replicates.shape[1]]
            theirs = data.sites.points[site]
            is_same = ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=2e-7, atol=0)
        if not is_same:
            raise InputError(
                "The Vecchia terms were chosen from data with other sites or other missing "
                "values: call vecchia_terms on these data."
            )

    def members(self, rows: Any) -> Int[Any, "rows members"]:
        """These terms' neighbours and then themselves, who also stand for any that are absent."""
        xp: Any = jnp if is_traced((self, rows)) else np
        neighbors = self.neighbors[rows]
        return xp.column_stack([xp.where(neighbors < 0, rows[:, None], neighbors), rows])

    def sample(self, size: int) -> tuple[Index, Float[np.ndarray, " n"]]:
        """Somewhat more than `size` terms, and how many each stands for.

        The earliest are all in, since they alone tell of long ranges and of the trend.
        """
        chance = np.minimum(np.maximum(0.15 / self.depth, 1) * size / len(self.depth), 1)
        rows = np.flatnonzero(np.diff(np.floor(np.cumsum(chance)), prepend=0))
        return rows.astype(np.int32), 1 / chance[rows]

    def own_entries(self) -> Int[Any, " slots"]:
        """Where the observation in each slot of the flat `table` lies in the flat cube."""
        slot, entry, _ = self.reader
        if is_traced(self):
            return jnp.full(self.replicates.size, entry[0]).at[slot].set(entry)
        entries = np.full(self.replicates.size, entry[0])
        entries[slot] = entry
        return entries

    def nearest(self, count: int) -> Self:
        """The same terms, given only so many of their neighbours."""
        return evolve(self, neighbors=self.neighbors[:, :count])

    def table(self, cube: Float[Any, "..."]) -> Float[Any, "terms width"]:
        """The terms' entries in an array that broadcasts to `Data.cube`; 0 for no replicate."""
        slot, entry, share = self.reader
        if is_traced((self, cube)):
            shares = jnp.broadcast_to(cube, self.shape).ravel()[entry] * share
            table: Any = jax.ops.segment_sum(shares, slot, self.replicates.size)
        else:
            shares = np.broadcast_to(cube, self.shape).ravel()[entry] * share
            table = np.bincount(slot, shares, self.replicates.size)
        return table.reshape(self.replicates.shape)


class _Entries:
    """The entries of one replicate, a site's variables in turn, ordered from coarse to fine."""

    def __init__(self, model: Model, data: Data, fixed: tuple[str, ...]) -> None:
        sites, count = data.sites, data.n_variables
        points = sites.points if model.latent.needs_time else sites.positions
        search = rounded(points @ _metric(model, data) if model.latent.needs_lag else points)
        self._site, self._variable = np.divmod(np.arange(len(points) * count), count)
        self._search, self._rank = search, _ranks(points, search)
        self._by_name = np.argsort(np.argsort(data.variables or [""]))
        may_be_noiseless = "nugget" in fixed and sites.error is None
        self._noiseless = np.broadcast_to(may_be_noiseless & (model.nugget == 0), count)

    def chain(
        self,
        values: Float[np.ndarray, "replicates entries"],
        count: int,
        is_interval: Bool[np.ndarray, "replicates entries"] | None,
    ) -> tuple[Index, Int[np.ndarray, "terms count"], np.ndarray, sparse.coo_array]:
        """Each term's entry, neighbours and depth, and the weights of the entries in its mean."""
        seen = np.flatnonzero(~np.isnan(values[0]))
        key = self._rank[self._site[seen]] * len(self._by_name)
        key += self._by_name[self._variable[seen]]
        order = np.lexsort([values[0, seen], key])
        seen, is_new = seen[order], np.diff(key[order], prepend=-1) > 0
        # Without a nugget two values at one place have no density, and two copies have too much.
        again = np.flatnonzero(~is_new)
        differs = np.any(values[:, seen[again]] != values[:, seen[again - 1]], axis=0)
        is_new[again] = differs & ~self._noiseless[self._variable[seen[again]]]
        if is_interval is not None:
            if np.any(differs & ~is_new[again]):
                raise InputError(
                    "Different counts or limits at one place have no joint likelihood without a "
                    "nugget: leave the nugget free, or drop the duplicate rows."
                )
            is_new[again] |= is_interval[:, seen[again]].any(axis=0)
        kept, term = seen[is_new], np.cumsum(is_new) - 1
        search = self._search[self._site[kept]]
        neighbors = earlier_neighbors(search, count)
        # Terms that are stored together then read the same parts of the data.
        stored = KDTree(search, balanced_tree=False, compact_nodes=False).indices
        row = np.append(np.argsort(stored), -1).astype(np.int32)
        means = sparse.coo_array((1 / np.bincount(term)[term], (row[term], seen)))
        return kept[stored], row[neighbors[stored]], (stored + 1) / len(stored), means


def _metric(model: Model, data: Data) -> Float[np.ndarray, "axes axes"]:
    """That of the correlation among neighbours. A long-range part may have quite another shape."""
    places = Places(data)
    spacing = (
        steps_of(places.points, places.space).distance if places.space.timed else places.spacing()
    )
    return stretch(model.latent, data.sites.space, within=3 * spacing)


def _ranks(points: Float[np.ndarray, "n axes"], search: Float[np.ndarray, "n axes"]) -> Index:
    """When each point comes. Equal points come together."""
    first = first_equal(points)
    first = np.arange(len(points)) if first is None else first
    places = np.flatnonzero(first == np.arange(len(points)))
    places = places[np.lexsort(points[places].T)]
    rank = np.zeros(len(points), np.int64)
    rank[places[coarse_to_fine(search[places])]] = np.arange(len(places))
    return rank[first]


def _width(sizes: list[int], n_observed: int) -> int:
    """The width with the least work. A shared term is factorised twice."""
    widths = np.arange(1, np.clip(n_observed // _ENOUGH, 1, _WIDEST) + 1)
    terms = np.ceil(np.array(sizes)[:, None] / widths).sum(axis=0)
    return int(widths[np.argmin(terms * (1 + 0.6 * (widths > 1) + 0.05 * widths))])


def _reader(means: sparse.coo_array, replicates: Index, shape: tuple[int, ...]) -> sparse.csr_array:
    width, slots = len(replicates), np.flatnonzero(replicates >= 0)
    rows = means.row.astype(np.int64)[:, None] * width + slots
    columns = means.col[:, None] + replicates[slots].astype(np.int64) * shape[1]
    entries = means.data.repeat(len(slots)), (rows.ravel(), columns.ravel())
    return sparse.csr_array(entries, shape=(means.shape[0] * width, shape[0] * shape[1]))
