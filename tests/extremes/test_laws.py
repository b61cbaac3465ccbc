"""The sampler's own distributions, against SciPy."""

import jax
import numpy as np
from helpers import error, quick_jit
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

from jaxsk.bayes.partitioned.cell_prior import gamma_tail
from jaxsk.bayes.partitioned.distances import Distances
from jaxsk.bayes.partitioned.mixture import NormalMixture


def test_gamma_tails(x64):
    h, p = np.meshgrid([0.25, 0.5, 1, 3, 40, 1e4], [1e-30, 1e-6, 0.01, 0.3, 0.5])
    v = np.array([special.gammaincinv(h, p), special.gammainccinv(h, p)]) / h
    exact = np.where(v > 1, special.gammaincc(h, h * v), special.gammainc(h, h * v))
    assert error(quick_jit(gamma_tail)(np.log(v), h) / exact, 1) < 1e-6


def test_a_grid_of_distances_gives_the_correlations_of_many_pairs(x64):
    distances = np.append(np.random.default_rng(0).lognormal(0, 2, 10_000), 0.0)
    grid = Distances.gridded(distances)
    assert len(grid.nodes) < len(distances) / 4
    found = quick_jit(lambda grid: grid.apply(lambda h: jax.numpy.exp(-h)))(grid)
    assert error(found, np.exp(-distances)) < 1e-9


@given(st.integers(0, 99), st.integers(1, 6), st.floats(1e-12, 1 - 1e-12))
def test_a_mixtures_quantile_inverts_its_tails(seed, parts, p):
    rng = np.random.default_rng(seed)
    law = NormalMixture(rng.normal(0, 20, (parts, 9)), rng.lognormal(0, 3, (parts, 9)))
    q = law.quantile(np.array(p))
    assert error(law.cdf(q) / p if p < 0.5 else law.exceedance(q) / (1 - p), 1) < 1e-6


def test_a_mixtures_moments_density_and_crps():
    rng, x = np.random.default_rng(0), np.linspace(-40, 40, 4001)
    for parts, tolerance in [(1, 1e-4), (5, 1e-4), (200, 0.01)]:  # many parts are paired in part
        law = NormalMixture(rng.normal(size=(parts, 1)), rng.lognormal(0, 0.5, (parts, 1)))
        density, below = np.exp(law.logpdf(x)), law.cdf(x)
        assert error(integrate.trapezoid(density * (x - law.mean) ** 2, x), law.variance) < 1e-9
        crps = integrate.trapezoid(np.where(x < 1.01, below, 1 - below) ** 2, x)
        assert error(law.crps(np.array(1.01)), crps) < tolerance
        assert law.quantile(np.array([[0.0], [1.0]])).ravel().tolist() == [-np.inf, np.inf]
