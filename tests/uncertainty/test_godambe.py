import dataclasses
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import data_file
from hypothesis import given
from hypothesis import strategies as st

import jaxsk as sk
from jaxsk.uncertainty.links import Link

KEY = jax.random.key(0)
TRUTH = sk.Gaussian(sk.Exponential(0.06), loc=1.0, beta=[0.5], nugget=0.3)


def scattered(n, replicates=None):
    rng = np.random.default_rng(1)
    x, y = rng.uniform(size=(2, n))
    height = rng.standard_normal(n if replicates is None else (replicates, n))
    return sk.Sites(x=x, y=y, covariates={"height": height})


def fitted(data, **options):
    return sk.fit(sk.Gaussian(sk.Exponential()), data, sk.Nearest(4), **options)


def errors_of(found):
    return np.sqrt(found.cov.diagonal())


def gaussian_matrices(result, groups):
    """The exact H and J of a sum of Gaussian log densities, each of one group of sites.

    Every score is ∂mᵀPx + ½·xᵀAx + a constant, whose covariances are traces. The order is loc,
    beta, scale, nugget, lengthscale, and the sum is over replicates.
    """
    p, sites = result.params, result.data.sites
    n = len(sites)
    h = sites.distance(np.arange(n)[:, None], np.arange(n))
    rho, variance = np.exp(-h / p["lengthscale"]), p["scale"] ** 2
    C = variance * ((1 - p["nugget"]) * rho + p["nugget"] * np.eye(n))
    dC = np.array([2 * C / p["scale"], variance * (np.eye(n) - rho), C * h / p["lengthscale"] ** 2])
    H, J = np.zeros((2, 5, 5))
    tables = np.broadcast_to(sites.covariates, (result.data.n_replicates, n, 1))
    for values, table in zip(result.data.cube[..., 0], tables, strict=True):
        X, P, A = np.c_[np.ones(n), table], np.zeros((n, n)), np.zeros((3, n, n))
        for weight, group in groups(~np.isnan(values)):
            rows, columns = np.ix_(group, group)
            inverse = np.linalg.inv(C[rows, columns])
            P[rows, columns] += weight * inverse
            A[:, rows, columns] += weight * inverse @ dC[:, rows, columns] @ inverse
        H[:2, :2] += X.T @ P @ X
        J[:2, :2] += X.T @ P @ C @ P @ X
        H[2:, 2:] += np.einsum("aij,bij->ab", A, dC) / 2
        J[2:, 2:] += np.einsum("aij,bji->ab", A @ C, A @ C) / 2
    return H, J


def terms_of(result):
    def groups(seen):
        if result.pairs is None:
            yield 1.0, np.flatnonzero(seen)
            return
        for i, j, weight in zip(result.pairs.i, result.pairs.j, result.pairs.weight, strict=True):
            if seen[i] and seen[j] and result.likelihood == "pairwise":
                yield weight, [i, j]
            elif seen[i] and seen[j]:
                yield from [(2 * weight, [i, j]), (-weight, [i]), (-weight, [j])]

    return groups


def distance(ours, exact):
    """The largest error of a matrix, in units of the exact one's diagonal."""
    size = np.sqrt(exact.diagonal())
    return np.max(np.abs(ours - exact) / size / size[:, None])


@pytest.fixture(scope="module")
def result():
    return fitted(sk.simulate(TRUTH, scattered(400), key=KEY))


@pytest.fixture(scope="module")
def found(result):
    return sk.godambe(result, key=KEY)


@pytest.fixture(scope="module")
def gappy():
    """Replicates with their own covariates, and each with other gaps."""
    data = sk.simulate(TRUTH.replace(lengthscale=0.2), scattered(40, replicates=120), key=KEY)
    gaps = np.random.default_rng(2).uniform(size=data.values.shape) < 0.2
    return data.with_values(np.where(gaps, np.nan, data.values))


@pytest.fixture(scope="module")
def australia():
    path = data_file("australia_tmax_paper.csv")
    return sk.read_csv(path, value="tmax", lon="lon", lat="lat", covariates=["geomtemp"])


