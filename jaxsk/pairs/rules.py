"""Rules that choose the pairs of a pairwise likelihood."""

import abc
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import equinox as eqx
import numpy as np

from jaxsk._core.arguments import as_count, counted
from jaxsk._core.errors import InputError, warn
from jaxsk._core.parameters import is_traced
from jaxsk.data.arrays import as_numbers
from jaxsk.data.data import Data
from jaxsk.data.places import HostShard, Places
from jaxsk.data.times import as_duration
from jaxsk.geometry.neighbors import Index
from jaxsk.pairs.joining import Joiner
from jaxsk.pairs.pairs import Pairs
from jaxsk.pairs.search import (
    count_pairs_within,
    estimate_nearest_pairs,
    nearest_pairs,
    pairs_within,
    widened,
)
from jaxsk.pairs.space_time import balanced, boxed

MAX_PAIRS = 200_000_000
_FEW_PAIRS = 500_000  # are cheaper to gather than to count first
Weight: TypeAlias = Callable[[np.ndarray], Any] | None


class PairRule(eqx.Module):
    """The base of every rule that chooses the pairs of a composite likelihood.

    A subclass writes `select`, which takes data and gives `Pairs`. `fit` takes any rule as
    `pairs=`.

    Example:
        >>> class Consecutive(sk.PairRule):
        ...     def select(self, data):
        ...         i = np.arange(len(data.sites) - 1)
        ...         return sk.Pairs(i, i + 1, data.sites.distance(i, i + 1))
        >>> data = sk.Data([0.3, -0.1, 1.2], sk.Sites(x=[0.0, 1.0, 2.5]))
        >>> Consecutive().select(data).distance.tolist()
        [1.0, 1.5]
    """

    @abc.abstractmethod
    def select(self, data: Data) -> Pairs:
        """The pairs of these data, each unordered pair once."""

    def select_shard(self, data: Data, share: HostShard) -> Pairs:
        """One host's part of those pairs. The built-in rules never hold the other parts."""
        return self.select(data)[share.rank :: share.size]


