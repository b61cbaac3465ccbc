"""A rule that adds a sample of longer lags to near pairs, which alone cannot see a long range."""

from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

from jaxsk._core.arguments import as_count, expect
from jaxsk._core.errors import InputError
from jaxsk.data.data import Data
from jaxsk.data.places import HostShard, Places
from jaxsk.geometry.neighbors import GRID, Index, remoteness, rounded
from jaxsk.pairs.joining import Joiner
from jaxsk.pairs.pairs import Pairs
from jaxsk.pairs.rules import MAX_PAIRS, Nearest, PairRule, places_of
from jaxsk.pairs.space_time import balanced

_SMALLEST_GROUP = 8  # places, whose nearest then lie about a fifth of a square region apart


class Mixed(PairRule):
    """The rule that takes the pairs of `near`, and `far` partners a site at growing distances.

    Near pairs cannot see a range that is many times their length, and these can. For each far
    partner, the places are dealt at random into groups, and each takes the nearest in its own
    group. The number of groups grows geometrically, so that the lags spread evenly over the
    logarithm of distance. The sample does not depend on the order of the rows. Where distances tie,
    as on a grid, a rotation of the sites may give another sample.

    Args:
        near: The rule for the near pairs, by default `Nearest(10)`. Its `weight` serves all pairs.
        far: The number of longer lags of each site, each of which adds about 0.7 pairs a site.
        max_pairs: More pairs than this are refused.
        seed: Another seed gives another sample.

    Example:
        >>> data = sk.Data(np.sin(np.arange(200.0)), sk.Sites(x=np.arange(200.0)))
        >>> bool(sk.Mixed(sk.Nearest(2), far=3).select(data).distance.max() > 10)
        True
    """

    near: PairRule
    far: int = eqx.field(static=True)
    max_pairs: int = eqx.field(static=True)
    seed: int = eqx.field(static=True)

    def __init__(
        self,
        near: PairRule | None = None,
        far: int = 5,
        max_pairs: int = MAX_PAIRS,
        *,
        seed: int = 0,
    ) -> None:
        self.near = Nearest(10) if near is None else near
        expect(self.near, PairRule, "Nearest(10) or Cutoff(150.0)")
        self.far, self.max_pairs = as_count(far, "far"), as_count(max_pairs, "max_pairs")
        self.seed = as_count(seed, "seed", least=0)

    def select(self, data: Data) -> Pairs:
        near, places = self.near.select(data), places_of(data)
        joiner = Joiner(data, places)
        reached = 2 * len(near) * len(places) / float(places.loads.sum()) ** 2
        for count in joiner.join(self._draw(balanced(places), reached), HostShard()):
            self._check(len(near) + count)
        far = joiner.pairs()
        keys, first = np.unique(_keys(far, data), return_index=True)
        far = far[first[~np.isin(keys, _keys(near, data))]]
        weight = getattr(self.near, "weight", None)
        if weight is not None and len(far):
            # Taken together, since the function may give every far pair a weight of 0.
            return _joined(near, far).with_weights(weight)
        return _joined(near, far)

    def _draw(self, places: Places, reached: float) -> Iterator[tuple[Index, Index]]:
        """Pairs of places, from just beyond the number of neighbours that `near` has reached."""
        n, points, rng = len(places), rounded(places.points), np.random.default_rng(self.seed)
        order = np.lexsort([*points.T, remoteness(places.points)]).astype(np.int32)
        most = max(n / _SMALLEST_GROUP, 1)
        counts = np.geomspace(np.clip(reached, 1, most), most, min(self.far, n) + 1)[1:]
        for count in counts.astype(int):
            apart = np.column_stack([points[order], rng.permutation(n) % count * (4 * GRID)])
            tree = KDTree(apart, balanced_tree=False, compact_nodes=False)
            two = tree.query(apart[tree.indices], 2)[1]
            partner = np.empty(n, int)
            partner[tree.indices] = np.where(two[:, 0] == tree.indices, two[:, 1], two[:, 0])
            once = (partner[partner] != np.arange(n)) | (partner > np.arange(n))
            yield order[once], order[partner[once]]

    def _check(self, count: int) -> None:
        if count > self.max_pairs:
            raise InputError(
                f"{self!r} gives about {count:,} pairs or more, above the limit of "
                f"{self.max_pairs:,}: use fewer far lags, or raise max_pairs=."
            )

    def __repr__(self) -> str:
        return f"Mixed({self.near!r}, far={self.far}{f', seed={self.seed}' * (self.seed > 0)})"


def _keys(pairs: Pairs, data: Data) -> Int[np.ndarray, " pairs"]:
    """One number for each unordered pair of observations."""
    count, (a, b) = data.n_variables, pairs.components or (0, 0)
    i, j = pairs.i.astype(np.int64) * count + a, pairs.j.astype(np.int64) * count + b
    return np.minimum(i, j) * (len(data.sites) * count) + np.maximum(i, j)


def _joined(near: Pairs, far: Pairs) -> Pairs:
    columns = zip(jax.tree.leaves(near), jax.tree.leaves(far), strict=True)
    return jax.tree.unflatten(jax.tree.structure(far), map(np.concatenate, columns))
