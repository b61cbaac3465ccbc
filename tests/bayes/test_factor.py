import dataclasses

import jax
import numpy as np
import numpyro
import pytest
from helpers import central_difference
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer.util import log_density

import jaxsk as sk
from jaxsk.models.validity import is_valid

RNG = np.random.default_rng(0)
X, Y = RNG.uniform(0, 1e5, (2, 300))
SITES = sk.Sites(x=X, y=Y, covariates={"year": RNG.normal(2000, 5, 300)})


def value_of(model, data, pairs, adjustment=None):
    arguments = "field", model, data, pairs, adjustment
    return log_density(lambda: sk.factor(*arguments), (), {}, {})[0]


@pytest.fixture(scope="module")
def found():
    """A fit in units that leave H with a condition number far beyond 1e16."""
    truth = sk.Gaussian(sk.Exponential(8e3), beta=[1e-7], scale=1e-6, nugget=0.3)
    data = sk.simulate(truth, SITES, key=jax.random.key(0), draws=4)
    return sk.godambe(sk.fit(truth, data, sk.Nearest(4)), key=jax.random.key(1))


def of_entries(found, adjustment):
    fit = found.result
    return lambda entries: value_of(
        fit.model.replace(**found.layout.unpack(entries)), fit.data, fit.pairs, adjustment
    )


def test_the_curvature_is_that_of_the_sandwich_in_any_units_and_precision(found):
    centre, root = found.layout.vector(found.result.params), np.linalg.cholesky(found.cov)
    function = jax.jit(jax.value_and_grad(of_entries(found, found)))
    with jax.enable_x64():
        hessian = central_difference(lambda w: function(centre + root @ w)[1] @ root, 0 * centre)
        double = function(centre + root.sum(axis=1))
    np.testing.assert_allclose(hessian, -np.eye(5), atol=1e-4)
    single = function(centre + root.sum(axis=1))
    assert single[0].dtype == np.float32
    np.testing.assert_allclose(single[0], double[0], atol=0.1)
    np.testing.assert_allclose(np.asarray(single[1]) @ root, double[1] @ root, atol=0.01)


def test_a_magnitude_multiplies_the_likelihood(found, x64):
    fit = found.result
    whitened = np.linalg.cholesky(found.H).T
    magnitude = 5 / np.trace(whitened @ found.cov @ whitened.T)
    for adjustment, times in (
        (None, 1),
        (0.25, 0.25),
        (sk.Adjustment(found, "magnitude"), magnitude),
    ):
        value = value_of(fit.model, fit.data, fit.pairs, adjustment)
        assert value == pytest.approx(times * fit.loglik, rel=1e-7)


@pytest.fixture(scope="module")
def on_bound():
    """A field smoother than the model, which puts the nugget at 0."""
    truth = sk.Gaussian(sk.Matern(4e3, 1.5), beta=[0.1])
    data = sk.simulate(truth, SITES, key=jax.random.key(0))
    fit = sk.fit(sk.Gaussian(sk.Exponential()), data, sk.Nearest(4))
    found = sk.godambe(fit, key=jax.random.key(1))
    assert found.on_bound == {"nugget": "lower"}
    return found, sk.Adjustment(found).map


@given(st.lists(st.floats(-3, 3), min_size=5, max_size=5))
def test_on_a_bound_a_quadratic_likelihood_becomes_the_normal_law_of_its_peak(on_bound, w):
    (found, curvature), is_log = on_bound, np.array([False, False, True, False, True])
    estimates = found.layout.vector(found.result.params)
    slope = np.where(is_log, estimates, 1.0)
    H, cov = found.H * np.outer(slope, slope), found.cov / np.outer(slope, slope)

    def loglik(entries):
        entries = np.asarray(entries)
        assert 0 <= entries[3] < 1
        step = entries - estimates
        step[is_log] = np.log(entries[is_log] / estimates[is_log])
        return curvature.pull @ step - step @ H @ step / 2

    def adjusted(step):
        entries = np.where(is_log, estimates * np.exp(step * is_log), estimates + step)
        return curvature.apply(loglik, entries)

    def normal(step):
        return -(step - peak) @ np.linalg.solve(cov, step - peak) / 2

    peak, step = np.linalg.solve(H, curvature.pull), np.linalg.cholesky(cov) @ w
    step[3] = abs(step[3])
    assert peak[3] < 0
    with jax.enable_x64():
        change = float(adjusted(step) - adjusted(0 * step))
    assert change == pytest.approx(normal(step) - normal(0 * step), rel=1e-6, abs=1e-6)


def test_a_singular_h_names_the_parameter_and_leaves_the_magnitude(found):
    with pytest.warns(sk.InputWarning, match="singular in lengthscale"):
        adjustment = sk.Adjustment(dataclasses.replace(found, undetermined=("lengthscale",)))
    assert adjustment.kind == "magnitude"
    assert 0 < adjustment.magnitude < 1


