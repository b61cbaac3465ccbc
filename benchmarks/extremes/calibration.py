"""Simulation-based calibration of `fit_extremes` (Talts and others, 2018).

A trial draws the parameters from their priors and data from the model, censors them and fits them,
with the start and the warm-up that a user would get. If the draws are those of the posterior, the
rank of each true value among them is uniform. There are 16 sites, 12 days and 2 knots.

    python -m benchmarks.extremes.calibration [CASE …] [--most 200] [--seconds …] [--folder …]
"""

import functools

import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxsk as sk
from benchmarks import trials
from benchmarks.common import table

SITES, DAYS, TRIALS, THRESHOLD = 16, 12, 200, 0.0
WARMUP, DRAWS, THINNING, BINS = 100, 152, 8, 5  # 19 draws, and so 20 possible ranks
CASES = {"censored": sk.PartitionedSkewT(sk.Exponential(), knots=2, region=[(0, 1), (0, 1)])}
PRIORS = {  # each for the sampler, and again for drawing the truth
    "loc": (dist.Normal(0.5, 0.5), stats.norm(0.5, 0.5)),
    "scale": (dist.LogNormal(0.0, 0.4), stats.lognorm(0.4)),
    "nugget": (dist.Beta(2.0, 5.0), stats.beta(2, 5)),
    "skew": (dist.Normal(0.0, 1.0), stats.norm(0, 1)),
    "df": (dist.LogNormal(1.8, 0.5), stats.lognorm(0.5, scale=np.exp(1.8))),
    "lengthscale": (dist.LogNormal(-1.2, 0.5), stats.lognorm(0.5, scale=np.exp(-1.2))),
}


def trial(model, data_key, draw_key):
    """The ranks, or `None` if all is censored. A choice by the data alone keeps ranks uniform."""
    rng = trials.generator(data_key).spawn(1)[0]
    truth = {name: law.rvs(random_state=rng) for name, (_, law) in PRIORS.items()}
    data = sk.simulate(model.replace(**truth), trials.unit_square(SITES), key=data_key, draws=DAYS)
    if data.values.max() <= THRESHOLD:
        return None
    posterior = sk.fit_extremes(
        model, data, key=draw_key, threshold=THRESHOLD, chains=1, warmup=WARMUP, draws=DRAWS,
        priors={name: law for name, (law, _) in PRIORS.items()}, start="quick", keep=1,
    )  # fmt: skip
    draws = {name: x[THINNING - 1 :: THINNING] for name, x in posterior.samples.items()}
    return {
        "ranks": {name: int(np.sum(draws[name] < truth[name])) for name in PRIORS},
        "shrinkage": {name: x.std(ddof=1) / PRIORS[name][1].std() for name, x in draws.items()},
    }


def rows(found):
    possible = DRAWS // THINNING + 1
    for name in PRIORS:
        ranks = np.array([each["ranks"][name] for each in found])
        counts = np.bincount(ranks * BINS // possible, minlength=BINS)
        covered = np.mean((ranks > 0) & (ranks < possible - 1))
        shrinkage = np.median([each["shrinkage"][name] for each in found])
        yield name, counts.tolist(), stats.chisquare(counts).pvalue, covered, shrinkage


def main():
    args = trials.arguments(__doc__.splitlines()[0], CASES)
    for case in args.cases:
        each = functools.partial(trial, CASES[case])
        found = list(filter(None, trials.run(args, f"extremes-calibration-{case}", each, TRIALS)))
        print(f"{case}: {len(found)} trials")
        header = "parameter", "ranks by fifths", "p of χ²", "90% covers", "posterior sd over prior"
        table(header, rows(found))


if __name__ == "__main__":
    main()
