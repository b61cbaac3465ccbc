"""This checkout beside another, such as that of the last release: times and numbers.

    python -m benchmarks.regression PATH [WORD …]

Each checkout serves the jobs from a process of its own, and the two take turns, so that both meet
the same machine. The jobs are those of `benchmarks.speed`, and those that condition on neighbours.
Words choose the jobs whose names hold them.
"""

import functools
import json
import os
import subprocess
import sys
import time
import warnings

import jax
import numpy as np

import jaxsk as sk
from benchmarks.common import DATA, ROOT, precipitation, scattered, table
from benchmarks.speed import kernels, scale

ROUNDS, KEY = 9, jax.random.key(0)
T = {"df": 5.0}
KERNELS = {name: (name, None, own) for name, (own, _) in kernels.AGAINST_BASELINE.items()}
COSTLY_KERNELS = {
    "t, Matérn": ("StudentT", sk.Matern(2.0, 0.8), T),
    "t, Wendland": ("StudentT", sk.Wendland(9.0, 0.7), T),
    "TukeyGH": ("TukeyGH", None, {"skew": 0.5, "tail": 0.1}),
    "TwoPieceT": ("TwoPieceT", None, T | {"skew": 0.3}),
    "SkewT": ("SkewT", None, T | {"skew": 0.5}),
}
GAUSSIAN = kernels.family("Gaussian")


@functools.cache
def field(n):
    return scattered(GAUSSIAN, n)


def kernel(name, latent, own, n_pairs):
    pairs = sk.Nearest(10).select(field(100_000))[:n_pairs]
    with jax.enable_x64():
        evaluate = kernels.evaluation(kernels.family(name, latent, **own), field(100_000), pairs)[1]
    return lambda: evaluate().loglik


def second_fit(name):
    data = precipitation()
    return lambda: sk.fit(getattr(sk, name)(sk.Exponential()), data, sk.Cutoff(50.0)).loglik


def command():
    options = (
        "--value tmax --lon lon --lat lat --covariates geomtemp --model student-t --cutoff 150"
    )
    line = [sys.executable, "-m", "jaxsk", "fit", DATA / "australia_tmax_paper.csv"]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
    run = functools.partial(subprocess.run, env=environment, check=True, capture_output=True)
    return lambda: run([*line, *options.split()]).returncode


def million():
    arrays = scale.columns(1_000_000)
    return lambda: scale.fit_apart(arrays)["loglik"]


def gradient():
    data, model = field(20_000), kernels.family("StudentT", **T)
    inputs = jax.device_put((model, data, sk.Nearest(10).select(data)))
    return lambda: jax.grad(sk.loglik)(*inputs).scale


def errors():
    result = sk.fit(sk.StudentT(sk.Exponential()), field(2000))
    return lambda: sk.godambe(result, key=KEY).std_errors["scale"]


def vecchia(latent):
    return lambda: sk.fit(sk.Gaussian(latent), field(5000), likelihood="vecchia").loglik


def prediction(model, side, **options):
    targets = sk.grid(field(20_000), side)
    return lambda: sk.predict(model, field(20_000), targets, **options).mean.mean()


def simulation():
    return lambda: sk.simulate(GAUSSIAN, field(20_000).sites, key=KEY).values.std()


def jobs():
    """Each job's set-up, which gives the function that is timed."""
    found = {}
    for label, arguments in (KERNELS | COSTLY_KERNELS).items():
        for size in (35_000, 569_000) if label in KERNELS else (35_000,):
            found[f"kernel, {label}, {size:,} pairs"] = functools.partial(kernel, *arguments, size)
    if DATA.exists():
        for name in ("Gaussian", "StudentT", "SkewGaussian"):
            found[f"second fit, {name}"] = functools.partial(second_fit, name)
        found["cold command"] = command
    turned = sk.Gaussian(sk.Anisotropic(GAUSSIAN.latent, ratio=2.0), nugget=0.1)
    return found | {
        "cold fit, a million sites": million,
        "gradient of loglik": gradient,
        "godambe": errors,
        "Vecchia fit, exponential": lambda: vecchia(sk.Exponential()),
        "Vecchia fit, Matérn": lambda: vecchia(sk.Matern()),
        "kriging": lambda: prediction(GAUSSIAN, 150),
        "kriging, anisotropic": lambda: prediction(turned, 150),
        "optimal t": lambda: prediction(kernels.family("StudentT", **T), 20, method="optimal"),
        "sequential simulation": simulation,
    }


def serve():
    """For each name on standard input: the job's least time within 0.3 seconds, and its number."""
    warnings.simplefilter("ignore")
    set_up = functools.lru_cache(maxsize=1)(lambda name: jobs()[name]())
    for name in sys.stdin:
        job, times = set_up(name.strip()), []
        while sum(times) < 0.3:
            start = time.perf_counter()
            number = float(job())
            times.append(time.perf_counter() - start)
        print(json.dumps([min(times), number]), flush=True)


def start(checkout):
    environment = os.environ | {"PYTHONPATH": str(checkout), "JAXSK_DATA": str(DATA)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    line = [sys.executable, "-P", __file__, "--serve"]
    return subprocess.Popen(line, cwd=checkout, env=environment, **pipes)


def ask(worker, name):
    print(name, file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def compare(workers, names):
    for name in names:
        rounds = 4 if "million" in name else ROUNDS
        found = np.array([[ask(worker, name) for worker in workers] for _ in range(rounds)])
        theirs, ours = found[..., 0].min(axis=0).tolist()
        typical = float(np.median(found[:, 1, 0] / found[:, 0, 0]))
        numbers = found[0, :, 1]
        gap = abs(numbers[1] - numbers[0]) / (abs(numbers[0]) or 1)
        yield name, 1e3 * theirs, 1e3 * ours, ours / theirs, typical, f"{gap:.0e}"


if __name__ == "__main__":
    if sys.argv[1] == "--serve":
        serve()
    else:
        chosen = [name for name in jobs() if any(word in name for word in sys.argv[2:] or [""])]
        header = (
            "Job",
            "Other, ms",
            "This, ms",
            "Ratio of the least",
            "Median ratio",
            "Numbers differ",
        )
        with start(sys.argv[1]) as other, start(ROOT) as this:
            table(header, compare((other, this), chosen))
