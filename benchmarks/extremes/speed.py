"""The cost of one sweep, in Cholesky factorisations of a 400 × 400 matrix.

There are 400 sites, 31 days and 10 knots, with a covariate and a Matérn correlation, and every
parameter is free. The two are timed in turns on one core, and the quickest library sets the unit.

    python -m benchmarks.extremes.speed
"""

import functools
import os
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if hasattr(os, "sched_setaffinity"):  # before JAX counts the cores
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import numpy as np
import scipy.linalg

import jaxsk as sk
from benchmarks.common import table
from jaxsk.bayes.partitioned.chain import Chain
from jaxsk.bayes.partitioned.fit import make_unknowns
from jaxsk.bayes.partitioned.plan import make_plan
from jaxsk.bayes.partitioned.warmup import Warmup

SITES, DAYS, KNOTS, ROUNDS, WARMUP = 400, 31, 10, 5, 48


def cpu_seconds(function, count):
    began = time.process_time()
    for _ in range(count):
        jax.block_until_ready(function())
    return (time.process_time() - began) / count


def measure(data, model, share, linked, choleskys):
    level = np.quantile(data.values, share) if share else -np.inf
    unknowns, fixed = make_unknowns(model, data, (), linked)
    plan = make_plan(unknowns, fixed, data, level, None)
    chain = Chain.starting_at(plan, unknowns.params, np.random.default_rng(0))
    warmup = Warmup(chain, WARMUP)
    for _ in range(WARMUP):
        warmup.sweep()

    def sweep():
        chain.sweep()
        return chain.state

    rounds = [
        (cpu_seconds(sweep, 4), min(cpu_seconds(each, 50) for each in choleskys))
        for _ in range(ROUNDS)
    ]
    ours, unit = np.median(rounds, axis=0)
    return f"{share:.0%}", "yes" if linked else "no", 1e3 * ours, 1e3 * unit, ours / unit


def main():
    rng = np.random.default_rng(0)
    x, y = rng.random((2, SITES))
    sites = sk.Sites(x=x, y=y, covariates={"model": rng.normal(size=(DAYS, SITES))})
    values = {"skew": 1.0, "df": 6.0, "nugget": 0.1, "beta": [1.0]}
    model = sk.PartitionedSkewT(sk.Matern(0.1, 0.7), knots=KNOTS, **values)
    data = sk.simulate(model, sites, key=jax.random.key(0), draws=DAYS)
    matrix = np.exp(-np.hypot(x - x[:, None], y - y[:, None]) / 0.1)
    with jax.enable_x64():
        choleskys = [
            functools.partial(np.linalg.cholesky, matrix),
            functools.partial(scipy.linalg.cholesky, matrix, lower=True, check_finite=False),
            functools.partial(jax.jit(jax.numpy.linalg.cholesky), jax.device_put(matrix)),
        ]
        cases = (0.0, False), (0.9, False), (0.9, True)
        table(
            ["censored", "AR(1)", "sweep (CPU ms)", "Cholesky (CPU ms)", "ratio"],
            (measure(data, model, *case, choleskys) for case in cases),
        )


if __name__ == "__main__":
    main()
