"""From pairs of places to pairs of observations."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxsk._backend.batches import batches
from jaxsk.data.data import Data
from jaxsk.data.places import HostShard, Places
from jaxsk.geometry.neighbors import Index
from jaxsk.pairs.pairs import Pairs, component_type, unchecked_pairs


class Joiner:
    """Collects the pairs of observations that pairs of places hold, a batch at a time.

    Args:
        cutoffs: The greatest distance, as a number or for each pair of variables.
        ties: The same, widened by rounding. A distance between the two counts as the cutoff.
    """

    def __init__(
        self, data: Data, places: Places, cutoffs: Any = np.inf, ties: Any = np.inf
    ) -> None:
        self._data, self._places, self._cutoffs, self._ties = data, places, cutoffs, ties
        self._points = np.asarray(data.sites.points, np.float64)
        self._columns: list[list[np.ndarray]] = [[] for _ in range(5 if data.variables else 3)]
        self._count = 0
        seen = ~np.isnan(data.cube)
        in_use = seen.any(axis=(0, 2))
        has_gaps = np.count_nonzero(seen) < np.count_nonzero(in_use) * seen[:, 0].size
        # One bit a replicate, shaped (sites, variables, bytes).
        self._bits = np.packbits(seen, axis=0).transpose(1, 2, 0).copy() if has_gaps else None
        self._step = max(1, 2**16 // (data.n_variables**2 * (1 + has_gaps * len(seen) // 64)))

    def join(self, found: Iterable[tuple[Index, Index]], share: HostShard) -> Iterator[int]:
        """Adds these pairs of places, and the pairs within each place. Yields the running count."""
        for a, b in found:
            for i, j in self._places.site_pairs(a, b):
                yield from self._add(i, j, apart=True)
        if self._data.n_variables > 1:
            shared = np.flatnonzero(np.count_nonzero(self._places.loads, axis=1) > 1)
            for i, j in self._places.site_pairs(*[shared[share.owns(shared)].astype(np.int32)] * 2):
                yield from self._add(i, j, apart=False)

    def pairs(self) -> Pairs:
        """All that was added. Each column's batches are freed as soon as it is whole."""
        whole = []
        while self._columns:
            whole.append(np.concatenate(self._columns.pop(0) or [np.zeros(0)]))
        i, j, distance, *components = whole
        return unchecked_pairs(i, j, distance, tuple(components) or None, len(self._points))

    def _add(self, i: Index, j: Index, apart: bool) -> Iterator[int]:
        for part in batches(len(i), self._step):
            batch = self._observations(i[part], j[part], apart)
            for column, values in zip(self._columns, batch, strict=True):
                column.append(values)
            self._count += len(batch[0])
            yield self._count

    def _observations(self, i: Index, j: Index, apart: bool) -> list[np.ndarray]:
        """i, j, the distance and any components, of the pairs that these sites give."""
        n = self._data.n_variables
        ends = self._points.take(i, axis=0), self._points.take(j, axis=0)
        distance = self._data.sites.space.distance(*ends)
        keep = np.empty((len(i), n, n), bool)
        if apart:
            differ = (distance > 0) | self._data.sites.space.timed
            keep[:] = (distance[:, None, None] <= self._ties) & differ[:, None, None]
        else:  # the sites of one place come in both orders, so the variables take only one
            keep[:] = np.triu(np.ones((n, n), bool), 1)
        if self._bits is not None:
            keep &= (self._bits[i][:, :, None] & self._bits[j][:, None]).any(axis=-1)
        if self._data.variables is None:
            kept = slice(None) if keep.all() else keep.ravel()
            return [i[kept], j[kept], np.minimum(distance[kept], np.max(self._cutoffs))]
        pair, a, b = np.nonzero(keep)
        distance = np.minimum(distance[pair], np.broadcast_to(self._cutoffs, (n, n))[a, b])
        return [i[pair], j[pair], distance, *(c.astype(component_type(n)) for c in (a, b))]
