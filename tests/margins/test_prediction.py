"""Predictive distributions and joint likelihoods, against rejection sampling in NumPy."""

import jax
import numpy as np
import pytest
from helpers import quick_jit
from scipy import stats
from scipy.spatial.distance import cdist

import jaxsk as sk
from jaxsk import margins

POINTS = np.array([[0.0, 0.0], [0.5, 0.1], [0.2, 0.6], [0.7, 0.5], [0.3, 0.3], [0.45, 0.35]])
SITES, TARGETS = (sk.Sites(x=p[:, 0], y=p[:, 1]) for p in (POINTS[:4], POINTS[4:]))
LATENT, NUGGET = sk.Exponential(0.9), 0.1
MATRIX = (1 - NUGGET) * np.exp(-cdist(POINTS, POINTS) / 0.9) + NUGGET * np.eye(6)
GAMMA = stats.gamma(1.7, scale=1 / 1.7)


def gaussian_given(low, high, size=1_500_000):
    """Latent draws at the targets, and the likelihood. Equal ends are conditioned on exactly."""
    low, high = np.asarray(low, float), np.asarray(high, float)
    known, rest = np.flatnonzero(low == high), np.r_[np.flatnonzero(low < high), 4, 5]
    weights = np.linalg.solve(MATRIX[np.ix_(known, known)], MATRIX[np.ix_(known, rest)]).T
    covariance = MATRIX[np.ix_(rest, rest)] - weights @ MATRIX[np.ix_(known, rest)]
    g = np.random.default_rng(0).multivariate_normal(weights @ low[known], covariance, size)
    kept = np.all((low[rest[:-2]] < g[:, :-2]) & (g[:, :-2] <= high[rest[:-2]]), axis=1)
    log_chance = np.log(kept.mean())
    if known.size:
        log_chance += stats.multivariate_normal(cov=MATRIX[np.ix_(known, known)]).logpdf(low[known])
    return g[kept, -2:][:60_000], log_chance


def counts():
    law, z = stats.nbinom(2.5, 2.5 / 4.5), np.array([0.0, 3, 1, 2])
    margin = margins.NegativeBinomial(loc=np.log(2), concentration=2.5)
    g, loglik = gaussian_given(*(stats.norm.ppf(law.cdf(end)) for end in (z - 1, z)), 4_000_000)
    return margin, sk.Data(z, SITES), law.ppf(stats.norm.cdf(g)), loglik


def presence():
    z = np.array([0.0, 1, 0, 0])
    g, loglik = gaussian_given(np.where(z, 0, -np.inf), np.where(z, np.inf, 0))
    return margins.Binomial(), sk.Data(z, SITES), 1.0 * (g > 0), loglik


def zeros():
    z = np.array([0.0, 1.4, 0, 0])
    high = stats.norm.ppf(0.4 + 0.6 * GAMMA.cdf(z))
    g, loglik = gaussian_given(np.where(z > 0, high, -np.inf), high)
    loglik += np.log(0.6) + GAMMA.logpdf(1.4) - stats.norm.logpdf(high[1])
    margin = margins.ZeroInflated(margins.Gamma(concentration=1.7), 0.4)
    return margin, sk.Data(z, SITES), GAMMA.ppf((stats.norm.cdf(g) - 0.4).clip(0) / 0.6), loglik


def limits():
    z, flags = np.array([0.5, 1.2, 0.8, 1.5]), np.array([-1, 0, -1, 1])
    ends = np.where(flags < 0, -np.inf, np.log(z)), np.where(flags > 0, np.inf, np.log(z))
    g, loglik = gaussian_given(*ends)
    return margins.LogNormal(), sk.Data(z, SITES, censored=flags), np.exp(g), loglik - np.log(1.2)


def exact():
    z = np.array([0.2, 1.4, 0.6, 2.5])
    scores = stats.norm.ppf(GAMMA.cdf(z))
    g, loglik = gaussian_given(scores, scores, 60_000)
    loglik += np.sum(GAMMA.logpdf(z) - stats.norm.logpdf(scores))
    return margins.Gamma(concentration=1.7), sk.Data(z, SITES), GAMMA.ppf(stats.norm.cdf(g)), loglik


def assert_follows(prediction, draws, slack=0.002):
    """Within four standard errors of the draws, and the `slack` of an approximation."""
    noise = 4 / np.sqrt(len(draws))
    levels = np.quantile(draws, [0.05, 0.3, 0.5, 0.7, 0.95], axis=0, method="lower")
    for level in levels:
        ours = prediction.cdf(level)
        np.testing.assert_allclose(ours, np.mean(draws <= level, axis=0), atol=noise / 2 + slack)
    sd = draws.std(axis=0)
    assert np.all(np.abs(prediction.mean - draws.mean(axis=0)) < (noise + 2 * slack) * sd)
    np.testing.assert_allclose(prediction.sd, sd, rtol=2 * noise + 2 * slack)


