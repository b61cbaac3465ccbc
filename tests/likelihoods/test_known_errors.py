"""A known measurement error for each observation, against dense algebra."""

import io

import jax
import numpy as np
import pytest
from helpers import quick_jit
from scipy import stats
from scipy.spatial.distance import cdist

import jaxsk as sk
from jaxsk.prediction.predict import predict_drop_one

KEY = jax.random.key(0)
MODEL = sk.Gaussian(sk.Exponential(0.1), loc=1.0, beta=[0.5], scale=2.0, nugget=0.1)


def survey(n, draws=None):
    """The last site repeats the first, with an error of its own."""
    rng = np.random.default_rng(0)
    x, y, c = rng.random((3, n))
    x[-1], y[-1] = x[0], y[0]
    sites = sk.Sites(x=x, y=y, covariates={"c": c}, error=rng.choice([0, 0.5, 3], n))
    return sk.simulate(MODEL, sites, key=KEY, draws=draws)


def moments(sites):
    matrix = 3.6 * np.exp(-cdist(sites.points, sites.points) / 0.1) + np.diag(0.4 + sites.error**2)
    return 1 + 0.5 * sites.covariates[:, 0], matrix


@pytest.mark.filterwarnings("ignore:.*duplicate rows")
def test_every_likelihood_is_that_of_dense_algebra(x64):
    data = survey(12)
    data = data.with_values(np.where(np.arange(12) == 4, np.nan, data.values))
    mean, matrix = moments(data.sites)

    def density(rows):
        law = stats.multivariate_normal(mean[rows], matrix[np.ix_(rows, rows)])
        return law.logpdf(data.values[rows])

    pairs, loglik = sk.Nearest(3).select(data), quick_jit(sk.loglik)
    joint = sum(density([i, j]) for i, j in zip(pairs.i, pairs.j, strict=True))
    alone = sum(density([i]) for i in [*pairs.i, *pairs.j])
    assert loglik(MODEL, data, pairs) == pytest.approx(joint)
    assert sk.loglik(MODEL, data, pairs, "conditional") == pytest.approx(2 * joint - alone)
    whole = density(np.delete(np.arange(12), 4))
    assert sk.loglik(MODEL, data, likelihood="full") == pytest.approx(whole)
    assert loglik(MODEL, data, sk.vecchia_terms(MODEL, data)) == pytest.approx(whole)


@pytest.mark.parametrize("neighbors", [None, 28])
def test_kriging_is_that_of_dense_algebra(neighbors):
    data = survey(30)
    mean, matrix = moments(data.sites)
    precision = np.linalg.inv(matrix)
    ours = predict_drop_one(MODEL, data, neighbors=neighbors)
    expected = data.values - precision @ (data.values - mean) / precision.diagonal()
    np.testing.assert_allclose([ours.mean, ours.variance], [expected, 1 / precision.diagonal()])
    one = sk.predict(MODEL, data.at(np.delete(np.arange(30), 7)), data.sites[[7]])
    np.testing.assert_allclose([*one.mean, *one.variance], [ours.mean[7], ours.variance[7]])
    drawn = sk.simulate_conditional(
        MODEL, data.at(slice(29)), data.sites[[29]], key=KEY, draws=4000
    )
    assert (
        stats.kstest(drawn.values[:, 0], stats.norm(ours.mean[29], ours.sd[29]).cdf).pvalue > 1e-3
    )


@pytest.mark.filterwarnings("ignore:.*duplicate rows")
@pytest.mark.parametrize(
    "likelihood", ["pairwise", sk.likelihoods.Vecchia(8)], ids=["pairs", "joint"]
)
def test_a_fit_tells_the_nugget_from_the_errors(likelihood, tmp_path):
    result = sk.fit(sk.Gaussian(sk.Exponential()), survey(300, draws=6), likelihood=likelihood)
    errors = sk.godambe(result, key=KEY, draws=30).std_errors
    assert result.converged and errors["nugget"] < 0.08
    for name, value in MODEL.params.items():
        assert np.abs(result.params[name] - value) < 3.5 * errors[name], name
    sk.save(result, tmp_path / "fit.jaxsk")
    scores = sk.cross_validate(sk.load(tmp_path / "fit.jaxsk"))
    assert scores["coverage90"] == pytest.approx(0.9, abs=0.025)


def test_a_long_table_may_give_a_place_another_error_in_each_replicate():
    text = "x,day,z,sd\n0,1,1.5,0.1\n1,1,2,0.2\n0,2,3,0.4\n1,2,4,0.2\n"
    data = sk.read_csv(io.StringIO(text), value="z", x="x", replicate="day", error="sd")
    np.testing.assert_array_equal(data.sites.error, [0.1, 0.2, 0.4])
    np.testing.assert_array_equal(data.values, [[1.5, 2, np.nan], [np.nan, 4, 3]])


def test_refusals():
    with pytest.raises(sk.InputError, match="error is negative in row 1"):
        sk.Sites(x=[0, 1], error=[0.1, -1])
    data = survey(30)
    for model in (sk.StudentT(sk.Exponential()), sk.Copula(sk.Exponential(), sk.margins.Normal())):
        with pytest.raises(sk.InputError, match="known measurement errors"):
            sk.fit(model, data)
        with pytest.raises(sk.InputError, match="known measurement errors"):
            sk.predict(model, data, data.sites, "optimal")
