"""Searches of a k-d tree for pairs of places, in batches and in the order of its leaves."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxsk._backend.batches import batches
from jaxsk.data.places import HostShard, Places
from jaxsk.geometry.neighbors import Index

_BATCH = 2**18  # pairs or neighbours at a time
_TIE = 1e-9


def widened(distance: Any, places: Places, relative: float = 1e-15) -> Any:
    """The largest distance that ties with this one, given how the coordinates were rounded."""
    return distance * (1 + relative) + np.minimum(places.resolution, 1e-6 * distance)


def reach_of(distance: Any, places: Places) -> Any:
    """A straight-line length beyond which no pair is within this distance."""
    return places.space.chord(widened(distance, places)) * (1 + 1e-14) + places.resolution


def pairs_within(
    places: Places, distance: float, share: HostShard
) -> Iterator[tuple[Index, Index]]:
    """The pairs within this distance, and perhaps some that a rounding error puts beyond it."""
    if share.size > 1:
        yield from _share_within(places, reach_of(distance, places), share)
        return
    found = places.tree.query_pairs(reach_of(distance, places), places.norm, output_type="ndarray")
    found = found.astype(np.int32)
    for part in batches(len(found), _BATCH):
        yield found[part, 0], found[part, 1]


def _share_within(places: Places, reach: float, share: HostShard) -> Iterator[tuple[Index, Index]]:
    own = places.tree.indices[share.owns(places.tree.indices)].astype(np.int32)
    for batch in np.array_split(own, 1 + len(own) // 4096):
        tree = KDTree(places.points[batch])
        found = tree.sparse_distance_matrix(places.tree, reach, places.norm, output_type="ndarray")
        a, b = batch[found["i"]], found["j"].astype(np.int32)
        yield a[a < b], b[a < b]


def count_pairs_within(
    places: Places, cutoffs: Float[np.ndarray, "..."], sample: Index | None = None
) -> float:
    """How many pairs of observations at different places are within their cutoff.

    None is stored. Given a sample of the places, this is an estimate from their neighbours.
    """
    loads = places.loads if cutoffs.ndim else places.loads.sum(axis=1, keepdims=True)
    tree = places.tree if sample is None else KDTree(places.points[sample], leafsize=1)
    rows = loads if sample is None else loads[sample]
    total = 0.0
    for (a, b), cutoff in np.ndenumerate(np.atleast_2d(cutoffs)):
        weights = rows[:, a].astype(float), loads[:, b].astype(float)
        total += tree.count_neighbors(places.tree, reach_of(cutoff, places), places.norm, weights)
        total -= weights[0] @ rows[:, b]
    return total / 2 * len(places) / len(rows)


def nearest_pairs(places: Places, k: int, share: HostShard) -> Iterator[tuple[Index, Index]]:
    """Each place with its `k` nearest sites elsewhere and all that tie, each pair once.

    Of two places that choose each other, the first in leaf order gives the pair. The second sees
    that from the first's reach, so that no list of pairs is ever sorted.
    """
    n = len(places)
    if n < 2:
        return
    order = places.tree.indices.astype(np.int32)
    rank, reach = np.empty(n, np.int32), np.zeros(n)
    rank[order] = np.arange(n, dtype=np.int32)
    start, width = 0, k + 1
    while start < n:
        batch = order[start : start + max(1, _BATCH // width)]
        a, b, chord = map(
            np.concatenate, zip(*_choose(places, batch, k, width, reach), strict=True)
        )
        is_new = ((rank[b] > rank[a]) | (chord > reach[b])) & share.owns(a)
        yield a[is_new], b[is_new]
        # On a grid most places have ties, and asking for them at once saves a second query.
        start, width = start + len(batch), max(k, round(len(a) / len(batch))) + 1


def estimate_nearest_pairs(places: Places, k: int) -> tuple[float, float]:
    """How many pairs of observations `nearest_pairs` stands for, and the error of that estimate.

    It is taken from a sample of the observations, so that a crowded place is not overlooked. A
    choice counts half where it is returned.
    """
    loads, order = places.loads.sum(axis=1, dtype=float), places.tree.indices.astype(np.int32)
    size, reach = int(np.clip(2**17 // k, 32, 1024)), np.zeros(len(places))
    rng = np.random.default_rng(0)
    marks = (np.arange(size) + rng.random(size)) * (loads.sum() / size)
    sample = order[np.searchsorted(loads[order].cumsum(), marks)]
    chosen = _choose(places, np.unique(sample), k, k + 1, reach)
    a, b, chord = map(np.concatenate, zip(*chosen, strict=True))
    each = np.bincount(a, loads[b])[sample] * loads.sum()

    chance = np.bincount(sample)[a] * loads[b]
    some = rng.choice(len(a), 4 * size, p=chance / chance.sum())
    for batch in np.array_split(np.unique(b[some]), 4):
        list(_choose(places, batch, k, k + 1, reach))  # for how far each reaches
    share = 1 - (chord[some] <= reach[b[some]]) / 2
    spread = np.hypot(each.std() / each.mean(), share.std() / share.mean())
    count = each.mean() * share.mean()
    return count, count * spread / np.sqrt(size)


def _choose(
    places: Places, batch: Index, k: int, width: int, reach: Float[np.ndarray, " places"]
) -> Iterator[tuple[Index, Index, Float[np.ndarray, " n"]]]:
    """Yields places, their choices and the chords between, and notes how far each reaches."""
    width = min(width, len(places) - 1)
    workers = -1 if len(batch) * width > 20_000 else 1  # threads take time to start
    chord, other = places.tree.query(places.points[batch], k=width + 1, workers=workers)
    chord, other = chord[:, 1:], other[:, 1:].astype(np.int32)
    kth: Any = k - 1 if places.sizes is None else np.sum(places.sizes[other].cumsum(1) < k, axis=1)
    kth_chord = chord[np.arange(len(batch)), np.minimum(kth, width - 1)]
    reach[batch] = widened(kth_chord, places, _TIE)
    chosen = chord <= reach[batch, None]
    may_have_more = chosen[:, -1] & (width < len(places) - 1)
    chosen[may_have_more] = False
    yield np.repeat(batch, chosen.sum(axis=1)), other[chosen], chord[chosen]
    rest, step = batch[may_have_more], max(1, _BATCH // (2 * width))
    for part in batches(len(rest), step):
        yield from _choose(places, rest[part], k, 2 * width, reach)
