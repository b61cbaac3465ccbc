"""Effective draws a second of the slowest parameter, beside another checkout's.

    python -m benchmarks.extremes.mixing PATH [DESIGN …] [--seconds 120]

There are 120 uniform sites and 60 days of a field with skew 2, and every parameter is free. Each
checkout runs in a process of its own, in turn. After a short fit that compiles, a second one
measures the pace, and then two chains start near the truth and run for about so many CPU-seconds,
a fifth of them as warm-up. That time counts too. The effective sample size is ArviZ's bulk figure.
The target is ten times the figure of the first release.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings

import arviz
import jax
import numpy as np

import jaxsk as sk
from benchmarks.common import ROOT, table

SITES, DAYS, TARGET = 120, 60, 10
DESIGNS = {"3-knots": (3, 0.5), "5-knots": (5, 0.8)}  # with the share that is censored


def measure(design, seconds):
    knots, share = DESIGNS[design]
    x, y = np.random.default_rng(0).random((2, SITES))
    truth = sk.PartitionedSkewT(sk.Exponential(0.2), knots=knots, loc=10, skew=2, df=6, nugget=0.1)
    data = sk.simulate(truth, sk.Sites(x=x, y=y), key=jax.random.key(0), draws=DAYS)

    def timed(sweeps, chains):
        began, warmup = time.process_time(), sweeps // 5
        posterior = sk.fit_extremes(
            truth, data, key=jax.random.key(1), threshold_quantile=share, start=truth,
            warmup=warmup, draws=sweeps - warmup, chains=chains,
        )  # fmt: skip
        return posterior, time.process_time() - began

    timed(10, 1)
    pace = timed(100, 1)[1] / 100
    posterior, spent = timed(round(seconds / pace / 2), 2)
    columns = dict(zip(posterior.names, np.moveaxis(posterior.entries, -1, 0), strict=True))
    ess = {name: float(arviz.ess(draws)) for name, draws in columns.items()}
    slowest, r_hat = min(ess, key=ess.get), max(posterior.r_hat.values())
    return [posterior.entries.shape[1], spent, r_hat, slowest, ess[slowest], ess[slowest] / spent]


def ask(checkout, design, seconds):
    line = [sys.executable, "-P", __file__, "--serve", design, str(seconds)]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    done = subprocess.run(line, cwd=checkout, env=environment, check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout)


def rows(args):
    for design in args.designs:
        theirs = ask(args.path, design, args.seconds)
        yield design, "other", *theirs, "", ""
        ours = ask(ROOT, design, args.seconds)
        ratio = ours[-1] / theirs[-1]
        yield design, "this", *ours, ratio, "met" if ratio >= TARGET else "MISSED"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", type=os.path.abspath, help="of the other checkout")
    parser.add_argument("designs", nargs="*", default=list(DESIGNS), help=", ".join(DESIGNS))
    parser.add_argument("--seconds", type=float, default=120, help="of CPU time, for each run")
    header = "design", "checkout", "draws a chain", "CPU-seconds", "largest R-hat", "slowest"
    table([*header, "its ESS", "a second", "ratio", "target"], rows(parser.parse_args()))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--serve"]:
        warnings.simplefilter("ignore")
        print(json.dumps(measure(sys.argv[2], float(sys.argv[3]))))
    else:
        main()
