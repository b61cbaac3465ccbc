"""Whole fits of real data, beside the baseline."""

import functools

import numpy as np

import jaxsk as sk
from benchmarks import baseline
from benchmarks.common import best_times, has_data, precipitation, table, timed

STARTS = {  # the baseline's own start, and the ratio to reach
    "Gaussian": ({}, 3),
    "StudentT": ({"df": 8.0}, 100),
    "SkewGaussian": ({"skew": 0.5}, 100),
}


def second_fits():
    """Both sides search the pairs. Ours finds its start; the baseline is handed a good one."""
    if not has_data("us_precip_anomalies.csv"):
        return
    data = precipitation()

    def theirs(name, own):
        i, j, h = baseline.pairs(data.sites.points, 50.0)
        z1, z2 = data.values[i], data.values[j]

        def objective(lengthscale, **params):
            return baseline.loglik(name, z1, z2, np.exp(-h / lengthscale), **params)

        loc = data.values.mean() - 0.8 * own.get("skew", 0.0)
        start = {"loc": loc, "scale": data.values.std(), "nugget": 0.1, "lengthscale": 100.0}
        return baseline.maximise(objective, start | own)[1]

    def rows():
        for name, (own, target) in STARTS.items():

            def ours(name=name):
                return sk.fit(getattr(sk, name)(sk.Exponential()), data, sk.Cutoff(50.0))

            first, result = timed(ours)
            slow, reached = timed(functools.partial(theirs, name, own))
            if slow < 1:
                slow, fast = best_times(functools.partial(theirs, name, own), ours, rounds=8)
            else:
                (fast,) = best_times(ours)
            yield name, slow, fast, slow / fast, target, first, f"{result.loglik - reached:+.4f}"

    header = "Family", "Baseline, s", "Second fit, s", "Ratio", "Target", "First fit, s"
    table((*header, "Log likelihood over the baseline's"), rows())
