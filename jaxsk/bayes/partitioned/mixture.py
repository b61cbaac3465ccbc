"""Even mixtures of Gaussian laws, in NumPy."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.special import erf, ndtr, ndtri

from jaxsk.prediction.laws import NormalLaw, Values

_LAGS = 16  # each part meets twice this many others in the CRPS
_MOST_STEPS = 200


@dataclasses.dataclass(frozen=True)
class NormalMixture:
    """One law for each entry of an array. The parts run along a first axis; no variance is 0."""

    means: Float[np.ndarray, "parts ..."]
    variances: Float[np.ndarray, "parts ..."]

    @functools.cached_property
    def mean(self) -> Values:
        return self.means.mean(axis=0)

    @functools.cached_property
    def variance(self) -> Values:
        return self.variances.mean(axis=0) + self.means.var(axis=0)

    def cdf(self, z: Values) -> Values:
        return self._average(NormalLaw.cdf, z)

    def exceedance(self, z: Values) -> Values:
        return self._average(NormalLaw.exceedance, z)

    def logpdf(self, z: Values) -> Values:
        parts = (part.logpdf(z) for part in map(NormalLaw, self.means, self.variances))
        with np.errstate(invalid="ignore"):
            return functools.reduce(np.logaddexp, parts) - math.log(len(self.means))

    def crps(self, z: Values) -> Values:
        """E|X − z| − ½·E|X − X′|, in closed form for each part and each pair of parts.

        With more than 33 parts, evenly spread pairs stand for all.
        """
        m, v, count = self.means, self.variances, len(self.means)
        lags = np.arange(1, count)
        if count > 2 * _LAGS + 1:
            lags = 1 + (2 * np.arange(_LAGS) + 1) * (count // 2) // (2 * _LAGS)
        others = sum(_mean_abs(m - np.roll(m, k, 0), v + np.roll(v, k, 0)).mean(0) for k in lags)
        apart = (_mean_abs(0, 2 * v).mean(0) + others * (count - 1) / max(len(lags), 1)) / count
        return self._average(lambda part, z: _mean_abs(z - part.mean, part.variance), z) - apart / 2

    def quantile(self, p: Values) -> Values:
        shape, count = self.mean.shape, len(self.means)
        p = np.broadcast_to(p, np.broadcast_shapes(np.shape(p), shape))
        means, sds = self.means.reshape(count, -1), np.sqrt(self.variances).reshape(count, -1)
        rows = [_quantile(means, sds, row) for row in p.reshape(-1, means.shape[1])]
        return np.reshape(rows, p.shape)

    def _average(self, method: Callable[[NormalLaw, Values], Values], z: Values) -> Values:
        """Part by part, so that a list of arguments takes no more memory than its result."""
        parts = map(NormalLaw, self.means, self.variances)
        return sum((method(part, z) for part in parts), np.zeros(())) / len(self.means)


def _mean_abs(mean: Values | float, variance: Values) -> Values:
    """E|X| for a Gaussian X."""
    x = mean / np.sqrt(2 * variance)
    return mean * erf(x) + np.sqrt(2 * variance / math.pi) * np.exp(-x * x)


def _quantile(means: Values, sds: Values, p: Values) -> Values:
    """Newton's method for the normal score of the lower tail, between the parts' own quantiles.

    An upper tail is the lower one of the mirrored law. Entries drop out as they settle.
    """
    sign, inside = np.where(p > 0.5, -1.0, 1.0), (p > 0) & (p < 1)
    score, means = ndtri(np.where(inside, np.minimum(p, 1 - p), 0.5)), sign * means
    own = means + sds * score
    low, high = own.min(axis=0), own.max(axis=0)
    x, rest = own.mean(axis=0), np.arange(len(p))
    for step in range(_MOST_STEPS):
        now, t = x[rest], (x[rest] - means[:, rest]) / sds[:, rest]
        with np.errstate(all="ignore"):
            found = ndtri(ndtr(t).mean(axis=0))
            slope = (np.exp((found**2 - t * t) / 2) / sds[:, rest]).mean(axis=0)
            miss = found - score[rest]
            newton = now - miss / slope
        low[rest], high[rest] = np.where(miss < 0, (now, high[rest]), (low[rest], now))
        # Newton's steps may cycle between modes, so that late ones alternate with halving.
        useful = (newton >= low[rest]) & (newton <= high[rest]) & (step < 8 or step % 2 == 0)
        settled = np.abs(miss) < 1e-7
        x[rest] = np.where(useful, newton, np.where(settled, now, (low[rest] + high[rest]) / 2))
        rest = rest[~settled & (x[rest] != now)]
        if not len(rest):
            break
    return sign * np.where(inside, x, -np.inf)
