"""How often the 90% intervals of `auto` hold new values, on simulated surveys of few sites.

Each trial draws new uniform sites in the unit square, and 50 more to predict. The fields take
turns: Gaussian or log-normal; exponential of lengthscale 0.1 or 0.3, or Matérn 3/2 of lengthscale
0.1; with a nugget of 0.1. The plug-in intervals are those of the true family, by full likelihood.
"""

import functools

import numpy as np

import jaxsk as sk
from benchmarks import trials
from benchmarks.common import table

CASES, TARGETS = {"15": 240, "30": 180, "100": 60}, 50
LATENTS = sk.Exponential(0.1), sk.Exponential(0.3), sk.Matern(0.1, 1.5)


def trial(count, data_key, auto_key):
    rng = trials.generator(data_key)
    latent, is_skewed = LATENTS[rng.integers(3)], rng.integers(2)
    x, y = rng.random((2, count + TARGETS))
    g = sk.simulate(sk.Gaussian(latent, nugget=0.1), sk.Sites(x=x, y=y), key=data_key)
    known, new = slice(count), slice(count, None)
    data = g.with_values(np.exp(g.values)) if is_skewed else g
    ours = sk.scores(sk.auto(data.at(known), key=auto_key).predict(data.sites[new]), data.at(new))
    fixed = list(sk.Gaussian(latent).params.keys() & {"smoothness"})
    plain = sk.fit(sk.Gaussian(latent), g.at(known), fixed=fixed, likelihood="vecchia")
    return [ours["coverage90"], sk.scores(plain.predict(g.sites[new]), g.at(new))["coverage90"]]


def row(args, case):
    done = trials.run(args, f"small-{case}", functools.partial(trial, int(case)), CASES[case])
    ours, plain = np.transpose(done)
    error = ours.std() / np.sqrt(len(ours))
    return case, len(done), *(f"{share:.1%}" for share in (ours.mean(), error, plain.mean()))


if __name__ == "__main__":
    args = trials.arguments(__doc__, CASES)
    table(("Sites", "Surveys", "auto", "Its error", "Plug-in"), (row(args, c) for c in args.cases))
