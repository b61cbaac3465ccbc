"""Surfaces fitted to simulated fields: the coverage of slopes, and a smooth fit of a flat truth."""

import itertools
import sys
import warnings

import jax
import numpy as np

import jaxsk as sk
from benchmarks.common import table

SURVEYS, FLAT_SURVEYS = 600, 20
SMOOTHED = ("loc",), ("scale", "lengthscale")


def sites_of(count):
    x, y = np.random.default_rng(0).random((2, count))
    return sk.Sites(x=x, y=y, covariates={"elevation": np.sin(5 * x) * np.cos(3 * y) + y})


def slope(intercept, value):
    return sk.Linear("elevation", coefficients=[intercept, value])


def coverage():
    """Of 95% intervals by `godambe`, at 800 sites. Every fit starts from flat surfaces."""
    sites, latent = sites_of(800), sk.Exponential(slope(-3.6, -0.5))
    surfaces = {"loc": slope(1.0, 0.5), "scale": slope(0.0, 0.4), "nugget": 0.1}
    gamma = sk.margins.Gamma(loc=slope(1.0, 0.5), concentration=slope(1.0, 0.4))
    cases = [
        ("Gaussian, pairwise", sk.Gaussian(latent, **surfaces), "pairwise"),
        ("t, pairwise", sk.StudentT(latent, df=6.0, **surfaces), "pairwise"),
        ("gamma copula, pairwise", sk.Copula(latent, gamma, nugget=0.1), "pairwise"),
        ("Gaussian, Vecchia", sk.Gaussian(latent, **surfaces), sk.likelihoods.Vecchia(10)),
    ]
    for title, truth, likelihood in cases:
        names = [name for name, value in truth.params.items() if np.ndim(value)]
        model = truth.replace(**dict.fromkeys(names, sk.Linear("elevation")))
        fixed, found = [name for name in model.params if name == "df"], []
        for k in range(SURVEYS):
            one, two = jax.random.split(jax.random.key(k))
            data = sk.simulate(truth, sites, key=one)
            result = sk.fit(model, data, sk.Nearest(10), fixed, likelihood)
            intervals = sk.godambe(result, key=two, draws=100).intervals()
            found.append([[x[1] for x in (result.params[n], *intervals[n])] for n in names])
        for name, (estimate, low, high) in zip(names, np.moveaxis(found, 0, -1), strict=True):
            true = float(truth.params[name][1])
            covers = np.mean((low <= true) & (true <= high))
            yield title, name, true, estimate.mean(), estimate.std(), f"{covers:.1%}"


def flatness():
    """Smooth `loc`, or `scale` and `lengthscale`, on stationary fields at 1,000 sites."""
    sites, is_known = sites_of(1500), np.arange(1500) < 1000
    sites = sk.Sites(**sites.coordinates)
    cases = [
        (sk.Gaussian, 0.03, "pairwise"),
        (sk.Gaussian, 0.2, "pairwise"),
        (sk.StudentT, 0.05, "pairwise"),
        (sk.Gaussian, 0.1, sk.likelihoods.Vecchia(10)),
    ]
    for names, (family, lengthscale, likelihood) in itertools.product(SMOOTHED, cases):
        truth, plain = family(sk.Exponential(lengthscale), nugget=0.05), family(sk.Exponential())
        smooth = plain.replace(**dict.fromkeys(names, sk.Smooth("x", "y")))
        ratios, spreads = [], []
        for k in range(FLAT_SURVEYS):
            data = sk.simulate(truth, sites, key=jax.random.key(k))
            known, held = data.at(is_known), data.at(~is_known)
            fits = [sk.fit(m, known, sk.Nearest(10), (), likelihood) for m in (plain, smooth)]
            crps = [sk.scores(each.predict(held.sites, "linear"), held)["crps"] for each in fits]
            values = fits[1].model.at(sites)
            ratios.append(crps[1] / crps[0])
            spreads.append(
                max(np.ptp(values[n] if n == "loc" else np.log(values[n])) for n in names)
            )
        flat = f"{np.sum(np.array(spreads) < 0.01)} of {FLAT_SURVEYS}"
        kind = getattr(likelihood, "name", likelihood)
        losses = (f"{x - 1:+.2%}" for x in (np.mean(ratios), np.max(ratios)))
        yield " and ".join(names), family.__name__, lengthscale, kind, flat, *losses


def main():
    warnings.simplefilter("ignore", sk.InputWarning)
    if sys.argv[1:] != ["flatness"]:
        table(["model", "slope of", "true", "mean", "sd", "coverage"], coverage())
    if sys.argv[1:] != ["coverage"]:
        header = [
            "smooth",
            "family",
            "lengthscale",
            "likelihood",
            "flat",
            "CRPS, mean",
            "CRPS, worst",
        ]
        table(header, flatness())


if __name__ == "__main__":
    main()
