"""Unknown trends, the signal without its noise, and mixtures over the parameters."""

import dataclasses
import warnings

import gstools
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.spatial.distance import cdist

import jaxsk as sk
from jaxsk import margins
from jaxsk.prediction.laws import NormalLaw
from jaxsk.prediction.mixture import Mixture
from jaxsk.prediction.predict import predict_drop_one
from jaxsk.prediction.request import Request

KEY, LATENT = jax.random.key(0), sk.Exponential(0.3)
MODEL = sk.Gaussian(LATENT, loc=1.0, beta=[0.5], scale=2.0, nugget=0.2)


def scattered(n, seed):
    x, y, c = np.random.default_rng(seed).random((3, n))
    return sk.Sites(x=x, y=y, covariates={"c": 1000 + 5 * c})


def covariances(first, second):
    return 4 * 0.8 * np.exp(-cdist(first.points, second.points) / 0.3)


def universal(sites, z, targets):
    """From the system with Lagrange multipliers."""
    X, x = (np.c_[np.ones(len(s)), s.covariates - 1000] for s in (sites, targets))
    K = covariances(sites, sites) + 0.8 * np.eye(len(sites))
    right = np.vstack([covariances(sites, targets), x.T])
    solved = np.linalg.solve(np.block([[K, X], [X.T, np.zeros((2, 2))]]), right)
    return z @ solved[:-2], 4 - np.sum(solved * right, axis=0)


SITES, TARGETS = scattered(30, 0), scattered(7, 1)
DATA = sk.simulate(MODEL, SITES, key=KEY)


def test_universal_kriging_is_that_of_dense_algebra():
    ours = sk.predict(MODEL.replace(loc=9.0, beta=[0.0]), DATA, TARGETS, uncertainty="trend")
    mean, variance = universal(SITES, DATA.values, TARGETS)
    np.testing.assert_allclose([ours.mean, ours.variance], [mean, variance], rtol=1e-9)
    local = sk.predict(MODEL, DATA, TARGETS, neighbors=29, uncertainty="trend")
    np.testing.assert_allclose([local.mean, local.variance], [mean, variance], rtol=1e-3)


def test_dropping_one_site_estimates_the_trend_without_it():
    ours = predict_drop_one(MODEL, DATA, request=Request(trend=True))
    for k in (0, 17):
        rest = np.delete(np.arange(30), k)
        mean, variance = universal(SITES[rest], DATA.values[rest], SITES[[k]])
        np.testing.assert_allclose([ours.mean[k], ours.variance[k]], [*mean, *variance], rtol=1e-9)


def test_ordinary_and_universal_kriging_are_those_of_gstools():
    theirs = gstools.Exponential(dim=2, var=3.2, len_scale=0.3, nugget=0.8)
    known = theirs, SITES.points.T, DATA.values
    ours = sk.predict(
        sk.Gaussian(LATENT, scale=2.0, nugget=0.2), DATA, TARGETS, uncertainty="trend"
    )
    expected = gstools.krige.Ordinary(*known)(TARGETS.points.T)
    np.testing.assert_allclose([ours.mean, ours.variance], expected, rtol=1e-8)
    ours = sk.predict(MODEL, DATA, TARGETS, uncertainty="trend")
    drift = gstools.krige.ExtDrift(*known, SITES.covariates.T - 1000)
    expected = drift(TARGETS.points.T, ext_drift=TARGETS.covariates.T - 1000)
    np.testing.assert_allclose([ours.mean, ours.variance], expected, rtol=1e-8)


def test_replicates_with_gaps_share_one_trend():
    values = sk.simulate(MODEL, SITES, key=KEY, draws=2).values.copy()
    values[1, :10] = np.nan
    ours = sk.predict(MODEL, sk.Data(values, SITES), TARGETS, uncertainty="trend")
    x, y = SITES.points.T
    apart = {"x": np.r_[x, x[10:] + 100], "y": np.r_[y, y[10:]]}
    both = sk.Sites(**apart, covariates=np.vstack([SITES.covariates, SITES.covariates[10:]]))
    mean, variance = universal(both, values[~np.isnan(values)], TARGETS)
    np.testing.assert_allclose([ours.mean[0], ours.variance[0]], [mean, variance], rtol=1e-9)


