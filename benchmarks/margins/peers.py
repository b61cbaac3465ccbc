"""Held-out CRPS beside GPBoost's matching likelihood, over five random folds, each refitted.

Both have an exponential correlation and the same covariates. GPBoost's model is a latent Gaussian
field under the likelihood, by the Laplace approximation. Both are scored from 2,000 draws. The
cod are those of the last three surveys, taken together.
"""

import sys
import warnings

import gpboost
import jax
import numpy as np
import pandas as pd
from scipy.special import expit

import jaxsk as sk
from benchmarks.common import DATA, has_data, table, timed
from jaxsk import margins

FOLDS, DRAWS = 5, 2000
COUNTS = margins.NegativeBinomial(), "negative_binomial"
SURVEYS = {
    "alaska_moose.csv": (
        *COUNTS,
        dict(value="count", x="x_m", y="y_m", covariates=["elev", "strat"]),
    ),
    "rongelap.csv": (*COUNTS, dict(value="count", x="x_m", y="y_m", exposure="seconds")),
    "weed95.csv": (*COUNTS, dict(value="weedcount", x="xloc", y="yloc", covariates=["organic"])),
    "gambia_villages.csv": (
        margins.Binomial(),
        "binomial_logit",
        dict(value="cases", x="x", y="y", exposure="size", covariates=["netuse", "phc"]),
    ),
    "pcod.csv": (
        margins.ZeroInflated(margins.Gamma()),
        "hurdle_gamma",
        dict(value="density", x="X", y="Y"),
    ),
}


def crps(draws, seen):
    ordered, ranks = np.sort(draws, axis=0), (np.arange(len(draws)) + 0.5) / len(draws)
    return 2 * np.mean(((seen < ordered) - ranks[:, None]) * (ordered - seen), axis=0)


def by_jaxsk(margin, likelihood, train, targets):
    result = sk.fit(sk.Copula(sk.Exponential(), margin), train, likelihood=likelihood)
    prediction = result.predict(targets)
    return lambda: prediction.sample(jax.random.key(0), DRAWS)


def by_gpboost(likelihood, train, targets):
    def design(sites):
        known = train.sites.covariates
        return np.c_[np.ones(len(sites)), (sites.covariates - known.mean(0)) / known.std(0)]

    sizes, wanted = (
        np.ones(len(s)) if s.exposure is None else s.exposure for s in (train.sites, targets)
    )
    is_share = likelihood == "binomial_logit"
    options = {"weights": np.array(sizes)} if is_share else {}
    options |= {"gp_approx": "vecchia"} if len(sizes) > 1000 else {}
    model = gpboost.GPModel(
        likelihood=likelihood,
        gp_coords=np.array(train.sites.points),
        cov_function="exponential",
        **options,
    )
    y = train.values / sizes if is_share else np.array(train.values)
    model.fit(y, design(train.sites), offset=np.log(sizes) * (not is_share))
    latent = model.predict(
        False,
        True,
        gp_coords_pred=np.array(targets.points),
        X_pred=design(targets),
        offset=np.log(sizes) * (not is_share),
        offset_pred=np.log(wanted) * (not is_share),
    )

    def draw():
        rng = np.random.default_rng(0)
        eta = rng.normal(latent["mu"], np.sqrt(latent["var"]), (DRAWS, len(targets)))
        if is_share:
            return rng.binomial(wanted.astype(int), expit(eta))
        shape, *zero = np.ravel(model.get_aux_pars())
        amounts = rng.gamma(shape, np.exp(eta) / shape)
        return amounts * (rng.random(eta.shape) > zero[0]) if zero else rng.poisson(amounts)

    return draw


def row(file, margin, likelihood, columns):
    frame = pd.read_csv(DATA / file)
    data = sk.Data.from_frame(frame[frame["year"] >= 2013] if "year" in frame else frame, **columns)
    fold = np.random.default_rng(0).permutation(len(data.sites)) % FOLDS
    methods = [
        lambda *split: by_jaxsk(margin, "pairwise", *split),
        lambda *split: by_jaxsk(margin, "vecchia", *split),
        lambda *split: by_gpboost(likelihood, *split),
    ]
    scores, seconds = np.zeros((3, len(fold))), np.zeros((3, FOLDS))
    for k in range(FOLDS):
        train, test = data.at(fold != k), data.at(fold == k)
        for m, method in enumerate(methods):
            seconds[m, k], draw = timed(lambda: method(train, test.sites))  # noqa: B023
            scores[m, fold == k] = crps(draw(), test.values)
    error = np.std(scores[1] - scores[2]) / np.sqrt(len(fold))
    means = (f"{mean:.4g}" for mean in scores.mean(axis=1))
    return file, *means, error, *np.median(seconds, axis=1), seconds[0, 0]


if __name__ == "__main__":
    warnings.simplefilter("ignore", sk.InputWarning)
    names = "pairwise", "Vecchia", "GPBoost"
    header = "Data", *(f"CRPS, {name}" for name in names), "Error of Vecchia less GPBoost"
    table(
        (*header, *(f"Seconds a fold, {name}" for name in names), "First fold, pairwise"),
        (row(file, *SURVEYS[file]) for file in sys.argv[1:] or SURVEYS if has_data(file)),
    )
