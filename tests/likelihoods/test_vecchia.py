"""The Vecchia likelihood against dense algebra, and through every verb."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import central_difference, quick_jit
from scipy import stats

import jaxsk as sk
from jaxsk._core.layout import Layout
from jaxsk.likelihoods.vecchia.objective import VecchiaObjective
from jaxsk.likelihoods.vecchia.pure import vecchia_sums
from jaxsk.likelihoods.vecchia.terms import VecchiaTerms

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
    layout, terms = Layout.of(model), VecchiaTerms.of(model, data, RULE.k, ())
    assert (terms.replicates.shape[1] > 1) == (case == "replicates")
    objective = VecchiaObjective(model, layout, data, terms)
    found = objective(model.params)
    assert found.loglik == pytest.approx(dense(model.params, data), rel=1e-10)
    assert objective._logliks(model.params, data.cube[None]).sum() == pytest.approx(found.loglik)
    slopes = central_difference(
        lambda v: dense(layout.unpack(v), data), layout.vector(model.params)
    )
    np.testing.assert_allclose(found.gradient, slopes, rtol=1e-6)

    def pure(vector, terms):
        return sk.loglik(layout.model(layout.unpack(vector)), data, terms, likelihood="vecchia")

    value, gradient = jax.jit(jax.value_and_grad(pure))(layout.vector(model.params), terms)
    assert value == pytest.approx(dense(model.params, data), rel=1e-10)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6)


def terms_of(model, data, neighbors):
    with pytest.warns(sk.InputWarning, match="duplicate"):
        return sk.vecchia_terms(model, data, neighbors)


def test_the_plain_solver_gives_the_hessian_and_the_slopes_in_the_values():
    """Matérn's correlation has derivative rules of its own, which JAX must not drop."""
    model, data = sk.Gaussian(sk.Matern(0.3, 0.8)).replace(**MODEL.params), scattered(12)
    layout, terms = Layout.of(model), terms_of(model, data, 11)

    def derivatives(*how):
        def value(vector, values):
            return sk.loglik(layout.model(layout.unpack(vector)), data.with_values(values), *how)

        at = layout.vector(model.params), data.values
        return quick_jit(jax.hessian(value))(*at), quick_jit(jax.grad(value, 1))(*at)

    for ours, full in zip(derivatives(terms), derivatives(None, "full"), strict=True):
        np.testing.assert_allclose(ours, full, rtol=1e-8, atol=1e-9)


def test_the_pure_value_is_that_of_the_fit_on_any_platform(result):
    terms = terms_of(result.model, result.data, 11)
    assert sk.loglik(result.model, result.data, terms) == pytest.approx(result.loglik, rel=1e-12)
    model = result.model.replace(scale=1.0, lengthscale=0.2)
    sums = jax.jit(vecchia_sums, static_argnums=(0, 1))
    tuned, plain = (
        sums(Layout.of(model), platform, model.params, result.data, terms)
        for platform in ("cpu", "gpu")
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-10), tuned, plain)


@pytest.mark.parametrize("axes", [("x", "y"), ("lon", "lat")])
def test_float32_keeps_near_sites_far_from_the_origin(axes):
    """The sites lie within a few metres, less than float32 resolves at their coordinates."""
    rng = np.random.default_rng(0)
    origin, width, lengthscale = (5e6, 3.0, 1.0) if "x" in axes else (40.0, 3e-5, 1e-3)
    sites = sk.Sites(**dict(zip(axes, origin + width * rng.random((2, 40)), strict=True)))
    model = sk.Gaussian(sk.Exponential(lengthscale), nugget=0.1)
    data = sk.simulate(model, sites, key=KEY)
    terms = sk.vecchia_terms(model, data, 11)
    with jax.enable_x64(False):
        single = jax.jit(sk.loglik)(model, data, terms)
    assert single.dtype == np.float32
    assert float(single) == pytest.approx(float(sk.loglik(model, data, terms)), rel=1e-5)


def test_terms_belong_to_their_data():
    data = scattered(30)
    terms, gap = terms_of(MODEL, data, 5), np.where(np.arange(30) == 3, np.nan, data.values)
    for other in (scattered(31), data.with_values(gap), data.at(np.arange(30)[::-1])):
        with pytest.raises(sk.InputError, match="call vecchia_terms on these data"):
            sk.loglik(MODEL, other, terms)
    with pytest.raises(sk.InputError, match="chosen on the host"):
        jax.jit(lambda model: sk.loglik(model, data, likelihood="vecchia"))(MODEL)
    with pytest.raises(sk.InputError, match="disagree"):
        sk.loglik(MODEL, data, terms, sk.likelihoods.Vecchia(6))
    with pytest.raises(sk.InputError, match="no transform of a Gaussian"):
        sk.vecchia_terms(sk.StudentT(sk.Exponential()), data)
    assert sk.loglik(BoxCox(MODEL.latent, skew=5.0), data, terms) == -np.inf


def test_an_object_serves_as_its_name(result):
    with pytest.warns(sk.InputWarning, match="duplicate"):
        other = sk.fit(result.model, result.data, likelihood=sk.likelihoods.Vecchia(11))
    assert (other.likelihood, other.neighbors) == ("vecchia", 11)
    assert other.loglik == pytest.approx(result.loglik, rel=1e-10)


def test_the_posterior_is_that_of_the_full_likelihood():
    sites = scattered(61).sites[1:]
    data, model = sk.simulate(MODEL, sites, key=KEY), MODEL.replace(beta=None)
    vecchia, full = (
        sk.sample_posterior(sk.fit(model, data, *how), key=jax.random.key(k), chains=2, draws=600)
        for k, how in enumerate([(sk.Nearest(20), "nugget", "vecchia"), (None, "nugget", "full")])
    )
    assert "needs no adjustment" in vecchia.notes[0]
    for name in full.samples:
        # With 300 effective draws each, a quartile's rank has an error of 0.035.
        quartiles = np.quantile(vecchia.samples[name], [0.25, 0.5, 0.75])
        ranks = np.mean(np.ravel(full.samples[name])[:, None] < quartiles, axis=0)
        np.testing.assert_allclose(ranks, [0.25, 0.5, 0.75], atol=0.1)


def test_factor_takes_the_terms(result):
    from numpyro.infer.util import log_density

    terms = terms_of(result.model, result.data, 11)
    for adjustment in (None, sk.godambe(result, key=KEY)):

        def model(adjustment=adjustment):
            sk.factor("field", result.model, result.data, terms, adjustment)

        assert log_density(model, (), {}, {})[0] == pytest.approx(result.loglik, rel=1e-9)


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
    table = VecchiaTerms.of(model, data, 1, ("nugget",)).table(data.cube)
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
    with pytest.raises(sk.InputError, match="vecchia likelihood does not split"):
        sk.godambe(result, method="subsample")
    for model, options, message in [
        (sk.StudentT(sk.Exponential()), {}, "no transform of a Gaussian"),
        (MODEL, {"pairs": sk.Cutoff(1.0)}, "a number of neighbours"),
        (MODEL, {"pairs": sk.Nearest(5, weight=np.exp)}, "a number of neighbours"),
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
    terms = VecchiaTerms.of(MODEL, scattered(3000), 1, ())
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
    terms = VecchiaTerms.of(sk.Gaussian(latent), scattered(3000), 1, ())
    east, north = np.median(np.abs(terms.points - terms.points[terms.neighbors[:, 0]]), axis=0)
    assert east / north == pytest.approx(3 / 1.4, rel=0.15)  # of the rates of decay at lag 0