@pytest.mark.parametrize("noise", [True, False])
def test_a_log_normal_field_gets_the_kriging_of_its_logs(noise):
    logs = sk.Data(DATA.values - 500, SITES)
    copula = sk.Copula(LATENT, margins.LogNormal(loc=-499.0, scale=2.0), beta=[0.5], nugget=0.2)
    mean, variance = universal(SITES, logs.values, TARGETS)
    sd = np.sqrt(variance - 0.8 * (not noise))
    options = {"uncertainty": "trend", "noise": noise}
    np.testing.assert_allclose(sk.predict(MODEL, logs, TARGETS, **options).sd, sd)
    ours = sk.predict(copula, logs.with_values(np.exp(logs.values)), TARGETS, **options)
    np.testing.assert_allclose(ours.quantile(0.9), np.exp(stats.norm(mean, sd).ppf(0.9)), rtol=1e-8)
    np.testing.assert_allclose(ours.mean, np.exp(mean + sd**2 / 2), rtol=1e-6)


def test_limits_that_say_nothing_leave_the_signal_and_the_trend_of_exact_values():
    model, z = sk.Gaussian(LATENT, scale=2.0, nugget=0.2), DATA.values - 500
    data = sk.Data(np.r_[z[:-1], 99.0], SITES, censored=[0] * 29 + [-1])
    for options, slack in [({"noise": False}, 1e-3), ({"uncertainty": "trend"}, 5e-3)]:
        exact = sk.predict(model, data.at(slice(29)), TARGETS, **options)
        np.testing.assert_allclose(sk.predict(model, data, TARGETS, **options).sd, exact.sd, slack)


def test_the_errors_of_a_trend_give_about_universal_kriging():
    known = ["scale", "nugget", "lengthscale"]
    result = sk.fit(MODEL, DATA, fixed=known, likelihood="vecchia")
    errors = sk.godambe(result, key=KEY, draws=8)
    errors = dataclasses.replace(errors, cov=np.linalg.inv(errors.H))  # free of the draws' noise
    far = sk.Sites(x=[0.5, 1.5], y=[0.5, 1.5], covariates={"c": [1002.0, 1015.0]})
    ours, (mean, variance) = (
        result.predict(far, uncertainty=errors),
        universal(SITES, DATA.values, far),
    )
    assert ours.variance[1] > 1.5 * result.predict(far).variance[1]
    np.testing.assert_allclose(ours.mean, mean, rtol=1e-6)
    np.testing.assert_allclose(ours.variance, variance, rtol=1e-4)

    draws = np.random.default_rng(0).multivariate_normal([1.0, 0.5], np.diag([4.0, 0]), (2, 500))
    posterior = sk.Posterior(result, draws, {"diverging": np.zeros((2, 500))}, {}, None, ())
    assert result.predict(far, uncertainty=posterior).variance[1] == pytest.approx(8, rel=0.3)
    with pytest.raises(sk.InputError, match="another model"):
        sk.predict(sk.StudentT(LATENT), DATA, far, uncertainty=errors)
    with pytest.raises(sk.InputError, match="takes 'trend'"):
        result.predict(far, uncertainty=True)


@given(st.floats(-6, 6), st.floats(0.05, 5), st.floats(0.05, 0.95), st.floats(1e-6, 1 - 1e-6))
def test_a_mixture_has_the_quantiles_and_the_crps_of_its_cdf(shift, sd, weight, p):
    parts = [NormalLaw(np.zeros(1), np.ones(1)), NormalLaw(np.full(1, shift), np.full(1, sd**2))]
    law = Mixture(parts, np.array([weight, 1 - weight]), counts=False)

    def cdf(z):
        return weight * stats.norm.cdf(z) + (1 - weight) * stats.norm.cdf(z, shift, sd)

    assert cdf(law.quantile(np.array(p))) == pytest.approx(p, rel=1e-6)
    below, above = np.linspace(-40, 0.3, 20_001), np.linspace(0.3, 40, 20_001)
    crps = integrate.simpson(cdf(below) ** 2, below) + integrate.simpson(
        (1 - cdf(above)) ** 2, above
    )
    assert law.crps(np.array([0.3])) == pytest.approx(crps, rel=2e-3)
    drawn = law.sample(np.random.default_rng(0), 2000)[:, 0]
    assert stats.kstest(drawn, cdf).pvalue > 1e-5
    assert law.variance == pytest.approx(weight + (1 - weight) * (sd**2 + weight * shift**2))


def test_gaussian_chances_of_another_field_warn_once_unless_they_were_asked_for():
    model = sk.StudentT(LATENT, loc=500.0)
    prediction = sk.predict(model, DATA, TARGETS)
    with pytest.warns(sk.InputWarning, match="method='optimal'"):
        prediction.exceedance(500.0)
    with warnings.catch_warnings(action="error"):
        prediction.quantile(0.9)
        sk.predict(model, DATA, TARGETS).to_frame()
        sk.predict(model, DATA, TARGETS, "linear").quantile(0.9)
        sk.predict(MODEL, DATA, TARGETS).quantile(0.9)
    with pytest.raises(sk.InputError, match="is sampled"):
        sk.predict(model, DATA, TARGETS, "optimal", noise=False)
