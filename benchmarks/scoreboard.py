"""`auto` beside textbook kriging and GPBoost, on real surveys with held-out sites.

Each split holds out a random 30% of up to 1,000 sites, and every method sees the rest alone. None
gets a covariate. The baseline is the better, in each survey, of ordinary kriging of the values and
of their logs. Longitudes and latitudes are projected for it and for GPBoost, which has a Matérn
correlation of smoothness 3/2 and a Gaussian likelihood, in the baseline's better form.
"""

import functools

import numpy as np
import pandas as pd
from scipy.special import ndtri

import jaxsk as sk
from benchmarks import trials
from benchmarks.baseline_kriging import CHANCES, kriging, score
from benchmarks.common import DATA, has_data, table, timed

SPLITS, MOST_SITES, HELD_OUT = 4, 1000, 0.3
SPHERE = "lon", "lat"
# The file, the columns of the value and of the coordinates, and which rows.
SURVEYS = {
    "australia": ("australia_tmax_paper.csv", "tmax", SPHERE, None),
    "middle-east": ("mideast_tmean_paper.csv", "tmean", ("x_km", "y_km"), None),
    "us-anomalies": ("us_precip_anomalies.csv", "anomaly", ("x_km", "y_km"), None),
    "us-rain": ("conus_precip_wy2018.csv", "precip", SPHERE, None),
    "colorado-rain": ("colorado_precip_1981.csv", "precip", SPHERE, None),
    "lead": ("colorado_soil_usgs.csv", "Pb", SPHERE, None),
    "uranium": ("colorado_soil_usgs.csv", "U", SPHERE, None),
    "ozone": ("ozone_us_july2005.csv", "ozone", ("x_km", "y_km"), "day == 10"),
    "us-heat": ("ushcn_summer_maxima.csv", "tmax", SPHERE, "year == 2000"),
    "swiss-rain": ("swiss_rainfall_maxima.csv", "rain", ("x_km", "y_km"), "year == 2000"),
    "moose": ("alaska_moose.csv", "count", ("x_m", "y_m"), None),
    "weed": ("weed95.csv", "weedcount", ("xloc", "yloc"), None),
    "cod": ("pcod.csv", "density", ("X", "Y"), "year == 2017"),
}


def planar(data):
    """Kilometres in a sinusoidal projection, or the coordinates as they are."""
    x, y = data.sites.coordinates.values()
    if data.sites.radius is None:
        return np.c_[x, y]
    return 111.2 * np.c_[(x - x.mean()) * np.cos(np.radians(y)), y]


def by_gpboost(points, z, targets, log):
    import gpboost

    model = gpboost.GPModel(gp_coords=points, cov_function="matern", cov_fct_shape=1.5)
    model.fit(np.log(z) if log else z, np.ones((len(z), 1)))
    found = model.predict(True, True, gp_coords_pred=targets, X_pred=np.ones((len(targets), 1)))
    quantiles = found["mu"] + np.sqrt(found["var"]) * ndtri(CHANCES)[:, None]
    return np.exp(quantiles) if log else quantiles


def split(survey, key):
    file, value, axes, rows = SURVEYS[survey]
    frame = pd.read_csv(DATA / file)
    frame = (frame if rows is None else frame.query(rows)).dropna(subset=value)
    columns = dict(zip(SPHERE if axes == SPHERE else "xy", axes, strict=True))
    data = sk.Data.from_frame(frame, value=value, **columns)
    order = trials.generator(key).permutation(len(frame))[:MOST_SITES]
    held = int(HELD_OUT * len(order))
    return data, order[held:], order[:held]


def peers(survey, key, _):
    data, train, test = split(survey, key)
    points, z, found = planar(data), data.values, {}
    for log in [False, True][: 1 + bool(z.min() > 0)]:
        for name, method in {"kriging": kriging, "GPBoost": by_gpboost}.items():
            quantiles = method(points[train], z[train], points[test], log)
            found[name + " of logs" * log] = score(quantiles, z[test])
    return found


def ours(survey, key, auto_key):
    data, train, test = split(survey, key)
    seconds, chosen = timed(lambda: sk.auto(data.at(train), key=auto_key))
    prediction = chosen.predict(data.sites[test])
    crps, _, negative = score(prediction.quantile(CHANCES.tolist()), data.values[test])
    coverage = sk.scores(prediction, data.at(test), key=auto_key)["coverage90"]
    impossible = negative * (data.values.min() >= 0)
    return {"scores": [crps, coverage, impossible, len(test), seconds], "model": chosen.rows[0][:3]}


def row(args, survey):
    theirs = trials.run(args, f"peers-{survey}", functools.partial(peers, survey), SPLITS)
    own = trials.run(args, f"auto-{survey}", functools.partial(ours, survey), SPLITS)
    means = {name: np.mean([each[name] for each in theirs], axis=0) for name in theirs[0]}
    form = min((name for name in means if "kriging" in name), key=lambda name: means[name][0])
    crps, coverage, impossible, count, seconds = np.mean([each["scores"] for each in own], axis=0)
    gpboost = means[form.replace("kriging", "GPBoost")][0]
    ratios = crps / means[form][0], gpboost / means[form][0]
    return survey, form, means[form][0], *ratios, coverage, impossible, int(count), seconds


if __name__ == "__main__":
    args = trials.arguments(__doc__, SURVEYS)
    header = "Survey", "Baseline", "Its CRPS", "auto over it", "GPBoost over it", "90% coverage"
    surveys = [survey for survey in args.cases if has_data(SURVEYS[survey][0])]
    rows = table(
        (*header, "Chance below 0", "Held out", "Seconds"), (row(args, s) for s in surveys)
    )
    own, gpboost, coverage, _, counts, _ = np.array([each[3:] for each in rows]).T
    print(
        f"Geometric means: auto {np.exp(np.log(own).mean()):.3f}, GPBoost "
        f"{np.exp(np.log(gpboost).mean()):.3f}. "
        f"Coverage {np.average(coverage, weights=counts):.1%}."
    )
