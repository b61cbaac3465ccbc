"""Draws and predictions of models that vary by site, against dense algebra."""

import jax
import numpy as np
import pytest
from nonstationary import correlations, linear, moments, rich_model, sites_of
from scipy import stats

import jaxsk as sk
from jaxsk import margins

KEY, N = jax.random.key(0), 60
MODEL = rich_model()
# The last site stands at the place of the first, with another height.
ALL = sites_of(N + 6).placed_as(np.r_[: N + 5, 0])
SITES, TARGETS = ALL[:N], ALL[N:]
MEAN, COVARIANCE = moments(MODEL, ALL)
DATA = sk.Data(np.random.default_rng(0).multivariate_normal(MEAN, COVARIANCE)[:N], SITES)


def conditional(z, mean, covariance):
    weights = np.linalg.solve(covariance[:N, :N], covariance[:N, N:]).T
    return mean[N:] + weights @ (z - mean[:N]), covariance[N:, N:] - weights @ covariance[:N, N:]


@pytest.mark.parametrize("method", ["cholesky", "sequential"])
def test_simulated_fields_have_the_covariance(method):
    draws = sk.simulate(MODEL, ALL, key=KEY, draws=40_000, method=method).values
    sd = np.sqrt(COVARIANCE.diagonal())
    assert np.abs((draws.mean(axis=0) - MEAN) / sd).max() < 0.02
    assert np.abs((np.cov(draws.T) - COVARIANCE) / np.outer(sd, sd)).max() < 0.03


def test_a_large_grid_is_not_taken_for_stationary():
    x, y = np.indices((70, 70)).reshape(2, -1)
    sites = sk.Sites(x=x, y=y, covariates={"east": 1.0 * (x >= 35)})
    model = sk.Gaussian(sk.Exponential(linear(0.0, 2.0, names=("east",))))
    simulator = sk.simulation.Simulator(model, sites)
    steps = np.diff(simulator.draw(KEY, 20).reshape(20, 70, 70), axis=2)
    assert simulator.method == "sequential"
    for part, lengthscale in [(steps[:, :35], 1.0), (steps[:, 35:], np.exp(2))]:
        assert part.var() / 2 == pytest.approx(1 - np.exp(-1 / lengthscale), rel=0.04)


def test_kriging_with_and_without_the_noise_and_from_neighbours():
    mean, covariance = conditional(DATA.values, MEAN, COVARIANCE)
    found, at = sk.predict(MODEL, DATA, TARGETS), MODEL.at(TARGETS)
    assert np.allclose([found.mean, found.variance], [mean, covariance.diagonal()], rtol=1e-9)
    signal = sk.predict(MODEL, DATA, TARGETS, noise=False)
    assert np.allclose(found.variance - signal.variance, at["nugget"] * at["scale"] ** 2)
    local = sk.predict(MODEL, DATA, TARGETS, neighbors=40)
    assert np.all(np.abs(local.mean - mean) < 0.05 * found.sd)
    assert np.allclose(local.sd, found.sd, rtol=0.01)


def test_universal_kriging_of_a_linear_loc():
    design, inverse = np.c_[np.ones(N + 6), ALL.points[:, 0]], np.linalg.inv(COVARIANCE[:N, :N])
    spread = np.linalg.inv(design[:N].T @ inverse @ design[:N])
    trend = design @ spread @ design[:N].T @ inverse @ DATA.values
    mean, covariance = conditional(DATA.values, trend, COVARIANCE)
    left = design[N:] - COVARIANCE[N:, :N] @ inverse @ design[:N]
    found = sk.predict(MODEL, DATA, TARGETS, uncertainty="trend")
    assert np.allclose(found.mean, mean, rtol=1e-9)
    assert np.allclose(found.variance, (covariance + left @ spread @ left.T).diagonal(), rtol=1e-9)


