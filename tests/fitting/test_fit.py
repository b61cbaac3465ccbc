"""What `fit` does with its options, and with awkward data."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxsk as sk
from jaxsk.likelihoods.pairwise_objective import PairwiseObjective

RNG = np.random.default_rng(3)
X, Y, C = RNG.random((3, 400))
SITES = sk.Sites(x=X, y=Y, covariates={"c": C})
DISTANCE = np.hypot(X[:, None] - X, Y[:, None] - Y)
G = np.linalg.cholesky(0.8 * np.exp(-DISTANCE / 0.08) + 0.2 * np.eye(400)) @ RNG.normal(size=400)
Z = 1 + 2 * C + 1.5 * G
DATA = sk.Data(Z, SITES)
GAUSSIAN, T, SKEW = (f(sk.Exponential()) for f in (sk.Gaussian, sk.StudentT, sk.SkewGaussian))


@pytest.fixture(scope="module")
def plain():
    return sk.fit(GAUSSIAN, DATA)


def assert_same(result, params, rtol=1e-6):
    assert result.converged
    for name, value in params.items():
        np.testing.assert_allclose(result.params[name], value, rtol=rtol, err_msg=name)


@pytest.mark.parametrize("likelihood", ["pairwise", "conditional"])
def test_the_estimate_is_the_maximum_of_loglik(likelihood):
    pairs = sk.Cutoff(0.1, weight=lambda h: 1 - 5 * h).select(DATA)
    result = sk.fit(GAUSSIAN, DATA, pairs, likelihood=likelihood)
    assert not jax.config.jax_enable_x64
    with jax.enable_x64():
        value, gradient = jax.value_and_grad(sk.loglik)(result.model, DATA, pairs, likelihood)
    assert result.loglik == pytest.approx(float(value), rel=1e-12)
    assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(gradient)) < 1e-3


@pytest.mark.parametrize("gaps", [False, True])
def test_full_likelihood_against_scipy(gaps):
    values = Z[:300].reshape(3, 100).copy()
    values[[0, 1], [3, 7]] = np.nan if gaps else 0.0
    values[:, 9] = np.nan

    def minus_loglik(v):
        loc, beta, scale, lengthscale = v
        total = 0.0
        for z in values:
            seen = np.flatnonzero(~np.isnan(z))
            matrix = scale**2 * np.exp(-DISTANCE[np.ix_(seen, seen)] / lengthscale)
            total -= stats.multivariate_normal(loc + beta * C[seen], matrix).logpdf(z[seen])
        return total

    result = sk.fit(GAUSSIAN, sk.Data(values, SITES[:100]), fixed=["nugget"], likelihood="full")
    at = np.hstack([result.params[name] for name in ("loc", "beta", "scale", "lengthscale")])
    assert result.loglik == pytest.approx(-minus_loglik(at), rel=1e-10)
    assert np.abs(optimize.approx_fprime(at, minus_loglik, 1e-7 * at) * at).max() < 1e-3


@settings(max_examples=12)
@given(st.integers(-8, 8), st.integers(-3, 5), st.floats(0, 6.3), st.randoms())
def test_units_position_and_order_do_not_matter(plain, value_power, length_power, angle, random):
    unit, metre, order = 10.0**value_power, 10.0**length_power, random.sample(range(400), 400)
    turned = (metre * (np.exp(1j * angle) * (X + 1j * Y) + 50 + 50j))[order]
    sites = sk.Sites(x=turned.real, y=turned.imag, covariates={"year": 2000 + C[order]})
    result, p = sk.fit(GAUSSIAN, sk.Data(unit * (Z[order] + 1000), sites)), plain.params
    expected = {"beta": unit * p["beta"], "scale": unit * p["scale"], "nugget": p["nugget"]}
    expected |= {"loc": unit * (p["loc"] + 1000 - 2000 * p["beta"][0])}
    assert_same(result, expected | {"lengthscale": metre * p["lengthscale"]})


def test_turning_the_globe_changes_nothing():
    lon, lat = np.r_[0, 40 * X[1:] - 20], np.r_[0, 40 * Y[1:] - 20]
    x, y, z = sk.Sites(lon=lon, lat=lat, radius=1).points.T
    over_the_pole = np.degrees(np.arctan2(y, -z)) % 360, np.degrees(np.arcsin(x))
    first, *others = (
        sk.fit(GAUSSIAN, sk.Data(Z, sk.Sites(lon=a, lat=b, covariates={"c": C})))
        for a, b in [(lon, lat), ((lon + 360) % 360 - 180, lat), over_the_pole]
    )
    for other in others:
        assert_same(other, first.params)


def test_fixed_parameters_keep_their_values(plain):
    for name, value in plain.params.items():
        result = sk.fit(GAUSSIAN.replace(**{name: value}), DATA, fixed=[name])
        assert np.all(result.params[name] == value)
        assert_same(result, plain.params)
    nothing_free = sk.fit(plain.model, DATA, fixed=plain.params.keys())
    assert (nothing_free.converged, nothing_free.loglik) == (True, pytest.approx(plain.loglik))


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimizer(plain, optimizer):
    assert_same(sk.fit(GAUSSIAN, DATA, optimizer=optimizer), plain.params, rtol=1e-4)


def test_an_optimizer_that_gets_nowhere_says_so():
    with pytest.warns(sk.InputWarning, match="did not converge"):
        result = sk.fit(GAUSSIAN, DATA, optimizer=optax.scale(float("nan")))
    assert not result.converged
    assert "NOT CONVERGED" in result.summary()
    assert np.isfinite(result.loglik)


def test_float32_is_close_also_far_from_zero():
    data = sk.Data(1e6 + Z, SITES)
    assert_same(sk.fit(GAUSSIAN, data, dtype="float32"), sk.fit(GAUSSIAN, data).params, rtol=1e-3)


def test_a_refit_on_data_of_another_size_compiles_nothing(plain, caplog):
    with jax.log_compiles():
        assert sk.fit(GAUSSIAN, DATA.at(slice(250)), sk.Cutoff(0.2)).converged
    assert "ompiling" not in caplog.text


def test_many_rows_start_from_a_subsample_and_reach_the_same_maximum(plain):
    copies = sk.Data(np.tile(Z, (100, 1)), SITES)
    doubled = plain.pairs[np.tile(np.arange(len(plain.pairs)), 2)]
    assert_same(sk.fit(GAUSSIAN, copies, doubled), plain.params)


def interfere(monkeypatch, at_call, action):
    calls, evaluate = iter(range(10**6)), PairwiseObjective.__call__

    def call(self, params):
        found = evaluate(self, params)
        return action(found) if next(calls) in at_call else found

    monkeypatch.setattr(PairwiseObjective, "__call__", call)


def test_it_recovers_from_steps_that_are_not_finite(plain, monkeypatch):
    interfere(monkeypatch, (0, 8, 9, 11), lambda found: found._replace(loglik=np.nan))
    assert_same(sk.fit(GAUSSIAN, DATA), plain.params)


def test_ctrl_c_gives_the_best_model_so_far(plain, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    interfere(monkeypatch, (10,), interrupt)
    with pytest.warns(sk.InputWarning, match="interrupted"):
        result = sk.fit(GAUSSIAN, DATA)
    assert not result.converged
    assert plain.loglik - 20 < result.loglik < plain.loglik
    with jax.enable_x64():
        assert sk.loglik(result.model, DATA, result.pairs) == pytest.approx(result.loglik, 1e-12)


def test_progress_goes_to_standard_error(capsys):
    sk.fit(GAUSSIAN, DATA, progress=True)
    printed = capsys.readouterr()
    assert (printed.out, "log likelihood" in printed.err) == ("", True)


def test_duplicates_keep_a_nugget_that_the_pairs_do_not_see():
    rows = np.r_[:100, :5]
    values = (np.sin(6 * X) * np.cos(5 * Y))[rows] + 0.1 * (np.arange(105) >= 100)
    with pytest.warns(sk.InputWarning, match="duplicate rows"):
        result = sk.fit(GAUSSIAN, sk.Data(values, SITES[rows]), likelihood="full")
    assert result.converged and result.params["nugget"] > 0


def test_duplicates_near_sites_and_gaps():
    x, values = np.r_[X, X[:2], X[2] + 1e-9], np.r_[np.nan, Z[1:], Z[:2] + 1, Z[2] + 0.5]
    data = sk.Data(values, sk.Sites(x=x, y=np.r_[Y, Y[:3]], covariates={"c": np.r_[C, C[:3]]}))
    for fixed in ([], ["nugget"]):
        with pytest.warns(sk.InputWarning, match="distance 0") as caught:
            result = sk.fit(GAUSSIAN, data, fixed=fixed)
        assert (result.converged, len(caught)) == (True, 1 + len(result.doubts))
        assert "1 missing" in result.summary()


@pytest.mark.parametrize(("model", "name"), [(T, "df"), (SKEW, "skew")], ids=["t", "skew"])
def test_gaussian_data_leave_the_shape_open(plain, model, name):
    result = sk.fit(model, DATA)
    assert result.converged
    assert name in (*result.on_bound, *result.unidentified)
    assert result.loglik > plain.loglik - 0.01


@pytest.mark.parametrize("model", [GAUSSIAN, T, SKEW], ids=["gaussian", "t", "skew"])
def test_white_noise_leaves_the_lengthscale_open(model):
    result = sk.fit(model, sk.Data(np.random.default_rng(4).normal(size=400), SITES))
    assert result.converged
    assert "lengthscale is" in result.summary()


def test_a_compact_range_does_not_stick_below_the_shortest_pair():
    """With these outliers, the first climb reaches ranges at which all pairs are independent."""
    z = np.convolve(np.random.default_rng(1).normal(size=201), [1, 1], "valid")
    z[[50, 150]] += 15
    data = sk.Data(z, sk.Sites(x=np.arange(200.0)))
    result = sk.fit(sk.Gaussian(sk.Askey(power=4)), data, sk.Cutoff(1.5), "nugget")
    r = np.corrcoef(np.r_[z[1:], z[:-1]], np.r_[z[:-1], z[1:]])[0, 1]
    assert_same(result, {"lengthscale": 1 / (1 - r**0.25)})


def test_data_too_skewed_for_the_family_get_advice():
    result = sk.fit(SKEW, sk.Data(np.exp(1.5 * G), SITES))
    assert result.converged
    assert "take logs" in result.summary()


def test_tails_too_heavy_for_the_family_get_advice():
    result = sk.fit(T, sk.Data(G / np.random.default_rng(5).normal(size=400), SITES))
    assert (result.converged, result.on_bound["df"]) == (True, "lower")
    assert "nearly infinite" in result.summary()


def test_smoothness_is_estimated_within_what_the_space_allows():
    sites = sk.Sites(lon=20 * X, lat=20 * Y, metric="chordal")
    truth = sk.Gaussian(sk.Matern(80.0, 1.3))
    values = sk.simulate(truth, sites, key=jax.random.key(0), draws=30).values
    model = sk.Gaussian(sk.Matern())
    assert_same(sk.fit(model, sk.Data(values, sites), fixed=["nugget"]), {"smoothness": 1.3}, 0.1)
    on_sphere = sk.Data(values, sk.Sites(lon=20 * X, lat=20 * Y))
    assert sk.fit(model, on_sphere, fixed=["nugget"]).on_bound == {"smoothness": "upper"}
    with pytest.raises(sk.InputError, match="chordal"):
        sk.fit(truth, on_sphere)


class SinhArcsinh(sk.Field):
    """A family that the package knows nothing of (Jones and Pewsey, 2009)."""

    lean: float = sk.parameter(0.0, null=0.0)
    lightness: float = sk.parameter(1.0, sk.Interval(0.0))

    def pair_logpdf(self, z1, z2, h):
        x = self.standardize(jnp.stack(jnp.broadcast_arrays(z1, z2)))
        inner = self.lightness * jnp.arcsinh(x) - self.lean
        (u, v), r = jnp.sinh(inner), self.base_correlation(h)
        stretch = self.lightness * jnp.cosh(inner) / jnp.hypot(1, x) / self.scale
        form = (u * u - 2 * r * u * v + v * v) / (1 - r * r)
        return jnp.log(stretch).sum(0) - form / 2 - jnp.log(2 * jnp.pi * jnp.sqrt(1 - r * r))

    def construct(self, draw):
        return self.scale * jnp.sinh((jnp.arcsinh(draw.base()) + self.lean) / self.lightness)


def test_a_users_family_is_simulated_and_fitted():
    truth = SinhArcsinh(sk.Exponential(0.05), loc=3, scale=2, lean=0.5, lightness=0.7, nugget=0.2)
    data = sk.simulate(truth, sk.Sites(x=X, y=Y), key=jax.random.key(0), draws=100)
    result = sk.fit(SinhArcsinh(sk.Exponential()), data, sk.Nearest(4))
    assert_same(result, truth.params, rtol=0.1)
    with pytest.raises(sk.InputError, match="SinhArcsinh has no `logpdf`"):
        sk.fit(truth, data, likelihood="conditional")


def test_a_family_that_ignores_the_distance_and_some_parameters():
    class Independent(sk.Field):
        def pair_logpdf(self, z1, z2, h):
            squares = self.standardize(z1) ** 2 + self.standardize(z2) ** 2
            return -squares / 2 - 2 * jnp.log(self.scale)

    result = sk.fit(Independent(sk.Exponential()), sk.Data(Z, sk.Sites(x=X)))
    ends = Z[np.r_[result.pairs.i, result.pairs.j]]
    assert_same(result, {"loc": ends.mean(), "scale": ends.std()})
    assert "lengthscale" in result.unidentified


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fixed": ["nuget"]}, "Did you mean 'nugget'"),
        ({"fixed": ["beta"]}, "give it beta="),
        ({"likelihood": "ful"}, "Did you mean 'full'"),
        ({"likelihood": "full", "model": T}, "MomentMatched"),
        ({"likelihood": "full", "data": sk.Data(np.arange(2e5), sk.Sites(x=np.arange(2e5)))}, "GB"),
        ({"dtype": "float16"}, "float32"),
        ({"devices": 99}, "jax.devices"),
        ({"optimizer": "adam"}, "optax.adam"),
        ({"pairs": 0.1}, "Cutoff"),
        ({"pairs": sk.Cutoff(1e-9)}, "nearest neighbour"),
        ({"model": sk.Gaussian}, "the class Gaussian"),
        ({"data": Z}, "Data"),
        ({"data": sk.Data(np.ones(400), SITES)}, "equal"),
        ({"data": sk.Data(1 + 2 * C, SITES)}, "explain the values exactly"),
        ({"data": DATA.at(slice(3))}, "fewer observations"),
        ({"data": sk.Data(np.c_[Z, G], SITES, ["z", "g"])}, "MultivariateGaussian"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(sk.InputError, match=message):
        sk.fit(**{"model": GAUSSIAN, "data": DATA} | arguments)
