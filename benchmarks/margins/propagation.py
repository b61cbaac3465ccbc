"""The error of the Vecchia likelihood of intervals, against Genz's integration in SciPy.

Twelve sites lie within about two lengthscales. Each is given all the earlier ones, so that only
expectation propagation is left as a source of error.
"""

import jax
import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

import jaxsk as sk
from benchmarks.common import table
from jaxsk import margins

SITES, DATA_SETS = 12, 10
MARGINS = {
    "Presence": (margins.Binomial(), stats.bernoulli(0.5)),
    "Counts of mean 1": (margins.Poisson(), stats.poisson(1.0)),
    "Counts of mean 10": (margins.Poisson(loc=np.log(10)), stats.poisson(10.0)),
}


@jax.jit
def ours(model, data, terms):
    return sk.loglik(model, data, terms, "vecchia")


def errors(margin, law, nugget):
    model = sk.Copula(sk.Exponential(0.5), margin, nugget=nugget)
    for seed in range(DATA_SETS):
        points = np.random.default_rng(seed).random((SITES, 2))
        data = sk.simulate(
            model, sk.Sites(x=points[:, 0], y=points[:, 1]), key=jax.random.key(seed)
        )
        matrix = (1 - nugget) * np.exp(-cdist(points, points) / 0.5) + nugget * np.eye(SITES)
        low, high = (
            stats.norm.ppf(law.cdf(end)).clip(-9, 9) for end in (data.values - 1, data.values)
        )
        normal = stats.multivariate_normal(cov=matrix, seed=0, maxpts=200_000, abseps=1e-300)
        exact = np.log(normal.cdf(high, lower_limit=low))
        yield float(ours(model, data, sk.vecchia_terms(model, data))) - exact


def rows():
    for name, (margin, law) in MARGINS.items():
        for nugget in (0.0, 0.2):
            found = np.array(list(errors(margin, law, nugget)))
            yield name, nugget, found.mean(), np.abs(found).max()


if __name__ == "__main__":
    with jax.enable_x64():
        table(("Values", "Nugget", "Mean error of the log likelihood", "Largest"), rows())
