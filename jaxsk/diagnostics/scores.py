"""Scores of predictive laws against what was then observed. Lower is better, except coverage."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxsk._core.arguments import counted, expect
from jaxsk._core.errors import InputError, warn
from jaxsk.data import Data
from jaxsk.data.arrays import as_numbers
from jaxsk.diagnostics.interval_scores import (
    cut_off_mean_and_crps,
    randomized_pit,
    strictest_limits,
)
from jaxsk.prediction import Prediction
from jaxsk.prediction.laws import Law, Values
from jaxsk.prediction.prediction import as_chances, as_levels
from jaxsk.simulation.keys import generator_or_default

_COVERAGES = (50, 90, 95)


def scores(
    prediction: Prediction,
    observed: Any,
    *,
    thresholds: Any = None,
    quantiles: Any = None,
    key: PRNGKeyArray | None = None,
) -> dict[str, Any]:
    """Scores predictions against what was observed, and averages. Missing values are skipped.

    Args:
        prediction: From `predict`.
        observed: `Data` at the targets, or values shaped like `prediction.mean`.
        thresholds: Levels for Brier scores: one, or a list.
        quantiles: Chances for quantile scores: one, or a list.
        key: For the PIT of counts, zeros and limits. Without one, every call draws the same.

    Returns:
        A dict of floats; with several variables, of arrays with one entry a variable.

        - `rmse`, `mae`, `bias`: of the predictive mean less the observation.
        - `crps`: the continuous ranked probability score, in the data's units.
        - `log_score`: minus the log density, or the log chance of a count, a zero or a limit. A
          distribution with variance 0 is left out if it hits, and makes the score infinite if it
          misses.
        - `coverage50`, `coverage90`, `coverage95`: the share of PIT values in central intervals.
        - `brier`: (P(Z > u) − 1{z > u})², with a first axis for a list of thresholds u.
        - `quantile_score`: (1{z < q} − p)·(q − z) for the p-quantile q, likewise.
        - `n`: how many observations were scored.
        - `pit`: the predictive cdf at each observation, NaN in a gap, and ½ at an exact hit.
          For a count, a zero or a limit it is drawn uniformly over that event's own chance.

        A censored value has no known error. So if any is, all the scores but `log_score` and the
        PIT take the observations and the distributions as cut off at the strictest limits, which
        keeps them proper.

    Example:
        >>> data = sk.Data([0.3, -0.1, 1.2], sk.Sites(x=[0.0, 1.0, 2.5]))
        >>> model = sk.Gaussian(sk.Exponential(2.0))
        >>> found = sk.scores(sk.predict(model, data, sk.Sites(x=[2.0])), [0.5])
        >>> round(found["rmse"], 2), round(found["crps"], 2)
        (0.23, 0.17)
    """
    expect(prediction, Prediction, "result.predict(sites)")
    tally = Tally(prediction.variables, thresholds, quantiles, key, observed)
    values = _as_observed(observed, prediction)
    censored = observed.censored if isinstance(observed, Data) else None
    pit = tally.add(
        prediction.law, values, None if censored is None else censored.reshape(values.shape)
    )
    return tally.scores() | {"pit": pit}


class Tally:
    """Sums of scores over any number of predictions, of parts of the data `whole`."""

    def __init__(
        self,
        variables: tuple[str, ...] | None,
        thresholds: Any,
        quantiles: Any,
        key: Any,
        whole: Any,
    ) -> None:
        self._variables, self._limits = variables, strictest_limits(whole)
        self._rng = generator_or_default(key)
        self._thresholds = as_levels(thresholds, "thresholds")
        self._quantiles = as_chances(quantiles, "quantiles")
        if np.any((self._quantiles == 0) | (self._quantiles == 1)):
            raise InputError("The quantiles 0 and 1 are infinite: give chances between them.")
        least, most = self._limits or (-np.inf, np.inf)
        if np.any((self._thresholds < least) | (self._thresholds >= most)):
            raise InputError(
                "A censored value may lie on either side of a threshold beyond its limit: give "
                f"thresholds from {least:g} up to {most:g}."
            )
        self._sums: dict[str, Any] = defaultdict(int)

    def add(self, law: Law, observed: Values, censored: np.ndarray | None = None) -> Values:
        """Adds these observations, and returns their PIT values."""
        seen, atom = ~np.isnan(observed), law.variance == 0
        # An atom is hit by a value that differs from it by rounding alone.
        hit = atom & np.isclose(observed, law.mean, rtol=1e-12, atol=0)
        z = np.where(seen & ~hit, observed, law.mean)
        pit, log_score = randomized_pit(law, z, censored, self._rng)
        pit = np.where(hit, 0.5, pit)
        if self._limits is None:
            mean, crps = law.mean, law.crps(z)
        else:
            z = np.clip(z, *self._limits)
            mean, crps = cut_off_mean_and_crps(law, z, self._limits)
        least, most = self._limits or (-np.inf, np.inf)
        terms = {
            "rmse": (mean - z) ** 2,
            "mae": np.abs(mean - z),
            "bias": mean - z,
            "crps": crps,
            "log_score": np.where(hit, 0.0, log_score),
            **{f"coverage{c}": np.abs(pit - 0.5) <= c / 200 for c in _COVERAGES},
        }
        if self._thresholds.size:
            u = self._thresholds[(..., *[None] * z.ndim)]
            terms["brier"] = (law.exceedance(u) - (z > u)) ** 2
        if self._quantiles.size:
            p = self._quantiles[(..., *[None] * z.ndim)]
            q = np.clip(law.quantile(p), least, most)
            terms["quantile_score"] = ((z < q) - p) * (q - z)
        axes = tuple(range(-z.ndim, -1 if self._variables else 0))
        for name, term in (terms | {"n": seen, "hits": hit, "misses": atom & ~hit}).items():
            self._sums[name] += np.where(seen, term, 0).sum(axis=axes)
        return np.where(seen, pit, np.nan)

    def scores(self) -> dict[str, Any]:
        sums = dict(self._sums)
        n, hits, misses = sums.pop("n"), sums.pop("hits"), sums.pop("misses")
        self._check(n, int(np.sum(misses)))
        with np.errstate(invalid="ignore", divide="ignore"):
            means = {name: total / n for name, total in sums.items()}
            all_hit = (hits == n) & (n > 0)
            means["log_score"] = np.where(all_hit, -np.inf, sums["log_score"] / (n - hits))
        means |= {"rmse": np.sqrt(means["rmse"]), "n": n}
        return {name: value if value.ndim else value.item() for name, value in means.items()}

    def _check(self, n: np.ndarray, misses: int) -> None:
        if not n.any():
            raise InputError("There is nothing to score: give at least one observed value.")
        if self._variables and not n.all():
            warn(f"{self._variables[n.argmin()]} has no observation here: its scores are NaN.")
        if misses:
            warn(
                f"The log score is infinite, since {counted(misses, 'observation')} differed from "
                "a prediction with variance 0: different values at one place need a nugget."
            )


def _as_observed(observed: Any, prediction: Prediction) -> Values:
    variables, shape = prediction.variables, prediction.mean.shape
    if isinstance(observed, Data):
        observed = _values_of(observed, prediction)
    elif isinstance(observed, pd.DataFrame) and variables and set(variables) <= set(observed):
        observed = observed[list(variables)]
    values = as_numbers(observed, "observed")
    if np.squeeze(values).shape != np.squeeze(prediction.mean).shape:
        raise InputError(
            f"observed has shape {values.shape}, but the prediction has {shape}: give one value "
            "for each, with NaN where there is none."
        )
    return values.reshape(shape)


def _values_of(data: Data, prediction: Prediction) -> Values:
    """The values, in the prediction's order of variables. The sites must be its targets."""
    ours, theirs = prediction.sites, data.sites
    same = (len(ours), list(ours.coordinates)) == (len(theirs), list(theirs.coordinates))
    points = theirs.positions * ((ours.radius or 1) / (theirs.radius or 1))
    size = np.abs(ours.positions).max(initial=0)
    if same and ours.space.timed:
        same = np.allclose(ours.points[:, -1], theirs.points[:, -1], rtol=1e-12, atol=0)
    if not same or np.any(np.abs(points - ours.positions) > 1e-6 * size):
        raise InputError("The observed data are not at the targets: predict at `observed.sites`.")
    labels = prediction.replicate_labels, data.replicate_labels
    if all(labels) and labels[0] != labels[1]:
        raise InputError("The observed data have other replicates: give those of the prediction.")
    names = list(data.variables or [])
    if set(names) != set(prediction.variables or []):
        wanted = " and ".join(prediction.variables or [prediction.name])
        raise InputError(f"The observed data have other variables: give those of {wanted}.")
    order = [names.index(name) for name in prediction.variables or []]
    return data.values[..., order] if order else data.values
