"""How often a copula's 90% predictive intervals and 95% `godambe` intervals hold the truth.

600 uniform sites in the unit square, one covariate, an exponential correlation of lengthscale 0.04,
a nugget of 0.1 and `Nearest(4)`. Every parameter is estimated from the default start, and 100 more
sites are predicted. No data set is left out. Finished trials are kept, so a second run goes on.
"""

import functools

import numpy as np

import jaxsk as sk
from benchmarks import coverage, trials
from jaxsk import margins

SITES, HELD_OUT, DATA_SETS, DRAWS = 600, 100, 400, 64
# The true margin, that which a fit starts from, and the detection limit.
CASES = {
    "gamma": (margins.Gamma(loc=0.5, concentration=2.0), margins.Gamma(), None),
    "negative-binomial": (
        margins.NegativeBinomial(loc=1.0, concentration=2.0),
        margins.NegativeBinomial(),
        None,
    ),
    "zero-inflated-gamma": (
        margins.ZeroInflated(margins.Gamma(loc=0.5, concentration=2.0), zero=0.4),
        margins.ZeroInflated(margins.Gamma()),
        None,
    ),
    "censored-log-normal": (margins.LogNormal(), margins.LogNormal(), 0.753),  # 40% lie below it
}


def with_limit(data, limit):
    """The data, with the values below this limit reported as the limit."""
    if limit is None:
        return data
    return sk.Data(np.maximum(data.values, limit), data.sites, censored=data.values < limit)


def trial(truth, start, limit, sites, data_key, draw_key):
    whole = sk.simulate(truth, sites, key=data_key)
    data, test = with_limit(whole.at(slice(SITES)), limit), whole.at(slice(SITES, None))
    result = sk.fit(sk.Copula(sk.Exponential(), start), data, sk.Nearest(4))
    found = sk.godambe(result, key=draw_key, draws=DRAWS)
    scores = sk.scores(result.predict(test.sites), test, key=draw_key)
    parameters = {
        name: np.ravel([result.params[name], found.std_errors[name], *ends]).tolist()
        for name, ends in found.intervals().items()
    }
    return {"parameters": parameters, "coverage90": scores["coverage90"]}


if __name__ == "__main__":
    args = trials.arguments(__doc__, CASES)
    sites = trials.unit_square(SITES + HELD_OUT, covariate=True)
    for case in args.cases:
        margin, start, limit = CASES[case]
        truth = sk.Copula(sk.Exponential(0.04), margin, beta=[0.5], nugget=0.1)
        one = functools.partial(trial, truth, start, limit, sites)
        done = trials.run(args, f"coverage-{case}", one, DATA_SETS)
        coverage.report(case, truth, [each["parameters"] for each in done])
        print(f"90% of predictions cover {np.mean([each['coverage90'] for each in done]):.1%}")
