"""Copulas beside the baseline: `python -m benchmarks.margins.speed [fits] [rain] [million]`."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxsk as sk
from benchmarks import baseline, baseline_margins
from benchmarks.common import DATA, ROOT, best_times, has_data, own_peak_gigabytes, table, timed
from benchmarks.speed import scale
from jaxsk import margins

COUNTS = sk.Copula(
    sk.Exponential(3.0), margins.NegativeBinomial(loc=1.5, concentration=2.0), nugget=0.1
)


def gamma(mean, shape):
    return stats.gamma(shape, scale=mean / shape)


def negative_binomial(mean, shape):
    return stats.nbinom(shape, shape / (shape + mean))


FITS = {
    "conus_precip_wy2018.csv": (
        {"value": "precip", "lon": "lon", "lat": "lat"},
        margins.Gamma(),
        gamma,
        150.0,
    ),
    "rongelap.csv": (
        {"value": "count", "x": "x_m", "y": "y_m", "exposure": "seconds"},
        margins.NegativeBinomial(),
        negative_binomial,
        350.0,
    ),
    "pcod.csv": (
        {"value": "density", "x": "X", "y": "Y", "replicate": "year"},
        margins.ZeroInflated(margins.Gamma()),
        gamma,
        20.0,
    ),
}


def baseline_objective(data, law, cutoff):
    """The baseline's log likelihood of all the pairs in all the replicates."""
    sites, z = data.sites, data.cube[..., 0]
    if sites.radius is None:
        i, j, h = baseline.pairs(sites.points, cutoff)
    else:
        i, j, h = baseline.sphere_pairs(*sites.coordinates.values(), cutoff)
    seen = ~np.isnan(z)
    position = np.cumsum(seen).reshape(z.shape) - 1
    replicate, pair = np.nonzero(seen[:, i] & seen[:, j] & (h > 0))
    i, j, h = position[replicate, i[pair]], position[replicate, j[pair]], h[pair]
    exposure = 1.0 if sites.exposure is None else np.broadcast_to(sites.exposure, z.shape)[seen]

    def objective(loc, log_shape, nugget, lengthscale, logit_zero=-np.inf):
        frozen = law(exposure * np.exp(loc), np.exp(log_shape))
        ends = baseline_margins.latent(frozen, z[seen], zero=special.expit(logit_zero))
        return baseline_margins.copula(ends, i, j, (1 - nugget) * np.exp(-h / lengthscale)).sum()

    return objective


def second_fit(file, columns, margin, law, cutoff):
    """Both sides search the pairs. Ours finds its start; the baseline is handed a good one."""
    data = sk.read_csv(DATA / file, **columns)

    def ours():
        return sk.fit(sk.Copula(sk.Exponential(), margin), data, sk.Cutoff(cutoff))

    rates = data.values / (1.0 if data.sites.exposure is None else data.sites.exposure)
    rates = rates[rates > 0]
    start = {"loc": np.log(rates.mean()), "log_shape": np.log(rates.mean() ** 2 / rates.var())}
    start |= {"nugget": 0.2, "lengthscale": cutoff} | (
        {"logit_zero": 0.0} if margin.has_zeros else {}
    )
    first, result = timed(ours)
    slow, (_, reached) = timed(
        lambda: baseline.maximise(baseline_objective(data, law, cutoff), start)
    )
    (fast,) = best_times(ours)
    return file, slow, fast, slow / fast, first, f"{result.loglik - reached:+.4f}"


def fits():
    header = (
        "Data",
        "Baseline, s",
        "Second fit, s",
        "Ratio",
        "First fit, s",
        "Log likelihood gained",
    )
    table(header, (second_fit(file, *case) for file, case in FITS.items() if has_data(file)))


def rain():
    """All pairs of 64 stations, on 6,420 days."""
    if not has_data("colorado_daily_rain.csv"):
        return
    stations = pd.read_csv(DATA / "colorado_daily_rain_stations.csv")
    days = pd.read_csv(DATA / "colorado_daily_rain.csv")[stations["id"]]
    data = sk.Data(days.to_numpy(), sk.Sites(lon=stations["lon"], lat=stations["lat"]))
    model = sk.Copula(sk.Exponential(), margins.ZeroInflated(margins.Gamma()))
    first, result = timed(lambda: sk.fit(model, data, sk.Cutoff(1000.0)))
    second, _ = timed(lambda: sk.fit(model, data, sk.Cutoff(1000.0)))
    p, objective = result.params, baseline_objective(data, gamma, 1000.0)
    at = (
        p["loc"],
        np.log(p["concentration"]),
        p["nugget"],
        p["lengthscale"],
        special.logit(p["zero"]),
    )
    slow, value = timed(lambda: objective(*at))
    assert result.converged and abs(value / result.loglik - 1) < 1e-6
    header = "One baseline evaluation, s", "First fit, s", "In evaluations", "Second fit, s"
    table((*header, "In evaluations"), [(slow, first, first / slow, second, second / slow)])


def million():
    """Each fit has a fresh process, so that the search for pairs and the compilation count."""
    t_field = scale.fit_apart(scale.columns(1_000_000))
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "columns.npy", scale.columns(1_000_000, COUNTS))
        command = [sys.executable, "-m", "benchmarks.margins.speed", path]
        counts = json.loads(subprocess.check_output(command, cwd=ROOT, timeout=1800))
    rows = [
        (name, f["seconds"], f["seconds"] / t_field["seconds"], f["gigabytes"], f["converged"])
        for name, f in {"t field": t_field, "Negative binomial": counts}.items()
    ]
    table(("A million sites", "Seconds", "Over t", "Peak GB", "Converged"), rows)
    print(counts["params"])


def fit_counts(path):
    arrays, model = np.load(path), sk.Copula(sk.Exponential(), margins.NegativeBinomial())
    seconds, result = timed(lambda: sk.fit(model, scale.as_data(*arrays)))
    figures = {"seconds": seconds, "gigabytes": own_peak_gigabytes()}
    print(json.dumps(figures | {"converged": result.converged, "params": result.params}))


if __name__ == "__main__":
    for name in sys.argv[1:] or ["fits", "rain", "million"]:
        if name.endswith(".npy"):
            fit_counts(name)
        else:
            {"fits": fits, "rain": rain, "million": million}[name]()