def test_an_adjustment_refuses_what_it_was_not_made_for(found):
    model, data, pairs = found.result.model, found.result.data, found.result.pairs
    held = sk.Adjustment(found)
    held.result = dataclasses.replace(found.result, fixed=("nugget",))
    for message, arguments in {
        "other data": (model, sk.Data(2 * data.values, SITES), pairs, found),
        "other pairs": (model, data, sk.Nearest(3).select(data), found),
        "comes from a Gaussian": (sk.StudentT(model.latent, beta=[0.0]), data, pairs, found),
        "result.model.replace": (model.replace(beta=None), data, pairs, found),
        "nugget fixed at": (model.replace(nugget=0.9), data, pairs, held),
        "give result.pairs": (model, data, sk.Nearest(4), found),
        "positive number": (model, data, pairs, -1.0),
        "not str": (model, data, pairs, "curvature"),
        "not ndarray": (model, data, pairs, found.cov),
    }.items():
        with pytest.raises(sk.InputError, match=message):
            value_of(*arguments)
    with pytest.raises(sk.InputError, match="Did you mean 'magnitude'"):
        sk.Adjustment(found, "magnitud")


def test_a_sample_outside_its_support_or_limits_is_not_valid():
    sphere = sk.Sites(lon=[0, 1], lat=[0, 1]).space

    def valid(nugget, smoothness):
        return is_valid(sk.Gaussian(sk.Matern(1.0, smoothness), nugget=nugget), sphere)

    cases = np.array([[0, 0.5], [0.5, 0.3], [-0.01, 0.3], [1, 0.3], [0.5, 0.51], [np.nan, 0.3]])
    assert jax.jit(jax.vmap(valid))(*cases.T).tolist() == [True, True] + [False] * 4
    with pytest.raises(sk.InputError, match="chordal"):
        jax.eval_shape(lambda nugget: valid(nugget, 1.5), 0.1)


@pytest.mark.parametrize(
    ("space", "count"), [(SITES.space, 3), (sk.Sites(lon=[0, 1], lat=[0, 1]).space, 2)]
)
def test_compiled_code_bounds_cross_as_the_host_does(space, count):
    def model(lengthscale, cross):
        field = sk.MultivariateGaussian(sk.Exponential(lengthscale), cross=cross)
        return field.for_variables(count)

    def edge(lengthscale):
        low, high = 0.0, 1.0
        for _ in range(14):
            try:
                model(lengthscale, middle := (low + high) / 2).check_space(space)
                low = middle
            except sk.InputError:
                high = middle
        return low

    rng = np.random.default_rng(0)
    lengthscales = np.geomspace(1e-4, 1e6, 11)[:, None] * np.exp(rng.normal(size=(11, count)))
    edges = np.array([edge(each) for each in lengthscales])
    valid = jax.jit(jax.vmap(lambda *both: is_valid(model(*both), space)))
    assert valid(lengthscales, 0.998 * edges).all()
    assert not valid(lengthscales, 1.002 * edges).any()


def test_an_invalid_cross_has_no_density_and_an_unknown_bound_is_refused():
    data = sk.Data(RNG.normal(size=(300, 2)), sk.Sites(x=X, y=Y), ["a", "b"])
    pairs = sk.Nearest(2).select(data)
    model = sk.MultivariateGaussian(sk.Exponential([1e3, 1e4]), cross=0.9)
    assert value_of(model, data, pairs) == -np.inf
    assert np.isfinite(value_of(model.replace(cross=0.2), data, pairs))
    compact = sk.MultivariateGaussian(sk.Askey([1e3, 1e4]), cross=0.3)
    with pytest.raises(sk.InputError, match="separable=True"):
        jax.eval_shape(lambda model: value_of(model, data, pairs), compact)


def test_the_site_has_its_name(found, x64):
    fit = found.result
    with numpyro.handlers.trace() as sites:
        sk.factor("region", fit.model, fit.data, fit.pairs)
    assert list(sites) == ["region"]


def test_a_likelihood_that_jumps_is_smooth_in_loc_with_the_error_of_the_refits(x64):
    truth = sk.TwoPieceGaussian(sk.Exponential(5e3), skew=0.5)
    data = sk.simulate(truth, sk.Sites(x=X[:150], y=Y[:150]), key=jax.random.key(0))
    fit = sk.fit(truth, data, sk.Nearest(2), fixed=["nugget", "lengthscale", "skew"])
    found = sk.bootstrap(fit, key=jax.random.key(1), draws=8)
    function, centre = of_entries(found, found), found.layout.vector(fit.params)
    # Along the regression of log scale on loc, only the normal law of loc is left.
    (variance, covariance), steps = found.cov[0], np.linspace(-2, 2, 9)
    moves = steps[:, None] * [variance, covariance / centre[1]] / np.sqrt(variance)
    values = np.array(
        [function(np.array([centre[0] + a, centre[1] * np.exp(b)])) for a, b in moves]
    )
    np.testing.assert_allclose(values, fit.loglik - steps**2 / 2, atol=1e-6)
    assert "jumps in loc" in sk.Adjustment(found).notes[0]
    with pytest.raises(sk.InputError, match="jumps in loc and beta"):
        sk.sample_posterior(fit, key=jax.random.key(2), adjust=None)
    with pytest.warns(sk.InputWarning, match="jumps in loc and beta"):
        jax.eval_shape(of_entries(found, None), centre)
