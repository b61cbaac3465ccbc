"""What scores need where an observation is a count, an exact zero or a detection limit."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from jaxsk._backend.batches import batches
from jaxsk.data import Data
from jaxsk.prediction.laws import Law, Values

_LEAST_ATOM = 1e-7  # a smaller step of a distribution function is rounding, or does not matter
_CHANCES = 160


def randomized_pit(
    law: Law, z: Values, censored: np.ndarray | None, rng: np.random.Generator
) -> tuple[Values, Values]:
    """A uniform draw between the cdf at the two ends of each observation, and its log score."""
    just_below = z - np.maximum(np.abs(z) * 2.0**-52, 1e-300)
    high, low, log_score = law.cdf(z), law.cdf(just_below), -law.logpdf(z)
    is_atom = (z == np.round(z)) & (high - low > _LEAST_ATOM) & (law.variance > 0)
    low = np.where(is_atom, low, high)
    if censored is not None:
        with np.errstate(divide="ignore"):
            log_limit = np.log(np.where(censored < 0, high, law.exceedance(just_below)))
        log_score = np.where(censored == 0, log_score, -log_limit)
        low, high = np.where(censored < 0, 0.0, low), np.where(censored > 0, 1.0, high)
    return low + (high - low) * rng.random(z.shape), log_score


def strictest_limits(observed: Any) -> tuple[float, float] | None:
    """The highest lower limit and the lowest upper one; `None` unless these are censored `Data`."""
    if not isinstance(observed, Data) or observed.censored is None:
        return None
    values, censored = observed.values, observed.censored
    return values[censored < 0].max(initial=-np.inf), values[censored > 0].min(initial=np.inf)


def cut_off_mean_and_crps(
    law: Law, z: Values, limits: tuple[float, float]
) -> tuple[Values, Values]:
    """Those of the value cut off at these limits, from its quantiles, to about 1%."""
    x = np.linspace(-5.5, 6.5, _CHANCES)
    weights = np.exp(-x * x / 2) / np.exp(-x * x / 2).sum()
    mean, crps = np.zeros((2, *z.shape))
    for part in batches(_CHANCES, max(1, 2**22 // max(z.size, 1))):
        p, weight = (each[part].reshape(-1, *[1] * z.ndim) for each in (ndtr(x), weights))
        q = np.clip(law.quantile(p), *limits)
        mean += np.sum(weight * q, axis=0)
        crps += 2 * np.sum(weight * ((z < q) - p) * (q - z), axis=0)
    return mean, crps
