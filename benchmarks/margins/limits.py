"""What a censored fit gains over putting in half of each detection limit.

Both are log-normal copulas, by the Vecchia likelihood. On real data, each site is predicted from
the others, and both are scored on what is known of it: the log score counts a non-detect by its
chance, and the CRPS is that of values cut off at the highest limit. On simulated data, 100 more
sites are scored on their true values.
"""

import warnings

import jax
import numpy as np

import jaxsk as sk
from benchmarks import trials
from benchmarks.common import DATA, has_data, table
from benchmarks.margins.coverage import with_limit
from jaxsk import margins
from jaxsk.prediction.predict import predict_drop_one

START = sk.Copula(sk.Exponential(), margins.LogNormal())
TRUTH = sk.Copula(sk.Exponential(0.1), margins.LogNormal(scale=1.5), nugget=0.1)
SURVEYS = {
    "missouri_tcdd.csv": {"value": "tcdd", "x": "x", "y": "y", "censored": True},
    "colorado_soil_usgs.csv": {
        "value": "In",
        "lon": "lon",
        "lat": "lat",
        "censored": "In_censored",
    },
}
DATA_SETS = 20


def both_fits(data):
    halved = sk.Data(np.where(data.censored < 0, data.values / 2, data.values), data.sites)
    for name, given in {"censored": data, "half the limit": halved}.items():
        yield name, sk.fit(START, given, likelihood=sk.likelihoods.Vecchia(15))


def real():
    for file, columns in SURVEYS.items():
        if not has_data(file):
            continue
        data = sk.read_csv(DATA / file, **columns)
        for name, result in both_fits(data):
            found = sk.scores(predict_drop_one(result.model, result.data), data)
            scores = (f"{found[score]:.4g}" for score in ("crps", "log_score", "coverage90"))
            yield file, data.n_censored, name, *result.params.values(), *scores


def simulated(share):
    sites, rows = trials.unit_square(400), {}
    limit = float(TRUTH.quantile(share))
    for seed in range(DATA_SETS):
        whole = sk.simulate(TRUTH, sites, key=jax.random.key(seed))
        test = whole.at(slice(300, None))
        for name, result in both_fits(with_limit(whole.at(slice(300)), limit)):
            found = sk.scores(result.predict(test.sites), test)
            scores = (found[score] for score in ("crps", "log_score", "coverage90"))
            rows.setdefault(name, []).append([*result.params.values(), *scores])
    for name, each in rows.items():
        yield f"{share:.0%}", name, *(f"{mean:.3f}" for mean in np.mean(each, axis=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore", sk.InputWarning)
    columns = *TRUTH.params, "CRPS", "Log score", "90% coverage"
    table(("Data", "Non-detects", "Fit", *columns), real())
    print(f"Means over {DATA_SETS} draws of {TRUTH.params}")
    table(("Censored", "Fit", *columns), (row for share in (0.4, 0.7) for row in simulated(share)))
