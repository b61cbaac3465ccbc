"""Held-out scores of surfaces on real data, beside the best stationary model.

Every site is held out once, in random folds, and each model is fitted anew to the rest by the
Vecchia likelihood with 15 neighbours. The stationary model is the best of all the margins and
correlations by that same held-out CRPS, which favours it. The surfaces take its margin and its
correlation. In each, the mean is linear in the elevation, where the data have one.
"""

import itertools
import sys
import warnings

import numpy as np

import jaxsk as sk
from benchmarks.common import DATA, has_data, table

LIKELIHOOD = sk.likelihoods.Vecchia(15)
SPHERE = {"lon": "lon", "lat": "lat", "metric": "chordal", "covariates": ["elevation"]}
# The file, how to read it, and the number of folds.
SURVEYS = {
    "Colorado 1981": ("colorado_precip_1981.csv", SPHERE | {"value": "precip"}, 10),
    "US 2018": ("conus_precip_wy2018.csv", SPHERE | {"value": "precip"}, 5),
    "US anomalies": ("us_precip_anomalies.csv", {"value": "anomaly", "x": "x_km", "y": "y_km"}, 3),
}
CORRELATIONS = {
    "exponential": sk.Exponential(),
    "Matérn 3/2": sk.Matern(smoothness=1.5),
    "nested": sk.Nested(sk.Exponential(), sk.Exponential(10.0)),
}


def stationary_models(data):
    margins = {"Gaussian": sk.Gaussian, "Tukey g-and-h": sk.TukeyGH}
    if data.values.min() > 0:
        margins["log-normal"] = lambda latent: sk.Copula(latent, sk.margins.LogNormal())
    for (margin, build), (name, latent) in itertools.product(margins.items(), CORRELATIONS.items()):
        yield f"{margin}, {name}", build(latent)


def varying_models(best, data):
    axes, covariates = list(data.sites.coordinates), data.sites.covariate_names
    linear, smooth = sk.Linear(*covariates, *axes), sk.Smooth(*axes)
    length = "lengthscale" if "lengthscale" in best.params else "lengthscale_1"
    if covariates:
        surfaces = dict.fromkeys(["scale", length], sk.Linear(*covariates))
        yield "`Linear` in elevation", best.replace(**surfaces)
    yield "`Linear` in all", best.replace(**dict.fromkeys(["scale", length, "nugget"], linear))
    yield "`Smooth`", best.replace(**dict.fromkeys(["scale", length], smooth))


def held_out(model, data, folds):
    """The CRPS and the log score of each site."""
    fold = np.random.default_rng(0).permutation(len(data.sites)) % folds
    fixed, scores = (
        [name for name in model.params if name == "smoothness"],
        np.empty((2, len(fold))),
    )
    for k in range(folds):
        result = sk.fit(model, data.at(fold != k), fixed=fixed, likelihood=LIKELIHOOD)
        held = data.at(fold == k)
        law = result.predict(held.sites, "optimal", neighbors=40).law
        scores[:, fold == k] = law.crps(held.values), -law.logpdf(held.values)
    return scores


def rows(survey):
    file, columns, folds = SURVEYS[survey]
    data = sk.read_csv(DATA / file, **columns)
    trials = [
        (held_out(model, data, folds), name, model) for name, model in stationary_models(data)
    ]
    base, name, best = min(trials, key=lambda trial: trial[0][0].mean())
    yield survey, name, f"{base[0].mean():.4g}", "", f"{base[1].mean():.3f}"
    for name, model in varying_models(best, data):
        crps, log_score = held_out(model, data, folds)
        gains = (base[0] - crps) / base[0].mean()
        gain = f"{gains.mean():+.1%} ± {gains.std() / np.sqrt(len(gains)):.1%}"
        yield "", name, f"{crps.mean():.4g}", gain, f"{log_score.mean():.3f}"


def main():
    warnings.simplefilter("ignore", sk.InputWarning)
    chosen = [name for name in sys.argv[1:] or SURVEYS if has_data(SURVEYS[name][0])]
    header = ["data", "model", "CRPS", "gain", "log score"]
    table(header, (row for survey in chosen for row in rows(survey)))


if __name__ == "__main__":
    main()
