"""A t fit of millions of scattered sites, each in a fresh process: search and compilation count."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxsk as sk
from benchmarks import baseline
from benchmarks.common import ROOT, own_peak_gigabytes, scattered, table, timed

TRUTH = sk.StudentT(sk.Exponential(3.0), loc=10.0, scale=2.0, nugget=0.1, df=5.0)
PATCH = 100_000


def columns(n, model=TRUTH):
    """x, y and value, shuffled: independent draws on one patch of sites, laid side by side."""
    patches = scattered(model, PATCH, draws=n // PATCH)
    (x, y), k = patches.sites.points.T, np.arange(n // PATCH)[:, None]
    width = np.sqrt(PATCH) + 10
    stacked = np.reshape([x + k % 10 * width, y + k // 10 * width, patches.values], (3, n))
    return stacked[:, np.random.default_rng(0).permutation(n)]


def as_data(x, y, values):
    return sk.Data(values, sk.Sites(x=x, y=y))


def fit_apart(arrays, dtype="float64"):
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "columns.npy", arrays)
        command = [sys.executable, "-m", __name__, path, dtype]
        return json.loads(subprocess.check_output(command, cwd=ROOT, timeout=1800))


def report(fits):
    rows = [
        (label, f["pairs"], f["seconds"], f["gigabytes"], f["converged"], *f["params"].values())
        for label, f in fits.items()
    ]
    table(("Sites", "Pairs", "Seconds", "Peak GB", "Converged", *TRUTH.params), rows)


def million():
    arrays = columns(1_000_000)
    double, single = fit_apart(arrays), fit_apart(arrays, "float32")
    report({"1,000,000": double, "1,000,000, float32": single})
    pairs, z = sk.Nearest(10).select(as_data(*arrays)), arrays[2]
    z1, z2, params = z[pairs.i], z[pairs.j], dict(double["params"])
    lengthscale = params.pop("lengthscale")
    seconds, value = timed(  # takes about 6 GB
        lambda: baseline.loglik("StudentT", z1, z2, np.exp(-pairs.distance / lengthscale), **params)
    )
    assert abs(value / double["loglik"] - 1) < 1e-8
    gap = max(abs(single["params"][name] / v - 1) for name, v in double["params"].items())
    print(
        f"The fit takes {double['seconds'] / seconds:.2f} baseline evaluations of {seconds:.1f} s."
    )
    print(f"The float32 estimates are within {gap:.1e} of the float64 ones, relatively.\n")
    return double


def ten_million():
    one, ten = million(), fit_apart(columns(10_000_000))
    report({"10,000,000": ten})
    time, memory = (ten[key] / one[key] for key in ("seconds", "gigabytes"))
    print(f"Ten times the sites take {time:.1f} times the time and {memory:.1f} times the memory.")


if __name__ == "__main__":
    arrays, model = np.load(sys.argv[1]), sk.StudentT(sk.Exponential())
    seconds, result = timed(lambda: sk.fit(model, as_data(*arrays), dtype=sys.argv[2]))
    figures = {"seconds": seconds, "gigabytes": own_peak_gigabytes(), "pairs": result.n_pairs}
    outcome = {"converged": result.converged, "loglik": result.loglik, "params": result.params}
    print(json.dumps(figures | outcome))
