"""Max-stable fits: the Swiss rainfall beside the baseline, and the memory of the US maxima."""

import json
import subprocess
import sys

import numpy as np
from scipy import optimize

import jaxsk as sk
from benchmarks import baseline_margins
from benchmarks.common import DATA, ROOT, best_times, has_data, own_peak_gigabytes, table, timed

ALL = sk.Cutoff(np.inf)
TRENDS = {"loc": sk.Linear("x", "y"), "scale": sk.Linear("x", "y", link="identity")}


def baseline_fit(data, pairs, is_extremal_t):
    """BFGS on differences, from Gumbel's moments, with the coordinates standardised."""
    z, points = data.values, data.sites.points
    design = np.c_[np.ones(len(points)), (points - points.mean(axis=0)) / points.std(axis=0)]

    def loss(x):
        y, log_slope = baseline_margins.frechet(z, design @ x[:3], design @ x[3:6], x[6])
        gamma = (pairs.distance / np.exp(x[7])) ** (2 / (1 + np.exp(-x[8])))
        if is_extremal_t:
            terms = baseline_margins.extremal_t(
                y[:, pairs.i], y[:, pairs.j], np.exp(-gamma), np.exp(x[9])
            )
        else:
            terms = baseline_margins.brown_resnick(y[:, pairs.i], y[:, pairs.j], gamma)
        mean = np.mean(terms + log_slope[:, pairs.i] + log_slope[:, pairs.j])
        return -mean if np.isfinite(mean) else 1e6

    scale = z.std() * np.sqrt(6) / np.pi
    start = [z.mean() - 0.577 * scale, 0, 0, scale, 0, 0, 0.05, np.log(pairs.distance.mean()), 0]
    with np.errstate(all="ignore"):
        found = optimize.minimize(loss, start + [np.log(3)] * is_extremal_t, method="BFGS")
    return -found.fun * len(pairs) * len(z)


def swiss():
    columns = {"value": "rain", "x": "x_km", "y": "y_km", "replicate": "year"}
    data = sk.read_csv(DATA / "swiss_rainfall_maxima.csv", **columns)
    pairs = ALL.select(data)
    for family in (sk.BrownResnick, sk.ExtremalT):

        def ours(family=family):
            return sk.fit(family(sk.PoweredExponential(), **TRENDS), data, pairs, ["nugget"])

        first, result = timed(ours)
        (second,) = best_times(ours)
        theirs, loglik = timed(
            lambda family=family: baseline_fit(data, pairs, family is sk.ExtremalT)
        )
        yield family.__name__, first, second, theirs, theirs / second, result.loglik - loglik


def us_maxima():
    """In a process of its own."""
    columns = {"value": "tmax", "lon": "lon", "lat": "lat", "covariates": ["elevation"]}
    data = sk.read_csv(DATA / "ushcn_summer_maxima.csv", **columns, replicate="year")
    loc, scale = sk.Linear("lon", "lat", "elevation"), sk.Linear("lon", "lat")
    model = sk.BrownResnick(sk.PoweredExponential(), loc=loc, scale=scale)
    seconds, result = timed(lambda: sk.fit(model, data, ALL))
    print(json.dumps([result.n_pairs, result.converged, seconds, own_peak_gigabytes()]))


def main():
    if sys.argv[1:] == ["--us"]:
        return us_maxima()
    if has_data("swiss_rainfall_maxima.csv"):
        header = ["field", "first (s)", "second (s)", "baseline (s)", "ratio", "loglik above it"]
        table(header, swiss())
    if has_data("ushcn_summer_maxima.csv"):
        output = subprocess.check_output(
            [sys.executable, "-m", "benchmarks.max_stable", "--us"], cwd=ROOT
        )
        table(["pairs a year", "converged", "seconds", "peak (GB)"], [json.loads(output)])


if __name__ == "__main__":
    main()