def test_australian_errors_agree_with_an_independent_computation(australia):
    model = sk.StudentT(sk.Exponential(), df=4.0)
    result = sk.fit(model, australia, sk.Cutoff(150.0), fixed=["df", "nugget"])
    found = sk.godambe(result, key=KEY, draws=2000)
    assert found.names == ("loc", "beta[geomtemp]", "scale", "lengthscale")
    np.testing.assert_allclose(errors_of(found)[:3], [1.2, 0.10, 0.27], rtol=0.1)
    assert 15 * 0.95 < found.std_errors["lengthscale"] < 19 * 1.05
    assert found.plic == pytest.approx(23_900, abs=50)
    assert found.blic - found.plic == pytest.approx(
        (math.log(446) - 2) * found.effective_parameters
    )


@pytest.mark.parametrize("likelihood", ["pairwise", "conditional", "full"])
def test_matrices_are_those_of_gaussian_theory(gappy, likelihood):
    pairs = sk.Nearest(4).select(gappy)
    if likelihood == "conditional":
        pairs = pairs.with_weights(lambda h: np.exp(-5 * h))
    result = sk.fit(sk.Gaussian(sk.Exponential()), gappy, pairs, likelihood=likelihood)
    H, J = gaussian_matrices(result, terms_of(result))
    simulated = sk.godambe(result, key=KEY, draws=500)
    # An entry of J from n draws has an error of √(2/n); the observed H only nears its mean.
    assert distance(simulated.J, J) < 3.5 * math.sqrt(2 / 500)
    assert distance(simulated.H, H) < 0.2
    assert distance(sk.godambe(result, method="replicates").J, J) < 3.5 * math.sqrt(2 / 120)


def test_h_is_minus_the_hessian_and_cov_the_sandwich(result, found, x64):
    def value(vector):
        model = result.model.replace(**found.layout.unpack(vector))
        return sk.loglik(model, result.data, result.pairs)

    at = found.layout.vector(result.model.params)
    assert distance(found.H, -np.asarray(jax.jit(jax.hessian(value))(jnp.asarray(at)))) < 1e-9
    inverse = np.linalg.inv(found.H)
    np.testing.assert_allclose(found.cov, inverse @ found.J @ inverse, rtol=1e-7)
    assert found.plic == pytest.approx(-2 * result.loglik + 2 * np.trace(found.J @ inverse))


def test_units_change_nothing(result, found):
    data = result.data
    x, y = 5e6 + 1e5 * data.sites.points.T
    for unit in (1e-8, 1e8):
        sites = sk.Sites(x=x, y=y, covariates={"year": 2000 + 0.01 * data.sites.covariates[:, 0]})
        other = sk.godambe(fitted(sk.Data(unit * data.values, sites)), key=KEY)
        change = np.diag([unit, 100 * unit, unit, 1, 1e5])
        change[0, 1] = -2000 * 100 * unit
        np.testing.assert_allclose(other.cov, change @ found.cov @ change.T, rtol=1e-4)
        assert other.effective_parameters == pytest.approx(found.effective_parameters, rel=1e-5)


def test_the_key_decides_the_result(result, found):
    assert np.array_equal(sk.godambe(result, key=KEY).cov, found.cov)
    assert not np.array_equal(sk.godambe(result, key=jax.random.key(1)).cov, found.cov)


def test_summary_and_intervals(result, found):
    assert found.std_errors["beta"].shape == (1,)
    assert isinstance(found.std_errors["scale"], float)
    narrow, wide = found.intervals(0.5), found.intervals(0.999)
    for name, value in result.params.items():
        assert wide[name][0] < narrow[name][0] < value < narrow[name][1] < wide[name][1]
    assert np.ptp(found.intervals()["loc"]) == pytest.approx(2 * 1.9719 * errors_of(found)[0], 1e-4)
    assert all(word in found.summary() for word in ("beta[height]", "97.5%", "PLIC", "200 simul"))
    assert "<table>" in found._repr_html_()


@given(
    st.sampled_from(
        [(0, math.inf, "neither"), (2, math.inf, "neither"), (-1, 1, "neither"), (0, 1, "lower")]
    ),
    st.floats(1e-6, 1 - 1e-6),
    st.sampled_from([0.0, 1e-9, 0.3, 50.0, 1e30, math.inf]),
)
def test_intervals_stay_inside_the_support(ends, share, margin):
    support = sk.Interval(*ends)
    value = support.lower + (share / (1 - share) if ends[1] == math.inf else share)
    lower, upper = Link(support).interval(value, margin, margin)
    assert lower <= value <= upper
    assert support.contains(lower)
    assert support.contains(upper) or upper == support.upper == math.inf


