"""The stated speed baseline for copulas, in vectorised NumPy.

As in baseline.py, chances of rectangles have absolute accuracy only.
"""

import numpy as np
from scipy import special as sp
from scipy import stats

from benchmarks.baseline import bvn_cdf, gaussian


def latent(law, z, censored=0, zero=0.0):
    """For a frozen SciPy law: each value's ends in the latent field, and log(dG/dz) where they meet."""
    discrete = hasattr(law, "pmf")
    score = lambda x: np.clip(
        stats.norm.isf(np.where(x < 0, 1.0, 1 - zero) * law.sf(x) if zero else law.sf(x)), -30, 30
    )
    high = score(z)
    low = score(z - 1) if discrete else high
    low = np.where((censored < 0) | ((z == 0) & (discrete or zero > 0)), -30.0, low)
    high = np.where(censored > 0, 30.0, high)
    with np.errstate(all="ignore"):
        return (
            low,
            high,
            0 * z if discrete else np.log1p(-zero) + law.logpdf(z) - stats.norm.logpdf(low),
        )


def copula(ends, i, j, r):
    """The pair log densities of a Gaussian copula."""
    low, high, slope = ends
    swap = (low[j] == high[j]) & (low[i] != high[i])
    i, j = np.where(swap, j, i), np.where(swap, i, j)
    out, first, second = np.empty(len(i)), low[i] == high[i], low[j] == high[j]
    a, b, q = i[second], j[second], r[second]
    out[second] = gaussian(low[a], low[b], q) + slope[a] + slope[b]
    a, b, q = (v[first & ~second] for v in (i, j, r))
    u, v = ((end[b] - q * low[a]) / np.sqrt(1 - q * q) for end in (low, high))
    out[first & ~second] = (
        stats.norm.logpdf(low[a])
        + slope[a]
        + np.log(np.where(u > 0, sp.ndtr(-u) - sp.ndtr(-v), sp.ndtr(v) - sp.ndtr(u)))
    )
    a, b, q = (v[~first] for v in (i, j, r))
    box = (
        bvn_cdf(high[a], high[b], q)
        - bvn_cdf(low[a], high[b], q)
        - bvn_cdf(high[a], low[b], q)
        + bvn_cdf(low[a], low[b], q)
    )
    out[~first] = np.log(np.maximum(box, 1e-300))
    return out


def frechet(z, loc, scale, tail):
    """GEV values on the unit Fréchet scale, and the log of that map's slope."""
    y = (1 + tail * (z - loc) / scale) ** (1 / tail)
    return y, (1 - tail) * np.log(y) - np.log(scale)


def brown_resnick(x, y, semivariogram):
    a = np.sqrt(2 * semivariogram)
    w = a / 2 + np.log(y / x) / a
    p, q = sp.ndtr(w), sp.ndtr(a - w)
    return np.log(p * q + y * stats.norm.pdf(w) / a) - 2 * np.log(x * y) - p / x - q / y


def extremal_t(x, y, r, df):
    b, ratio = np.sqrt((df + 1) / (1 - r * r)), (y / x) ** (1 / df)
    p, q = sp.stdtr(df + 1, b * (ratio - r)), sp.stdtr(df + 1, b * (1 / ratio - r))
    return (
        np.log(p * q + y * b * ratio / df * stats.t.pdf(b * (ratio - r), df + 1))
        - 2 * np.log(x * y)
        - p / x
        - q / y
    )