def test_conditional_draws_and_dropping_each_site():
    mean, covariance = conditional(DATA.values, MEAN, COVARIANCE)
    draws = sk.simulate_conditional(MODEL, DATA, TARGETS, key=KEY, draws=20_000).values
    sd = np.sqrt(covariance.diagonal())
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.03
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(sd, sd)).max() < 0.04
    precision = np.linalg.inv(COVARIANCE[:N, :N])
    errors = precision @ (DATA.values - MEAN[:N]) / np.sqrt(precision.diagonal())
    result = sk.FitResult(MODEL, DATA, None, 0.0, True, "", 0, "full", (), {}, (), (), 0)
    assert np.allclose(sk.cross_validate(result)["pit"], stats.norm.cdf(errors))


def test_a_margin_whose_shape_varies():
    margin = margins.Gamma(
        loc=linear(1.0, 1.0), concentration=linear(-4.0, 0.004, names=("height",))
    )
    model = sk.Copula(sk.Exponential(linear(-2.0, 1.0)), margin, nugget=0.1)
    at, data = model.at(ALL), sk.simulate(model, SITES, key=KEY, draws=200)
    shape, scale = at["concentration"], np.exp(at["loc"]) / at["concentration"]
    scores = stats.norm.ppf(stats.gamma.cdf(data.values, shape[:N], scale=scale[:N]))
    matrix = correlations(at, ALL.points)
    whitened = np.linalg.solve(np.linalg.cholesky(matrix[:N, :N]), scores.T)
    assert stats.kstest(whitened.ravel(), stats.norm.cdf).pvalue > 0.01
    mean, covariance = conditional(scores[0], np.zeros(N + 6), matrix)
    chances = stats.norm.cdf(mean + np.sqrt(covariance.diagonal()) * stats.norm.ppf(0.9))
    first = sk.Data(data.values[0], SITES)
    found = sk.predict(model, first, TARGETS).quantile(0.9)
    assert np.allclose(found, stats.gamma.ppf(chances, shape[N:], scale=scale[N:]), rtol=1e-8)
    with pytest.raises(sk.InputError, match="method='optimal'"):
        sk.predict(model, first, TARGETS, "linear")


def test_constant_surfaces_give_the_stationary_sampled_distribution():
    plain = sk.StudentT(sk.Exponential(0.2), loc=3.0, scale=2.0, df=4, nugget=0.1)
    flat = {"loc": linear(3.0, 0.0), "scale": linear(np.log(2), 0.0)}
    model = plain.replace(**flat, lengthscale=linear(np.log(0.2), 0.0))
    ours, theirs = (sk.predict(each, DATA, TARGETS, "optimal") for each in (model, plain))
    for figure in (
        lambda p: p.mean,
        lambda p: p.quantile(0.9),
        lambda p: p.logpdf(4.0),
        lambda p: p.mc_error,
    ):
        assert np.allclose(figure(ours), figure(theirs), rtol=1e-4)


def test_without_a_nugget_a_site_gets_its_datum():
    found = sk.predict(MODEL.replace(nugget=0.0), DATA, SITES[:5])
    assert np.allclose(found.mean, DATA.values[:5], rtol=1e-13) and not found.variance.any()


def test_targets_need_the_inputs_alone_and_warn_far_outside_their_range():
    more = SITES.with_covariates({"unused": np.arange(N), "height": SITES.covariates[:, 0]})
    data = sk.Data(DATA.values, more)
    assert np.allclose(sk.predict(MODEL, data, TARGETS).mean, sk.predict(MODEL, DATA, TARGETS).mean)
    with pytest.raises(sk.InputError, match="uses the covariate 'height'"):
        sk.predict(MODEL, data, sk.Sites(x=[0.5], y=[0.5]))
    with pytest.warns(sk.InputWarning, match="'height' reaches 3900.*scale is extrapolated"):
        sk.predict(MODEL, data, sk.Sites(x=[0.5], y=[0.5], covariates={"height": [3900]}))
    narrow = MODEL.replace(scale=linear(-1.0, 0.0011, names=("height",), link="identity"))
    with pytest.raises(sk.InputError, match="leaves its support"):
        sk.predict(narrow, data, sk.Sites(x=[0.5], y=[0.5], covariates={"height": [900]}))