def test_windows_agree_with_simulation():
    x, y = np.indices((320, 320)).reshape(2, -1)
    sites = sk.Sites(x=x, y=y, covariates={"height": np.random.default_rng(3).normal(size=len(x))})
    data = sk.simulate(TRUTH.replace(lengthscale=1.5), sites, key=KEY)
    result = sk.fit(sk.Gaussian(sk.Exponential()), data, sk.Cutoff(2.0))
    windows, simulated = (
        sk.godambe(result, method="subsample"),
        sk.godambe(result, key=KEY, draws=32),
    )
    assert "H comes from a random sample" in windows.summary()
    ratios = scipy.linalg.eigvalsh(windows.H, simulated.H)  # in every direction, flat ones too
    assert np.abs(np.log(ratios)).max() < 0.05
    noise = math.sqrt(1 / (2 * windows.dof) + 1 / (2 * 32))
    assert np.abs(np.log(errors_of(windows) / errors_of(simulated))).max() < 3 * noise


def test_too_few_windows_are_refused(gappy):
    with pytest.raises(sk.InputError, match=r"only .* windows: use method='simulate'"):
        sk.godambe(fitted(gappy), method="subsample")


def test_a_bound_gets_a_one_sided_interval():
    """A field that is smoother than the model holds the nugget at 0."""
    data = sk.simulate(sk.Gaussian(sk.Matern(0.03, 1.5)), scattered(400), key=KEY)
    found = sk.godambe(fitted(data), key=KEY)
    held = sk.godambe(fitted(data, fixed="nugget"), key=KEY)
    lower, upper = found.intervals()["nugget"]
    assert found.on_bound == {"nugget": "lower"}
    assert lower == 0 < upper < 0.2
    assert f"It is below {upper:.3g}" in found.summary()
    assert np.linalg.eigvalsh(found.cov).min() > 0
    assert found.plic == pytest.approx(held.plic)
    assert 0.9 < found.std_errors["lengthscale"] / held.std_errors["lengthscale"] < 2


def test_errors_move_smoothly_with_df_up_to_the_gaussian_limit():
    """The variance of the score in 1/df changes little, so that rounding df does no harm."""
    sites = sk.Sites(x=scattered(300).points[:, 0], y=scattered(300).points[:, 1])
    data = sk.simulate(sk.Gaussian(sk.Exponential(0.05)), sites, key=KEY)
    lighter = data.with_values(np.tanh(data.values / 2))
    result = sk.fit(sk.StudentT(sk.Exponential()), lighter, sk.Nearest(4), fixed="nugget")
    found = sk.godambe(result, key=KEY)
    lower, upper = found.intervals()["df"]
    assert found.on_bound == {"df": "upper"}
    assert 5 < lower < 100
    assert upper == math.inf

    def spread(df):
        moved = dataclasses.replace(result, model=result.model.replace(df=df), on_bound={})
        with warnings.catch_warnings(action="ignore"):
            there = sk.godambe(moved, key=KEY, draws=1024)
        assert any("nearest whole" in note for note in there.notes) == (df != round(df))
        return math.sqrt(there.J[2, 2]) * df**2

    assert spread(4.49) == pytest.approx(spread(4.51), rel=0.15)
    assert spread(1e6) == pytest.approx(spread(300.0), rel=0.15)


def test_parameters_that_do_the_same_work_are_named(result, found):
    class Redundant(sk.Field):
        shift: float = sk.parameter(0.1, units="value")

        def pair_logpdf(self, z1, z2, h):
            plain = sk.Gaussian(self.latent, loc=self.loc, scale=self.scale, nugget=self.nugget)
            return plain.pair_logpdf(z1 - self.shift, z2 - self.shift, h)

        def construct(self, draw):
            return self.shift + self.scale * draw.base()

    own = sk.fit(Redundant(sk.Exponential()), result.data, result.pairs)
    with pytest.warns(sk.InputWarning, match="singular or indefinite in loc, shift"):
        other = sk.godambe(own, key=KEY)
    assert other.std_errors["shift"] == math.inf
    assert other.intervals()["loc"] == (-math.inf, math.inf)
    assert not np.isnan(other.cov).any()
    for name in ("beta", "scale", "nugget", "lengthscale"):
        assert other.std_errors[name] == pytest.approx(found.std_errors[name], rel=1e-4)
    assert other.plic == pytest.approx(found.plic)


