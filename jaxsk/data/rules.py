"""Rules that choose the pairs of a pairwise likelihood."""

import abc
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import equinox as eqx
import numpy as np

from jaxsk.data.arrays import as_count, as_numbers, counted
from jaxsk.data.data import Data
from jaxsk.data.joining import Joiner
from jaxsk.data.pairs import Pairs
from jaxsk.data.places import Index, Places, Share
from jaxsk.data.search import count_pairs_within, nearest_pairs, pairs_within, widened
from jaxsk.errors import InputError, warn
from jaxsk.parameters import is_traced

MAX_PAIRS = 200_000_000
Weight: TypeAlias = Callable[[np.ndarray], Any] | None


class PairRule(eqx.Module):
    """A way to choose pairs. A subclass writes `select`."""

    @abc.abstractmethod
    def select(self, data: Data) -> Pairs:
        """The pairs of these data, each unordered pair once."""

    def select_share(self, data: Data, share: Share) -> Pairs:
        """One host's part of those pairs. The built-in rules never hold the other parts."""
        return self.select(data)[share.rank :: share.size]


class Cutoff(PairRule):
    """Every pair within a distance, those at that distance included.

    Args:
        d: The distance, in the unit of the sites. For several variables, a symmetric matrix gives
            each pair of them its own.
        max_pairs: More pairs than this are refused, before they are stored.
        weight: A function from an array of distances to the weights of those pairs.
    """

    d: float | tuple[tuple[float, ...], ...] = eqx.field(static=True)
    max_pairs: int = eqx.field(static=True)
    weight: Weight = eqx.field(static=True)

    def __init__(self, d: Any, max_pairs: int = MAX_PAIRS, *, weight: Weight = None) -> None:
        self.d = _as_cutoff(d)
        self.max_pairs, self.weight = as_count(max_pairs, "max_pairs"), _as_function(weight)

    def select(self, data: Data) -> Pairs:
        return self.select_share(data, Share())

    def select_share(self, data: Data, share: Share) -> Pairs:
        places, cutoffs = _places_of(data), np.array(self.d)
        if cutoffs.ndim and len(cutoffs) != data.n_variables:
            raise InputError(
                f"The cutoff is a {len(cutoffs)}×{len(cutoffs)} matrix, but the data have "
                f"{counted(data.n_variables, 'variable')}: give one row for each, or one number."
            )
        self._check_count(places, cutoffs)
        joiner = Joiner(data, places, cutoffs, widened(cutoffs, places))
        found = pairs_within(places, cutoffs.max(), share)
        pairs = _gather(self, joiner, found, share, "a smaller cutoff, or Nearest(10)")
        if not len(pairs) or not pairs.distance.any():
            unit, spacing = data.sites.unit, places.spacing()
            raise InputError(
                f"No pair of sites that are observed together is within the cutoff of "
                f"{cutoffs.max():g} {unit}. The typical distance to the nearest neighbour is "
                f"{spacing:.4g} {unit}: use a cutoff of a few times that, or Nearest(10)."
            )
        return _finish(self, pairs, places)

    def _check_count(self, places: Places, cutoffs: np.ndarray) -> None:
        """Counts only as closely as it takes to tell which side of the limit the pairs are on."""
        if int(places.loads.sum()) ** 2 / 2 <= self.max_pairs:
            return
        # Each sample is trusted only beyond its margin, which crowded places widen.
        within = places.count_within()
        for size, margin in [(16, 100), (max(512, len(places) // 2000), 2)]:
            count = within + count_pairs_within(places, cutoffs, places.sample(size))
            if count > margin * places.largest**2 * self.max_pairs:
                break
        else:
            if count > self.max_pairs / 4:
                count = within + count_pairs_within(places, cutoffs)
        if count > self.max_pairs:
            raise _too_many(self, f"about {count:,.0f}", "a smaller cutoff, or Nearest(10)")

    def __repr__(self) -> str:
        return _describe(self, np.array(self.d).tolist())


class Nearest(PairRule):
    """Each observed site with its `k` nearest at other places, and any that tie with the last.

    Args:
        k: The number of neighbours. Scattered sites give about 0.6·k pairs each.
        max_pairs: More pairs than this are refused.
        weight: A function from an array of distances to the weights of those pairs.
    """

    k: int = eqx.field(static=True)
    max_pairs: int = eqx.field(static=True)
    weight: Weight = eqx.field(static=True)

    def __init__(self, k: int = 10, max_pairs: int = MAX_PAIRS, *, weight: Weight = None) -> None:
        self.k = as_count(k, "The number of neighbours")
        self.max_pairs, self.weight = as_count(max_pairs, "max_pairs"), _as_function(weight)

    def select(self, data: Data) -> Pairs:
        return self.select_share(data, Share())

    def select_share(self, data: Data, share: Share) -> Pairs:
        places, advice = _places_of(data), "fewer neighbours"
        k = min(self.k, len(data.sites))
        # Every place chooses at least this many others, and at most two choose each pair.
        chosen = min(math.ceil(k / places.largest), len(places) - 1)
        fewest = int(places.loads.sum()) * chosen * int(places.loads.sum(axis=1).min()) // 2
        if fewest > self.max_pairs:
            raise _too_many(self, f"at least {fewest:,}", advice)
        pairs = _gather(self, Joiner(data, places), nearest_pairs(places, k, share), share, advice)
        if not len(pairs) or not pairs.distance.any():
            raise InputError(
                "No two neighbouring sites are observed in the same replicate, so there is no "
                "pair: use more neighbours, or check the replicates."
            )
        return _finish(self, pairs, places)

    def __repr__(self) -> str:
        return _describe(self, self.k)


def _as_cutoff(d: Any) -> float | tuple[tuple[float, ...], ...]:
    everything = isinstance(d, float) and d == np.inf
    cutoffs = np.array(d) if everything else as_numbers(d, "The cutoff")
    if not np.all(cutoffs >= 0) or not cutoffs.any():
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


def _places_of(data: Data) -> Places:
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
    share: Share,
    advice: str,
) -> Pairs:
    for count in joiner.join(found, share):
        if count > rule.max_pairs:
            raise _too_many(rule, f"at least {count:,}", advice)
    return joiner.pairs()


def _finish(rule: Cutoff | Nearest, pairs: Pairs, places: Places) -> Pairs:
    if coincident := places.count_coincident():
        warn(
            f"Left out {counted(coincident, 'pair')} at distance 0, from duplicate rows at the "
            f"same place. If those rows are repeats in time, name their column in replicate=."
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
