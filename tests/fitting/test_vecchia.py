"""The Vecchia likelihood against dense algebra, and through every verb."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import central_difference
from scipy import stats

import jaxsk as sk
from jaxsk._core.layout import Layout
from jaxsk.likelihoods.vecchia import Terms, VecchiaObjective

pytestmark = pytest.mark.usefixtures("x64")
KEY, RULE = jax.random.key(0), sk.Nearest(11)
MODEL = sk.Gaussian(sk.Exponential(0.3), loc=0.4, beta=[0.7], scale=1.3, nugget=0.15)


def scattered(n, replicates=(), variables=None):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(size=(2, n))
    x[1], y[1] = x[0], y[0]
    sites = sk.Sites(x=x, y=y, covariates={"a": rng.normal(size=n)})
    shape = *replicates, n, *([len(variables)] if variables else [])
    return sk.Data(rng.normal(size=shape), sites, variables)


def dense(params, data):
    """The joint density from the definition: of several variables, or of one that has a skew."""
    count, distance = data.n_variables, data.sites.distance(*np.indices((len(data.sites),) * 2))
    loc, scale, nugget, l = (
        params[name] * np.ones(count) for name in ("loc", "scale", "nugget", "lengthscale")
    )
    cross = np.where(np.eye(count), 1, params.get("cross", 0)) * np.outer(
        *[np.sqrt(1 - nugget)] * 2
    )
    matrix = cross[:, None] * np.exp(-distance[:, None, :, None] / ((l[:, None] + l) / 2)[:, None])
    matrix = matrix.reshape(len(distance) * count, -1)
    np.fill_diagonal(matrix, 1)
    g = (data.cube - loc - data.sites.covariates @ params["beta"].reshape(1, -1)) / scale
    slope = 0 * g + scale
    if "skew" in params:
        slope, g = slope * (1 + params["skew"] * g), np.log1p(params["skew"] * g) / params["skew"]
    g, total = g.reshape(len(g), -1), -np.nansum(np.log(slope))
    for seen in np.unique(~np.isnan(g), axis=0):
        rows = g[np.all(seen != np.isnan(g), axis=1)][:, seen]
        law = stats.Covariance.from_cholesky(np.linalg.cholesky(matrix[np.ix_(seen, seen)]))
        total += stats.multivariate_normal(np.zeros(seen.sum()), law).logpdf(rows).sum()
    return total


class BoxCox(sk.TransformedGaussian):
    skew: float = sk.parameter(0.1)

    def transform(self, g):
        return jax.numpy.expm1(self.skew * g) / self.skew

    def inverse(self, t):
        return jax.numpy.log1p(self.skew * t) / self.skew


TWO = {"loc": [0.4, 0], "scale": [1.3, 0.7], "nugget": [0.15, 0.05], "beta": [[0.7, -0.2]]}
CASES = {
    "one": (MODEL, (12,)),
    "replicates": (BoxCox(MODEL.latent).replace(**MODEL.params), (12, [401])),
    "variables": (
        sk.MultivariateGaussian(sk.Exponential([0.3, 0.4]), cross=-0.5, **TWO),
        (6, [3], ["b", "a"]),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_with_all_neighbors_it_is_the_joint_density(case):
    model, data = CASES[case][0], scattered(*CASES[case][1])
    if data.n_replicates > 1:
        values = data.values.copy()
        values[0, 3], values[1:3, 4] = np.nan, np.nan
        data = data.with_values(values)
    layout, terms = Layout.of(model), Terms.of(model, data, RULE.k, ())
    assert (terms.replicates.shape[1] > 1) == (case == "replicates")
    objective = VecchiaObjective(model, layout, data, terms)
    found = objective(model.params)
    assert found.loglik == pytest.approx(dense(model.params, data), rel=1e-10)
    assert objective.logliks(model.params, data.cube[None]).sum() == pytest.approx(found.loglik)
    slopes = central_difference(
        lambda v: dense(layout.unpack(v), data), layout.vector(model.params)
    )
    np.testing.assert_allclose(found.gradient, slopes, rtol=1e-6)


@pytest.fixture(scope="module")
def result():
    data = sk.simulate(MODEL, scattered(120).sites, key=KEY)
    with pytest.warns(sk.InputWarning, match="1 pair of duplicate"):
        return sk.fit(sk.Gaussian(sk.Exponential()), data, RULE, likelihood="vecchia")


def test_estimates_and_errors_are_near_those_of_the_joint_density(result):
    found, layout = sk.godambe(result, key=KEY), Layout.of(result.model)

    def gradient(vector):
        return central_difference(lambda v: dense(layout.unpack(v), result.data), vector, 1e-4)

    vector = layout.vector(result.params)
    cov = np.linalg.inv(-central_difference(gradient, vector, 1e-4))
    errors = np.sqrt(cov.diagonal())
    assert result.converged
    assert np.all(np.abs(cov @ gradient(vector)) < errors / 2)
    np.testing.assert_allclose(np.sqrt(np.linalg.inv(found.H).diagonal()), errors, rtol=0.2)
    assert found.effective_parameters == pytest.approx(5, abs=1)


def test_neither_row_order_nor_units_change_the_fit(result):
    order, data = np.random.default_rng(1).permutation(120), result.data
    x, y = 5e6 + 1e3 * data.sites.points[order].T
    sites = sk.Sites(x=x, y=y, covariates=data.sites.covariates[order])
    with pytest.warns(sk.InputWarning, match="1 pair of duplicate"):
        other = sk.fit(MODEL, sk.Data(data.values[order], sites), RULE, likelihood="vecchia")
    assert other.loglik == pytest.approx(result.loglik, rel=1e-9)


def test_duplicates_are_merged_where_they_have_no_density(result):
    data, model = result.data, result.model.replace(nugget=0)
    with pytest.warns(sk.InputWarning, match="Merged 1 duplicate row"):
        exact = sk.fit(model, data, RULE, ["nugget"], "vecchia")
    with pytest.raises(sk.InputError, match="duplicate rows merged"):
        sk.compare({"free": result, "exact": exact}, key=KEY)
    table = Terms.of(model, data, 1, ("nugget",)).table(data.cube)
    np.testing.assert_allclose(
        np.sort(table[:, 0]), np.sort([data.values[:2].mean(), *data.values[2:]])
    )
    rows = np.r_[:120, 7]
    copied = sk.Data(data.values[rows], data.sites[rows])
    with pytest.warns(sk.InputWarning, match="Merged 1 duplicate row"):
        assert sk.fit(MODEL, copied, RULE, (), "vecchia").loglik == pytest.approx(result.loglik)


def test_the_other_verbs_work_or_refuse(result, tmp_path):
    sk.save(result, tmp_path / "fit.jaxsk")
    assert "11 neighbours each" in str(sk.load(tmp_path / "fit.jaxsk").summary())
    assert sk.bootstrap(result, key=KEY, draws=7).n_failed == 0
    with pytest.raises(sk.InputError, match="NumPyro cannot"):
        sk.sample_posterior(result, key=KEY)
    with pytest.raises(sk.InputError, match="vecchia likelihood does not split"):
        sk.godambe(result, method="subsample")
    for model, options, message in [
        (sk.StudentT(sk.Exponential()), {}, "no transform of a Gaussian"),
        (MODEL, {"pairs": sk.Cutoff(1.0)}, "a number of neighbours"),
        (MODEL, {"pairs": sk.Nearest(5, weight=np.exp)}, "a number of neighbours"),
        (MODEL, {"dtype": "float32"}, "runs in float64"),
    ]:
        with pytest.raises(sk.InputError, match=message):
            sk.fit(model, result.data, likelihood="vecchia", **options)


def test_fits_with_neighbors_of_their_own_are_compared_with_a_warning(result):
    held = dataclasses.replace(result, fixed=(*result.params, "angle", "ratio"))
    model = sk.Gaussian(sk.Anisotropic(sk.Exponential())).replace(**result.params)
    turned = dataclasses.replace(held, model=model)
    with pytest.warns(sk.InputWarning, match="its own neighbours"):
        sk.compare({"plain": held, "turned": turned})


def test_a_sample_keeps_the_early_terms_and_stands_for_all():
    terms = Terms.of(MODEL, scattered(3000), 1, ())
    rows, weights = terms.sample(200)
    assert np.isin(np.argsort(terms.depth)[:25], rows).all()
    assert len(rows) < 300
    assert weights.sum() == pytest.approx(3000, rel=0.1)


def test_neighbors_follow_the_correlation_at_short_range():
    """The long-range part is nearly constant from north to south, and the other is nearest east."""
    parts = [(0.2, 90, 3), (1000, 0, 500)]
    latent = sk.Nested(
        *(sk.Anisotropic(sk.Exponential(l), angle=a, ratio=r) for l, a, r in parts),
        weights=[0.2, 0.8],
    )
    terms = Terms.of(sk.Gaussian(latent), scattered(3000), 1, ())
    east, north = np.median(np.abs(terms.points - terms.points[terms.neighbors[:, 0]]), axis=0)
    assert east / north == pytest.approx(3 / 1.4, rel=0.15)  # of the rates of decay at lag 0
