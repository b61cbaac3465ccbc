"""The error of the sequential method, and its cost on a million scattered sites.

python -m benchmarks.simulation errors [--sites 3000] [--neighbors 30]
python -m benchmarks.simulation million [--sites 1000000] [--neighbors 30]
"""

import argparse

import jax
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import jaxsk as sk
from benchmarks.common import clocked, peak_gigabytes
from jaxsk.conditioning.kernels import latent_kernel
from jaxsk.simulation.methods import NEIGHBORS
from jaxsk.simulation.sequential import Sequential


def cases(n):
    """Ranges are where the correlation is near 0.05, as a share of the domain's width."""
    x, y, z = np.random.default_rng(0).random((3, n))
    plane, cube = sk.Sites(x=x, y=y), sk.Sites(x=x, y=y, z=z)
    globe = sk.Sites(lon=360 * x, lat=np.degrees(np.arcsin(2 * y - 1)), radius=1 / np.pi)
    for reach in (0.1, 1.0):
        for smoothness, ranges in ((0.25, 2.1), (0.5, 3.0), (1.5, 4.7), (2.5, 5.9), (10.0, 11.2)):
            latent = sk.Matern(reach / ranges, smoothness)
            yield f"Matérn {smoothness:g}", reach, sk.Gaussian(latent), plane
        yield "Wendland 1", reach, sk.Gaussian(sk.Wendland(1.5 * reach, 1.0)), plane
        exponential = sk.Gaussian(sk.Exponential(reach / 3))
        yield "Exponential, sphere", reach, exponential, globe
        yield "Exponential, cube", reach, exponential, cube
        two = sk.MultivariateGaussian(sk.Exponential([reach / 4.5, reach / 3]), cross=0.6)
        yield "Exponential, two variables", reach, two, plane[: n // 2]


def errors(model, sites, neighbors):
    """Exact, since a draw is linear in its noise: unit vectors give a factor of its covariance."""
    kernel = latent_kernel(model)
    sampler = Sequential(kernel, sites.points, sites.space, neighbors)
    factor = sampler(np.eye(sampler.size)).reshape(sampler.size, -1)
    implied = factor.T @ factor
    h = sites.space.distance(sites.points[:, None], sites.points)
    true = kernel.table(h).swapaxes(1, 2).reshape(implied.shape)
    np.fill_diagonal(true, 1.0)
    variograms = [(np.add.outer(c.diagonal(), c.diagonal()) / 2 - c) for c in (implied, true)]
    apart = variograms[1] > 1e-9
    return {
        "largest": np.abs(implied - true).max(),
        "rms": np.sqrt(np.mean((implied - true) ** 2)),
        "largest in variogram, relative": np.abs(
            variograms[0][apart] / variograms[1][apart] - 1
        ).max(),
    }


def error_table(n, neighbors):
    print(f"Errors in the covariance of a field of variance 1: {n:,} values, {neighbors} neighbors")
    print("The last column is the largest relative error in the variogram of any pair.")
    print(f"{'correlation':<28}{'range':>6}{'largest':>12}{'rms':>12}{'variogram':>12}")
    with jax.enable_x64():
        for name, reach, model, sites in cases(n):
            figures = "".join(f"{each:>12.2g}" for each in errors(model, sites, neighbors).values())
            print(f"{name:<28}{reach:>6}{figures}", flush=True)


def million(n, neighbors):
    rng = np.random.default_rng(0)
    sites = sk.Sites(x=rng.random(n), y=rng.random(n))
    model = sk.StudentT(sk.Exponential(0.005), df=8.0, nugget=0.05)
    data, times = clocked(sk.simulate, model, sites, key=jax.random.key(0), neighbors=neighbors)
    values, (wall, cpu), peak = data.values, times.values(), peak_gigabytes()
    print(f"{model.title}, df=8, on {n:,} sites")
    print(f"{wall:.1f} s, {cpu:.1f} s of CPU, peak memory {peak:.2f} GB")
    tree, variogram, rows = KDTree(sites.points), jax.jit(lambda h: model.variogram(h)), []
    for lag in (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.2):
        i, angle = rng.integers(n, size=200_000), rng.uniform(0, 2 * np.pi, 200_000)
        target = sites.points[i] + lag * np.column_stack([np.cos(angle), np.sin(angle)])
        inside = np.all((target > 0) & (target < 1), axis=1)
        i, j = i[inside], tree.query(target[inside])[1]
        i, j = i[i != j], j[i != j]
        with jax.enable_x64():
            expected = float(variogram(np.resize(sites.distance(i, j), 20_000)).mean())
        found = np.mean((values[i] - values[j]) ** 2) / 2
        rows.append({"lag": lag, "variogram": found, "model": expected, "ratio": found / expected})
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.4f}".format))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["errors", "million"])
    parser.add_argument("--sites", type=int)
    parser.add_argument("--neighbors", type=int, default=NEIGHBORS)
    args = parser.parse_args()
    if args.part == "errors":
        error_table(args.sites or 3000, args.neighbors)
    else:
        million(args.sites or 1_000_000, args.neighbors)