@pytest.mark.filterwarnings("ignore::jaxsk.InputWarning")
@pytest.mark.parametrize("seed", range(6))
def test_white_noise_gives_words_and_no_nan(seed):
    data = sk.Data(np.random.default_rng(seed).normal(size=300), scattered(300))
    found = sk.godambe(fitted(data), key=KEY)
    assert not np.isnan([found.cov, found.H, found.J]).any()
    assert not np.isnan(found.ends(0.95)).any()
    assert np.all(found.cov.diagonal() > 0)
    assert 0.04 < found.std_errors["loc"] < 0.15
    assert any("lengthscale" in note or "nugget" in note for note in found.notes)


@pytest.mark.filterwarnings("ignore:H is singular")
def test_a_fit_that_stopped_early_names_the_parameter(result):
    model = result.model.replace(beta=result.params["beta"] + 0.2)
    with pytest.warns(sk.InputWarning, match=r"did not converge, least of all in beta\[height\]"):
        found = sk.godambe(dataclasses.replace(result, model=model, converged=False), key=KEY)
    assert "did not converge" in found.summary()


def test_three_variables_have_an_error_for_each_entry():
    cross = np.array([[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]])
    options = {"cross": cross, "loc": [0, 0, 0], "separable": True}
    model = sk.MultivariateGaussian(sk.Exponential(0.1), scale=[1, 2, 3], **options)
    sites = sk.Sites(x=scattered(30).points[:, 0], y=scattered(30).points[:, 1])
    data = sk.simulate(model, sites, key=KEY, draws=100, variables=["a", "b", "c"])
    result = sk.fit(model, data, sk.Cutoff(0.2), fixed=["nugget", "loc"])
    simulated, own = sk.godambe(result, key=KEY), sk.godambe(result, method="replicates")
    assert {"scale[b]", "cross[a, c]", "lengthscale"} <= set(simulated.names)
    errors = simulated.std_errors["cross"]
    assert np.array_equal(errors, errors.T)
    assert not errors.diagonal().any()
    np.testing.assert_allclose(errors_of(own), errors_of(simulated), rtol=0.3)
    assert np.all(np.abs(result.params["cross"] - cross) <= 4 * errors)


def test_a_moment_matched_model_draws_the_field_that_it_wraps(result):
    """The same Gaussian likelihood, whose scale is less sure under heavy tails."""
    latent, options = sk.Exponential(0.06), {"fixed": ["tail", "nugget", "lengthscale"]}
    models = [sk.MomentMatched(sk.TukeyH(latent, tail=tail)) for tail in (0.0, 0.15)]
    fits = [sk.fit(model, result.data, result.pairs, **options) for model in models]
    light, heavy = (sk.godambe(f, key=KEY).std_errors["scale"] / f.params["scale"] for f in fits)
    assert heavy > 1.3 * light


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "key=jax.random.key"),
        ({"key": KEY, "draws": 3}, "draws must be a whole number of at least 7"),
        ({"method": "subsampling"}, "Did you mean 'subsample'"),
        ({"method": "replicates"}, "needs at least 7 replicates"),
    ],
)
def test_bad_options_are_refused(result, options, message):
    with pytest.raises(sk.InputError, match=message):
        sk.godambe(result, **options)


def test_bad_results_and_levels_are_refused(result, found):
    with pytest.raises(sk.InputError, match="Expected a FitResult"):
        sk.godambe(result.model, key=KEY)
    with pytest.raises(sk.InputError, match="Every parameter is fixed"):
        sk.godambe(dataclasses.replace(result, fixed=tuple(result.params)), key=KEY)
    with pytest.raises(sk.InputError, match=r"such as 0\.95"):
        found.intervals(95)
