"""Simulation studies that can be stopped and resumed: each finished trial is one line of a file."""

import argparse
import json
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxsk as sk


def arguments(about, cases, add_options=lambda parser: None):
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("cases", nargs="*", default=list(cases), help=", ".join(cases))
    parser.add_argument("--seconds", type=float, default=np.inf, help="of CPU time, to stop after")
    parser.add_argument("--most", type=float, default=np.inf, help="trials of each case, for now")
    parser.add_argument("--folder", type=Path, default=Path("build/trials"), help="of the results")
    add_options(parser)
    args = parser.parse_args()
    if unknown := set(args.cases) - set(cases):
        parser.error(f"no such case: {', '.join(unknown)}")
    args.deadline = time.process_time() + args.seconds
    return args


def run(args, name, trial, count):
    """The results of `trial(data_key, draw_key)` so far, after running those that are missing."""
    args.folder.mkdir(parents=True, exist_ok=True)
    path = args.folder / f"{name}.jsonl"
    done = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    while len(done) < min(count, args.most) and time.process_time() < args.deadline:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sk.InputWarning)
            done.append(trial(*jax.random.split(jax.random.key(len(done)))))
        with path.open("a") as file:
            print(json.dumps(done[-1]), file=file)
    return done


def unit_square(count, covariate=False):
    """Uniform sites, the same every time, with a standard normal covariate if asked."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(size=(2, count))
    covariates = {"covariate": rng.standard_normal(count)} if covariate else None
    return sk.Sites(x=x, y=y, covariates=covariates)


def generator(key):
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
