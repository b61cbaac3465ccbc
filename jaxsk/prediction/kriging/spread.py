"""Neighbours at several distances, for targets in large gaps."""

import math
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from jaxsk._core.arguments import as_count
from jaxsk._core.errors import InputError
from jaxsk.geometry.neighbors import Index, rounded, search_tree
from jaxsk.geometry.ordering import coarse_to_fine
from jaxsk.prediction.kriging.conditioning_data import ConditioningData

_THINNING = 4  # from one level to the next
_FEWEST = 6  # neighbours from a level


class Spread(int):
    """A number of neighbours for `predict`, to be taken at several distances from each target.

    The nearest data of a target in a large gap all lie on one stretch of its edge. These come from
    ever sparser thinnings of the data, and surround it, so that the same number comes closer to
    kriging from all data. It is an `int`, and is made from one.

    Example:
        >>> neighbors = sk.Spread(100)  # for predict(…, neighbors=neighbors)
        >>> int(neighbors)
        100
    """

    def __new__(cls, k: int = 100) -> Self:
        return super().__new__(cls, as_count(k, "The number of neighbours"))

    def __repr__(self) -> str:
        return f"Spread({int(self)})"

    def __str__(self) -> str:
        return str(int(self))


class Everything(int):
    """What `neighbors="all"` stands for. The number is that of the neighbours for the variance."""

    def __new__(cls, k: int = 64) -> Self:
        return super().__new__(cls, k)

    def __repr__(self) -> str:
        return "'all'"


def as_neighbors(value: Any, kriges: bool) -> int | None:
    """What a verb was given as `neighbors`, checked. `kriges` is false for a sampled law."""
    if isinstance(value, str):
        if value != "all":
            raise InputError(f"neighbors takes a number, Spread(…) or 'all', not {value!r:.40}.")
        value = Everything()
    if not isinstance(value, Spread | Everything):
        return None if value is None else as_count(value, "neighbors")
    if not kriges:
        raise InputError(
            f"A sampled law takes the nearest neighbours, and not {value!r}: give a plain number, "
            "or use linear kriging or a family such as TukeyGH."
        )
    return value


class SpreadNeighborhoods:
    """Finds `k` entries of each variable: from each level in turn, the nearest not yet taken."""

    def __init__(self, known: ConditioningData, k: int, n_variables: int) -> None:
        self._known, points = known, known.search_points(known.points)
        self._levels = [
            [
                (np.append(entries, -1), search_tree(points[entries]), quota)
                for entries, quota in _levels(np.flatnonzero(known.variable == v), points, int(k))
            ]
            for v in range(n_variables)
        ]

    def of(
        self, points: Float[np.ndarray, "targets dim"], without: Index | None = None
    ) -> Int[np.ndarray, "targets neighbors"]:
        """Each target's entries, other than those at its own place; −1 where there are too few."""
        found, points = [], self._known.search_points(points)
        for levels in self._levels:
            taken = np.zeros((len(points), 0), int)
            for entries, tree, quota in levels:
                near = entries[tree.query(points, taken.shape[1] + quota + 1)[1]]
                spent = (near[:, :, None] == taken[:, None]).any(axis=-1)
                if without is not None:
                    spent |= self._known.place[near] == without[:, None]
                first = np.argsort(spent, axis=1, kind="stable")[:, :quota]
                new = np.take_along_axis(np.where(spent, -1, near), first, axis=1)
                taken = np.hstack([taken, new])
            found.append(taken)
        return np.hstack(found)


def _levels(entries: Index, points: Float[np.ndarray, "n dim"], k: int) -> list[tuple[Index, int]]:
    """Nested, evenly spread subsets, from all entries down to about k, and how many each gives."""
    n = len(entries)
    count = min(math.ceil(math.log(max(n / (k + 1), 1), _THINNING)), k // _FEWEST - 2)
    if count < 1:
        return [(entries, k)]
    entries = entries[np.lexsort(points[entries].T)]
    entries = entries[coarse_to_fine(rounded(points[entries]))]
    quota = k // (count + 2)  # the whole set gives a double share, for targets among the data
    sizes = np.ceil(np.geomspace(n, k + 1, count + 1)).astype(int)
    return [(entries, k - count * quota), *((entries[:size], quota) for size in sizes[1:])]