@pytest.mark.parametrize("case", [counts, presence, zeros, limits, exact])
def test_laws_draws_and_likelihood_are_those_of_rejection_sampling(case):
    margin, data, draws, loglik = case()
    model = sk.Copula(LATENT, margin, nugget=NUGGET)
    prediction = sk.predict(model, data, TARGETS)
    assert_follows(prediction, draws)

    seen = draws[0]
    crps = np.abs(draws - seen).mean(axis=0) - np.abs(draws - draws[::-1]).mean(axis=0) / 2
    assert sk.scores(prediction, seen)["crps"] == pytest.approx(crps.mean(), abs=0.02)

    ours = sk.simulate_conditional(model, data, TARGETS, key=jax.random.key(0), draws=4000).values
    assert stats.ks_2samp(ours.sum(axis=1), draws.sum(axis=1)).pvalue > 1e-4
    assert np.corrcoef(ours.T)[0, 1] == pytest.approx(np.corrcoef(draws.T)[0, 1], abs=0.07)

    with jax.enable_x64():
        joint = quick_jit(sk.loglik)(model, data, sk.vecchia_terms(model, data))
    assert joint == pytest.approx(loglik, abs=0.03)


def test_a_censored_gaussian_field_is_the_normal_copula():
    data = sk.Data([-0.5, 0.2, -0.3, 0.4], SITES, censored=[-1, 0, -1, 1])
    draws, _ = gaussian_given([-np.inf, 0.2, -np.inf, 0.4], [-0.5, 0.2, -0.3, np.inf])
    assert_follows(sk.predict(sk.Gaussian(LATENT, nugget=NUGGET), data, TARGETS), draws)
    tukey = sk.TukeyH(LATENT, nugget=NUGGET, tail=0.1)
    moved = sk.Data(data.values * np.exp(0.05 * data.values**2), SITES, censored=data.censored)
    assert_follows(sk.predict(tukey, moved, TARGETS), draws * np.exp(0.05 * draws**2))


def test_the_weibull_field_against_its_squares():
    """Given the lengths of two Gaussian vectors, only their angles are left to weigh."""
    rng, z = np.random.default_rng(0), np.array([0.3, 1.6, 0.7, 1.1])
    law = stats.weibull_min(1.7, scale=1 / stats.weibull_min(1.7).mean())
    angles = rng.uniform(0, 2 * np.pi, (400_000, 4))
    g = np.sqrt(stats.chi2(2).ppf(law.cdf(z))) * np.stack([np.cos(angles), np.sin(angles)])
    log_weights = stats.multivariate_normal(cov=MATRIX[:4, :4]).logpdf(g).sum(axis=0)
    g = g[:, np.log(rng.random(400_000)) < log_weights - log_weights.max()]
    weights = np.linalg.solve(MATRIX[:4, :4], MATRIX[:4, 4:])
    noise = rng.multivariate_normal([0, 0], MATRIX[4:, 4:] - MATRIX[4:, :4] @ weights, g.shape[:2])
    draws = law.ppf(stats.chi2(2).cdf(np.sum((g @ weights + noise) ** 2, axis=0)))

    model = sk.Copula(sk.ChiSquare(LATENT, df=2), margins.Weibull(concentration=1.7), nugget=NUGGET)
    data = sk.Data(z, SITES)
    assert_follows(sk.predict(model, data, TARGETS, particles=16_384), draws, slack=0.01)
    ours = sk.simulate_conditional(model, data, TARGETS, key=jax.random.key(0), draws=3000).values
    assert stats.ks_2samp(ours.sum(axis=1), draws.sum(axis=1)).pvalue > 1e-4


@pytest.mark.parametrize(
    "field",
    [
        sk.StudentT(LATENT, df=5),
        sk.SkewGaussian(LATENT, skew=1.5),
        sk.TwoPieceGaussian(LATENT, skew=0.4),
    ],
    ids=lambda field: type(field).__name__,
)
def test_another_dependence_against_draws_that_fall_near_the_data(field):
    model = sk.Copula(field, margins.LogNormal(scale=0.5), nugget=NUGGET)
    sites = sk.Sites(x=POINTS[[0, 1, 4, 5], 0], y=POINTS[[0, 1, 4, 5], 1])
    drawn = sk.simulate(model, sites, key=jax.random.key(0), draws=1_500_000).values
    z = np.array([0.7, 1.5])
    draws = drawn[np.all(np.abs(np.log(drawn[:, :2] / z)) < 0.05, axis=1), 2:]
    prediction = sk.predict(model, sk.Data(z, sites[:2]), TARGETS, particles=4096)
    assert_follows(prediction, draws, slack=0.01)


def test_an_observed_site_without_a_nugget_keeps_its_count_or_its_limit():
    model = sk.Copula(LATENT, margins.Poisson(loc=1.0))
    prediction = sk.predict(model, sk.Data([0, 3, 1, 2], SITES), SITES)
    np.testing.assert_array_equal(prediction.mean, [0, 3, 1, 2])
    np.testing.assert_array_equal(prediction.variance, 0)
    data = sk.Data([0.5, 1.2, 0.8, 1.5], SITES, censored=[-1, 0, -1, 1])
    prediction = sk.predict(sk.Copula(LATENT, margins.LogNormal()), data, SITES)
    low, high = prediction.quantile(0.01), prediction.quantile(0.99)
    assert np.all(high[[0, 2]] < [0.51, 0.81]) and low[3] > 1.49 and low[1] == high[1] == 1.2
