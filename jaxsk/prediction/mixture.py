"""Weighted mixtures of predictive distributions: over draws of the parameters, or over models."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, ndtri

from jaxsk.prediction.laws import Law, Values
from jaxsk.prediction.prediction import Prediction

_MOST_STEPS, _TOLERANCE = 100, 1e-9  # of the search for a quantile, in its normal score
_ATOMS = 2**24  # quantiles that are held at once, for the CRPS


def mixed(predictions: Sequence[Prediction], weights: Sequence[float], counts: bool) -> Prediction:
    """One prediction from several at the same targets. `counts` tells if the values are whole."""
    first = predictions[0]
    if len(predictions) == 1:
        return first
    law = Mixture([each.law for each in predictions], np.array(weights) / np.sum(weights), counts)
    error = None
    if first.mc_error is not None:  # the parts share their random numbers
        error = law.average([np.asarray(each.mc_error) for each in predictions])
    return dataclasses.replace(first, law=law, mc_error=error)


@dataclasses.dataclass(frozen=True)
class Mixture:
    """A `Law` that is each of `laws` with the chance in `weights`."""

    laws: Sequence[Law]
    weights: Float[np.ndarray, " parts"]
    counts: bool

    def average(self, parts: Sequence[Values]) -> Values:
        """The weighted mean, which is exact where all the parts agree."""
        pairs = zip(self.weights[1:], parts[1:], strict=True)
        return parts[0] + sum(weight * (part - parts[0]) for weight, part in pairs)

    @functools.cached_property
    def mean(self) -> Values:
        return self.average([law.mean for law in self.laws])

    @functools.cached_property
    def variance(self) -> Values:
        return self.average([law.variance + (law.mean - self.mean) ** 2 for law in self.laws])

    def cdf(self, z: Values) -> Values:
        return self._chance("cdf", z)

    def exceedance(self, z: Values) -> Values:
        return self._chance("exceedance", z)

    def logpdf(self, z: Values) -> Values:
        parts = np.stack([law.logpdf(z) for law in self.laws], axis=-1)
        return logsumexp(parts, axis=-1, b=self.weights)

    def quantile(self, p: Values) -> Values:
        """The last few are kept, since a map and its pictures ask for the same."""
        return self._search(p) if np.ndim(p) else self._kept_quantile(float(p)).copy()

    @functools.cached_property
    def _kept_quantile(self) -> Callable[[float], Values]:
        search = dataclasses.replace(self)._search  # of a copy, which makes no cycle
        return functools.lru_cache(maxsize=4)(lambda p: search(np.array(p)))

    @np.errstate(invalid="ignore", divide="ignore")
    def _search(self, p: Values) -> Values:
        """A quantile lies between the least and the greatest quantile of the parts."""
        low = high = self.laws[0].quantile(p)
        for law in self.laws[1:]:
            own = law.quantile(p)
            low, high = np.minimum(low, own), np.maximum(high, own)
        at_low = self._cdf_where(low < high, low)
        high = np.where((at_low >= p) & (p < 1), low, high)  # as at an atom
        return self._least_count(p, low, high) if self.counts else self._root(p, low, high, at_low)

    def crps(self, z: Values) -> Values:
        """The mean of the parts' own, less what the mixture has in spread beyond theirs."""
        count = int(np.clip(_ATOMS // (len(self.laws) * max(self.mean.size, 1)), 16, 256))
        p = (np.arange(count) + 0.5).reshape(-1, *[1] * self.mean.ndim) / count
        atoms, even = [law.quantile(p) for law in self.laws], np.full(count, 1 / count)
        own = self.average([half_mean_difference(each, even) for each in atoms])
        whole = half_mean_difference(np.concatenate(atoms), np.outer(self.weights, even).ravel())
        return self.average([law.crps(z) for law in self.laws]) - (whole - own)

    def sample(self, generator: np.random.Generator, draws: int) -> Values:
        chosen = generator.choice(len(self.laws), (draws, *self.mean.shape), p=self.weights)
        result = np.empty(chosen.shape)
        for k, law in enumerate(self.laws):
            is_own = chosen == k
            if is_own.any():
                rank = np.maximum(np.cumsum(is_own, axis=0) - 1, 0)
                drawn = law.sample(generator, int(rank.max()) + 1)
                np.copyto(result, np.take_along_axis(drawn, rank, axis=0), where=is_own)
        return result

    def _chance(self, method: str, z: Values) -> Values:
        pairs = zip(self.weights, self.laws, strict=True)
        return np.minimum(sum(weight * getattr(law, method)(z) for weight, law in pairs), 1.0)

    def _cdf_where(self, is_wanted: np.ndarray, z: Values) -> Values:
        """NaN elsewhere, for which costly distributions do no work."""
        return self.cdf(np.where(is_wanted, z, np.nan))

    def _least_count(self, p: Values, low: Values, high: Values) -> Values:
        while np.any(is_open := (high - low > 1) & (high < 2**52)):
            middle = np.where(is_open, np.floor((low + high) / 2), low)
            reaches = self._cdf_where(is_open, middle) >= p
            low, high = np.where(reaches, low, middle), np.where(reaches, middle, high)
        return high

    def _root(self, p: Values, low: Values, high: Values, at_low: Values) -> Values:
        """The Illinois method, on normal scores, in which a cdf is nearly a straight line.

        Positive values, which may be very skewed, are taken by their logarithms.
        """
        goal, best, side = ndtri(p), high, np.zeros(high.shape)
        below, above = ndtri(at_low) - goal, ndtri(self._cdf_where(low < high, high)) - goal
        is_open = (low < high) & np.isfinite(high - low) & (above > _TOLERANCE)
        for _ in range(_MOST_STEPS):
            if not is_open.any():
                break
            share = below / (below - above)
            share = np.where((share > 0) & (share < 1), share, 0.5)
            between = np.where(low > 0, low * (high / low) ** share, low + share * (high - low))
            best = np.where(is_open, between, best)
            miss = ndtri(self._cdf_where(is_open, best)) - goal
            is_open &= (np.abs(miss) > _TOLERANCE) & (low < best) & (best < high)
            is_high = miss > 0
            below = np.where(is_high, below / np.where(side > 0, 2, 1), miss)
            above = np.where(is_high, miss, above / np.where(side < 0, 2, 1))
            low, high, side = np.where(is_high, low, best), np.where(is_high, best, high), miss
        return best


def half_mean_difference(
    atoms: Float[np.ndarray, "atoms ..."], weights: Float[np.ndarray, " atoms"]
) -> Values:
    """E|X − X′|/2, which is ∫ F·(1 − F), for values that take these atoms with these chances."""
    order = np.argsort(atoms, axis=0)
    chance = np.cumsum(weights[order], axis=0)[:-1]
    steps = np.diff(np.take_along_axis(atoms, order, axis=0), axis=0)
    return np.sum(chance * (1 - chance) * steps, axis=0)