class Cutoff(PairRule):
    """The rule that takes every pair of sites within a distance, those at that distance included.

    Args:
        d: The distance, in the unit of the sites. For several variables, a symmetric matrix gives
            each pair of them its own.
        max_pairs: More pairs than this are refused, before they are stored.
        time: For sites with times, the greatest time lag, which for dates is in days. By default
            there is none. Observations at one place and different times make a pair.
        weight: A function from an array of distances to the weights of those pairs.

    Example:
        >>> data = sk.Data([0.3, -0.1, 1.2], sk.Sites(x=[0.0, 1.0, 2.5]))
        >>> sorted(sk.Cutoff(2.0).select(data).distance.tolist())
        [1.0, 1.5]
    """

    d: float | tuple[tuple[float, ...], ...] = eqx.field(static=True)
    time: float | None = eqx.field(static=True)
    max_pairs: int = eqx.field(static=True)
    weight: Weight = eqx.field(static=True)

    def __init__(
        self, d: Any, max_pairs: int = MAX_PAIRS, *, time: Any = None, weight: Weight = None
    ) -> None:
        self.time = None if time is None else _as_time_cutoff(time)
        self.d = _as_cutoff(d, may_be_zero=bool(self.time))
        self.max_pairs, self.weight = as_count(max_pairs, "max_pairs"), _as_function(weight)

    def select(self, data: Data) -> Pairs:
        return self.select_shard(data, HostShard())

    def select_shard(self, data: Data, share: HostShard) -> Pairs:
        places, cutoffs = places_of(data), np.array(self.d)
        if cutoffs.ndim and len(cutoffs) != data.n_variables:
            raise InputError(
                f"The cutoff is a {len(cutoffs)}×{len(cutoffs)} matrix, but the data have "
                f"{counted(data.n_variables, 'variable')}: give one row for each, or one number."
            )
        advice, time = (
            "a smaller cutoff, or Nearest(10)",
            np.inf if self.time is None else self.time,
        )
        if data.sites.space.timed:
            advice = "a cutoff in time=, or Nearest(10)" if self.time is None else advice
            # The ball of a cutoff fills more than half of the box around it.
            self._check_count(boxed(places, cutoffs.min(), time), np.ones(()), advice, slack=2)
            found = pairs_within(boxed(places, cutoffs.max(), time), 1.0, share)
        elif self.time is None:
            self._check_count(places, cutoffs, advice)
            found = pairs_within(places, cutoffs.max(), share)
        else:
            raise InputError("The cutoff bounds a time lag, but the sites have none: give time=.")
        joiner = Joiner(data, places, cutoffs, widened(cutoffs, places))
        pairs = _gather(self, joiner, found, share, advice)
        if not has_lags(pairs, data):
            unit, spacing = data.sites.unit, places.spacing()
            span = "" if self.time is None else f" and {time:g} {data.sites.time_unit}"
            raise InputError(
                f"No pair of sites that are observed together is within the cutoff of "
                f"{cutoffs.max():g} {unit}{span}. "
                + (
                    "Use a larger one, or Nearest(10)."
                    if data.sites.space.timed
                    else f"The typical distance to the nearest neighbour is {spacing:.4g} {unit}: "
                    "use a cutoff of a few times that, or Nearest(10)."
                )
            )
        return _finish(self, pairs, places)

    def _check_count(
        self, places: Places, cutoffs: np.ndarray, advice: str, slack: int = 1
    ) -> None:
        """Counts only as closely as it takes to tell which side of the limit the pairs are on."""
        limit = slack * self.max_pairs
        if int(places.loads.sum()) ** 2 / 2 <= limit:
            return
        # Each sample is trusted only beyond its margin, which crowded places widen.
        within = places.count_within()
        for size, margin in [(16, 100), (max(512, len(places) // 2000), 2)]:
            count = within + count_pairs_within(places, cutoffs, places.sample(size))
            if count > margin * places.largest**2 * limit:
                break
        else:
            if count > limit / 4:
                count = within + count_pairs_within(places, cutoffs)
        if count > limit:
            raise _too_many(self, f"about {count:,.0f}", advice)

    def __repr__(self) -> str:
        time = "" if self.time is None else f", time={self.time}"
        return _describe(self, f"{np.array(self.d).tolist()}{time}")


class Nearest(PairRule):
    """The rule that pairs each site with its `k` nearest at other places, and any that tie.

    It is the default of `fit`. Where sites have times, the typical step from one place to the next
    counts as much as two typical steps in time, and the same place at another time is a neighbour.

    Args:
        k: The number of neighbours. Scattered sites give about 0.6·k pairs each.
        max_pairs: More pairs than this are refused, before they are stored.
        weight: A function from an array of distances to the weights of those pairs.

    Example:
        >>> data = sk.Data([0.3, -0.1, 1.2], sk.Sites(x=[0.0, 1.0, 2.5]))
        >>> sorted(sk.Nearest(1).select(data).distance.tolist())
        [1.0, 1.5]
    """

    k: int = eqx.field(static=True)
    max_pairs: int = eqx.field(static=True)
    weight: Weight = eqx.field(static=True)

    def __init__(self, k: int = 10, max_pairs: int = MAX_PAIRS, *, weight: Weight = None) -> None:
        self.k = as_count(k, "The number of neighbours")
        self.max_pairs, self.weight = as_count(max_pairs, "max_pairs"), _as_function(weight)

    def select(self, data: Data) -> Pairs:
        return self.select_shard(data, HostShard())

    def select_shard(self, data: Data, share: HostShard) -> Pairs:
        places, advice = places_of(data), "fewer neighbours"
        k = min(self.k, len(data.sites))
        # Every place chooses at least this many others, and at most two choose each pair.
        chosen = min(math.ceil(k / places.largest), len(places) - 1)
        fewest = int(places.loads.sum()) * chosen * int(places.loads.sum(axis=1).min()) // 2
        if fewest > self.max_pairs:
            raise _too_many(self, f"at least {fewest:,}", advice)
        searched = balanced(places)
        self._check_count(searched, k, advice)
        found = nearest_pairs(searched, k, share)
        pairs = _gather(self, Joiner(data, places), found, share, advice)
        if not has_lags(pairs, data):
            raise InputError(
                "No two neighbouring sites are observed in the same replicate, so there is no "
                "pair: use more neighbours, or check the replicates."
            )
        return _finish(self, pairs, places)

    def _check_count(self, places: Places, k: int, advice: str) -> None:
        """Estimates the count, and takes it in full if the estimate is near the limit."""
        loads = places.loads.sum(axis=1, dtype=np.int64)
        # Ties multiply the choices of a place, on a grid in four dimensions by as much as 8.
        most = 8 * int(loads.sum()) * (k * places.loads.shape[1] + int(loads.max()))
        if most <= self.max_pairs:
            return
        estimate, error = estimate_nearest_pairs(places, k)
        count = places.count_within()
        if count + estimate + 4 * error <= max(self.max_pairs, _FEW_PAIRS):
            return
        if count + estimate - 4 * error > self.max_pairs:
            raise _too_many(self, f"about {count + estimate:,.0f}", advice)
        for a, b in nearest_pairs(places, k, HostShard()):
            count = count + int(loads[a] @ loads[b])
            if count > self.max_pairs:
                raise _too_many(self, f"at least {count:,}", advice)

    def __repr__(self) -> str:
        return _describe(self, self.k)


def has_lags(pairs: Pairs, data: Data) -> bool:
    """Whether some pair joins two places, or two times."""
    if pairs.distance.any() or not data.sites.space.timed:
        return bool(pairs.distance.any())
    time = data.sites.points[:, -1]
    return bool(np.any(time[pairs.i] != time[pairs.j]))


def _as_time_cutoff(time: Any) -> float:
    lag = as_duration(time, "The cutoff in time")
    if lag.ndim or not lag >= 0:
        raise InputError(f"The cutoff in time must be one time lag of 0 or more, not {time!r}.")
    return float(lag)


def _as_cutoff(d: Any, may_be_zero: bool) -> float | tuple[tuple[float, ...], ...]:
    everything = isinstance(d, float) and d == np.inf
    cutoffs = np.array(d) if everything else as_numbers(d, "The cutoff")
    if not np.all(cutoffs >= 0) or not (cutoffs.any() or may_be_zero):
        raise InputError(f"The cutoff must be a positive distance, not {cutoffs.tolist()}.")
    if not cutoffs.ndim:
        return float(cutoffs)
    square = cutoffs.shape == (len(cutoffs),) * 2
    if not square or not np.allclose(cutoffs, cutoffs.T, rtol=1e-12, atol=0):
        raise InputError(
            f"The cutoff must be a number, or a symmetric matrix with a row for each variable, "
            f"not {cutoffs.tolist()}."
        )
    return tuple(map(tuple, np.maximum(cutoffs, cutoffs.T).tolist()))


def _as_function(weight: Any) -> Weight:
    if weight is not None and not callable(weight):
        raise InputError("A rule's weight is a function of distance: for an array, see Pairs.")
    return weight


def places_of(data: Data) -> Places:
    if not isinstance(data, Data):
        raise InputError(f"Pairs are chosen from Data(values, sites), not {type(data).__name__}.")
    if is_traced(data):
        raise InputError("Pairs are chosen on the host: call select before jit, grad or vmap.")
    places = Places(data)
    if len(places) < 2:
        raise InputError(
            f"The data have observations at {counted(len(places), 'place')}, and a pair takes "
            f"two: check the coordinates and the missing values."
        )
    return places


def _gather(
    rule: Cutoff | Nearest,
    joiner: Joiner,
    found: Iterator[tuple[Index, Index]],
    share: HostShard,
    advice: str,
) -> Pairs:
    for count in joiner.join(found, share):
        if count > rule.max_pairs:
            raise _too_many(rule, f"at least {count:,}", advice)
    return joiner.pairs()


def _finish(rule: Cutoff | Nearest, pairs: Pairs, places: Places) -> Pairs:
    coincident = places.count_coincident()
    if coincident:
        warn(
            f"Left out {counted(coincident, 'pair')} at distance 0, from duplicate rows at the "
            + (
                "same place and time. A column that tells them apart goes in replicate=."
                if places.space.timed
                else "same place. If those rows are repeats in time, name their column in "
                "replicate=, or in time= for a correlation in space and time."
            )
        )
    return pairs if rule.weight is None else pairs.with_weights(rule.weight)


def _too_many(rule: Cutoff | Nearest, count: str, advice: str) -> InputError:
    return InputError(
        f"{rule!r} gives {count} pairs, above the limit of {rule.max_pairs:,}: "
        f"use {advice}, or raise max_pairs=."
    )


def _describe(rule: Cutoff | Nearest, setting: Any) -> str:
    limit = "" if rule.max_pairs == MAX_PAIRS else f", max_pairs={rule.max_pairs}"
    weight = "" if rule.weight is None else f", weight={getattr(rule.weight, '__name__', '…')}"
    return f"{type(rule).__name__}({setting}{limit}{weight})"
