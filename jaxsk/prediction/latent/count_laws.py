"""The moments and the CRPS of counts, as sums of their tail chances outwards from the median."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsk.latent.observations import normal_scores
from jaxsk.prediction.blocked_laws import Rows
from jaxsk.prediction.latent.margin_laws import MarginLaws, gauss_legendre
from jaxsk.prediction.laws import Values

_NEGLIGIBLE = 1e-13  # the chance of the counts that are left out, on either side
_EXACT, _NODES = 32, 24  # terms of a sum that are added one by one, and nodes for all the others


class _Tail(NamedTuple):
    """Terms of a sum over j of the chance of lying more than j from the median, on one side."""

    distance: Rows
    weight: Rows
    chance: Rows

    def sum(self, terms: Rows) -> Values:
        return np.sum(self.weight * terms, axis=1)


class CountLaws(MarginLaws):
    """The distributions of counts."""

    def moments(self) -> tuple[Values, Values]:
        below, above = self._tails
        shift = above.sum(above.chance) - below.sum(below.chance)
        square = sum(tail.sum((2 * tail.distance + 1) * tail.chance) for tail in self._tails)
        return self._landmarks[:, 1] + shift, np.maximum(square - shift**2, np.finfo(float).tiny)

    def crps(self, z: Rows) -> Rows:
        """That at the median, plus the integral of 2F − 1 from there to z."""
        at_median = sum(tail.sum(tail.chance**2) for tail in self._tails)
        least, median, most = self._landmarks.T[..., None]
        columns = []
        for offset in np.where(np.isnan(z), 0.0, z - median).T[..., None]:
            is_above = offset > 0
            reach = np.minimum(np.abs(offset), np.where(is_above, most - median, median - least))
            whole = np.floor(reach)
            tail = self._tail(is_above, whole)
            passed = tail.sum(tail.chance) + ((reach - whole) * self._chance(is_above, whole))[:, 0]
            columns.append(at_median + np.abs(offset[:, 0]) - 2 * passed)
        return np.column_stack(columns)

    @functools.cached_property
    def _landmarks(self) -> Float[np.ndarray, "entries 3"]:
        """The least count that matters, the median, and the greatest."""
        return self.quantile(np.tile([_NEGLIGIBLE, 0.5, 1 - _NEGLIGIBLE], (len(self._sites[1]), 1)))

    @functools.cached_property
    def _tails(self) -> tuple[_Tail, _Tail]:
        least, median, most = self._landmarks.T[..., None]
        return self._tail(False, median - least + 1), self._tail(True, most - median + 1)

    def _tail(self, is_above: Any, count: Float[np.ndarray, "entries 1"]) -> _Tail:
        """The first `count` terms. A long sum ends with the integral of their broken line."""
        j = np.arange(min(_EXACT, count.max())) + 0 * count
        near = _Tail(j, 1.0 * (j < count), self._chance(is_above, j))
        if count.max() <= _EXACT:
            return near
        nodes, weights = gauss_legendre(_NODES)
        last = np.maximum(count - 1, _EXACT)
        span = np.log(last / _EXACT)
        inner = _EXACT * np.exp(span * (1 + nodes) / 2)
        weights = np.hstack([np.full((len(count), 2), 0.5), inner * span * weights / 2])
        distance = np.hstack([np.full_like(last, _EXACT), last, inner])
        j, share = np.divmod(distance, 1)
        halves = _Tail(j, (1 - share) * weights * (count > _EXACT), self._chance(is_above, j))
        others = _Tail(j + 1, share * weights * (count > _EXACT), self._chance(is_above, j + 1))
        return _Tail(*map(np.hstack, zip(near, halves, others, strict=True)))

    def _chance(self, is_above: Any, j: Rows) -> Rows:
        """That of a count more than j above the median, or more than j below it."""
        median = self._landmarks[:, 1:2]
        g = normal_scores(self._model, np.where(is_above, median + j, median - 1 - j), *self._sites)
        if np.ndim(is_above):
            return np.where(is_above, self._scores.exceedance(g), self._scores.cdf(g))
        return self._scores.exceedance(g) if is_above else self._scores.cdf(g)
