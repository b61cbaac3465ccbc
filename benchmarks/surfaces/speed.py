"""What surfaces cost a pair, beside the stationary model, and the memory of a million sites."""

import json
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np

import jaxsk as sk
from benchmarks.common import ROOT, best_times, own_peak_gigabytes, scattered, table, timed
from benchmarks.speed.scale import TRUTH, columns
from jaxsk._backend.settings import own_settings
from jaxsk.fitting.fit import set_up

TEN_PAIRS_A_SITE = sk.Nearest(18)


def network(seed):
    """2,545 weights."""
    return sk.Network(eqx.nn.MLP(2, "scalar", 48, 2, key=jax.random.key(seed)), "x", "y")


def models(family):
    plain = family(sk.Exponential(3.0), loc=10.0, scale=2.0, nugget=0.1)
    lengthscale, scale = (sk.Linear("x", coefficients=[np.log(x), 1e-4]) for x in (3.0, 2.0))
    return {
        "stationary": plain,
        "Linear": plain.replace(lengthscale=lengthscale, scale=scale),
        "Smooth": plain.replace(lengthscale=sk.Smooth("x", "y"), scale=sk.Smooth("x", "y")),
        "Network": plain.replace(loc=network(0), scale=network(1)),
    }


def evaluations(model, data, pairs):
    """Value and gradient as a fit has them, and as `jax.grad` of `loglik` does."""
    problem, _ = set_up(model, data, pairs, (), "pairwise")
    of_fit, params = getattr(problem.objective, "value_and_gradient", None), problem.model.params
    pure, inputs = jax.jit(jax.value_and_grad(sk.loglik)), (problem.restore(params), data, pairs)
    inputs = jax.device_put(inputs)
    return (
        lambda: (of_fit or problem.objective)(params),
        lambda: jax.block_until_ready(pure(*inputs)),
    )


def costs():
    data = scattered(TRUTH, 100_000)
    pairs = TEN_PAIRS_A_SITE.select(data)
    print(f"{len(pairs) / len(data.sites):.1f} pairs a site\n")
    for family in (sk.StudentT, sk.SkewGaussian, sk.Gaussian):
        functions = [f for each in models(family).values() for f in evaluations(each, data, pairs)]
        for function in functions:
            function()
        times = np.reshape(best_times(*functions, rounds=5), (-1, 2))
        for k, route in enumerate(["fit", "loglik"]):
            yield (
                family.__name__,
                route,
                times[0, k] / len(pairs) * 1e9,
                *times[1:, k] / times[0, k],
            )


def million(kind):
    """In a process of its own."""
    x, y, z = columns(1_000_000)
    data = sk.Data(10 + np.sin(x / 200) + (z - 10) * np.exp(y / 1000), sk.Sites(x=x, y=y))
    model = models(sk.StudentT)[kind]
    if kind == "Linear":
        model = model.replace(scale=sk.Linear("x", "y"), lengthscale=sk.Linear("x", "y"))
    batch = 4096 if kind == "Network" else None
    seconds, result = timed(lambda: sk.fit(model, data, TEN_PAIRS_A_SITE, batch=batch))
    print(json.dumps([kind, result.n_pairs, result.converged, seconds, own_peak_gigabytes()]))


def main():
    if sys.argv[1:2] == ["--million"]:
        return million(sys.argv[2])
    if sys.argv[1:] != ["memory"]:
        with own_settings():
            table(["family", "by", "stationary (ns)", "Linear", "Smooth", "Network"], costs())
    if sys.argv[1:] != ["costs"]:
        command = [sys.executable, "-m", "benchmarks.surfaces.speed", "--million"]
        runs = (subprocess.check_output([*command, k], cwd=ROOT) for k in ("Linear", "Network"))
        table(["surfaces", "pairs", "converged", "seconds", "peak (GB)"], map(json.loads, runs))


if __name__ == "__main__":
    main()
