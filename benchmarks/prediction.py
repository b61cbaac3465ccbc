"""The speed, memory and accuracy of kriging. Each job prints a Markdown table.

python -m benchmarks.prediction australia | cokriging | pykrige | million | all_data

The data files are read from the folder JAXSK_DATA. Run each job in a process of its own, since
the peak memory is that of the process.
"""

import argparse

import jax
import numpy as np

import jaxsk as sk
from benchmarks.common import DATA, clocked, peak_gigabytes
from benchmarks.modis import cells

NEIGHBORS = 30


def peak():
    return {"peak (GB)": peak_gigabytes()}


def main_scores(scores):
    return {name: scores[name] for name in ("rmse", "mae", "crps", "coverage95")}


def scattered(n, seed):
    random = np.random.default_rng(seed)
    x, y = random.random((2, n))
    return sk.Data(np.sin(9 * x) * np.cos(7 * y) + 0.1 * random.normal(size=n), sk.Sites(x=x, y=y))


def australia():
    """Drop-one, and 80/20 splits against those of Bevilacqua et al. (2021)."""
    path = DATA / "australia_tmax_paper.csv"
    data = sk.read_csv(path, value="tmax", lon="lon", lat="lat", covariates=["geomtemp"])
    t = sk.fit(sk.StudentT(sk.Exponential(), df=4.0), data, sk.Cutoff(150.0), ["df", "nugget"])
    gaussian = sk.fit(sk.Gaussian(sk.Exponential()), data, fixed="nugget", likelihood="full")
    for name, result, paper in ("t", t, 2.775), ("Gaussian", gaussian, 2.812):
        splits = sk.cross_validate(result, key=jax.random.key(0), holdout=0.2, repeats=500)
        one = sk.cross_validate(result)["rmse"]
        yield {"model": name, "drop-one RMSE": one, "500 splits": splits["rmse"], "paper": paper}


def cokriging():
    """`tmax` at a fifth of the stations, where `tmin` is known. Fits see none of those `tmax`."""
    path = DATA / "global_tmin_tmax_20110705.csv"
    data = sk.read_csv(path, value=["tmin", "tmax"], lon="lon", lat="lat")
    held, values = np.random.default_rng(0).random(len(data.sites)) < 0.2, data.values.copy()
    values[held, 1] = np.nan
    alone, both = sk.Data(values[:, 1], data.sites), data.with_values(values)
    for family, known in [
        (sk.Gaussian, alone),
        (sk.MultivariateGaussian, both),
        (sk.SkewGaussian, alone),
        (sk.MultivariateSkewGaussian, both),
    ]:
        prediction = sk.fit(family(sk.Exponential()), known).predict(data.sites[held])
        observed = data.values[held] if known is both else data.values[held, 1]
        scores = main_scores(sk.scores(prediction, observed))
        yield {"model": family.__name__} | {k: np.ravel(v)[-1] for k, v in scores.items()}


def pykrige():
    """10,000 sites, 100,000 targets and 30 neighbours. PyKrige's kriging is ordinary, ours simple.

    Its constructor, which bins a variogram that is not needed here, is left out of its time. Its
    `vectorized` back end has no moving window.
    """
    from pykrige.ok import OrdinaryKriging

    data, targets = scattered(10_000, 0), scattered(100_000, 1).sites
    variogram = {"sill": 1.0, "range": 0.3, "nugget": 0.01}  # its range is three lengthscales
    peer = OrdinaryKriging(*data.sites.points.T, data.values, "exponential", variogram)
    runs = {}
    for backend in "C", "loop":
        window = {"backend": backend, "n_closest_points": NEIGHBORS}
        (mean, _), times = clocked(peer.execute, "points", *targets.points.T, **window)
        runs[f"PyKrige, {backend}"] = np.asarray(mean), times
    fastest = min(times["wall (s)"] for _, times in runs.values())
    for family in sk.Gaussian, sk.StudentT:
        model = family(sk.Exponential(0.1), nugget=0.01)
        for call in "first call", "compiled":
            prediction, times = clocked(sk.predict, model, data, targets, neighbors=NEIGHBORS)
            runs[f"jaxsk {family.__name__}, {call}"] = prediction.mean, times
    for name, (ours, times) in runs.items():
        difference = {"RMS difference": np.sqrt(np.mean((ours - mean) ** 2))}
        yield {"run": name} | times | {"speed-up": fastest / times["wall (s)"]} | difference


def million():
    """A million sites and 30 neighbours, once compiled. Each call builds its own search tree."""
    data, targets = scattered(10**6, 0), scattered(10**6, 1).sites
    model, last = sk.StudentT(sk.Exponential(0.1), nugget=0.01), None
    sk.predict(model, data.at(slice(100)), targets[:10], neighbors=NEIGHBORS)
    for n in 10**5, 10**6:
        times = clocked(sk.predict, model, data, targets[:n], neighbors=NEIGHBORS)[1]
        growth = times["wall (s)"] / (last or times)["wall (s)"]
        yield {"targets": f"{n:,}"} | times | {"time ratio": growth} | peak()
        last = times


def all_data():
    """`neighbors="all"` by FFTs, in the MODIS test cells, and without, at scattered sites."""
    train, test = cells("train"), cells("test")
    fitted = sk.fit(sk.Gaussian(sk.Exponential()), train, sk.Nearest(20), likelihood="vecchia")
    plain = sk.Gaussian(sk.Exponential(0.07), nugget=0.1)
    for name, model, known, held in [
        ("MODIS", fitted.model, train, test),
        ("scattered", plain, scattered(20_000, 0), scattered(1000, 1)),
    ]:
        prediction, times = clocked(sk.predict, model, known, held.sites, "linear", "all")
        sizes = {"data": name, "sites": len(known.sites), "targets": len(held.sites)}
        yield sizes | times | main_scores(sk.scores(prediction, held))


def main():
    jobs = {job.__name__: job for job in (australia, cokriging, pykrige, million, all_data)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    for k, row in enumerate(jobs[parser.parse_args().job]()):
        texts = [cell if isinstance(cell, str) else f"{cell:.5g}" for cell in row.values()]
        for line in [texts] if k else [row, ["---"] * len(row), texts]:
            print(f"| {' | '.join(line)} |", flush=True)


if __name__ == "__main__":
    main()
