"""A user's own Optax loop, from `unconstrained` to `as_result`, and Optax's wrappers in `fit`."""

import jax
import numpy as np
import optax
import pytest
from families import FAMILIES, example
from hypothesis import given
from hypothesis import strategies as st

import jaxsk as sk

KEY, ONE = jax.random.key(0), sk.Exponential()
X, Y, C = np.random.default_rng(0).random((3, 300))
SITES = sk.Sites(x=X, y=Y, covariates={"c": C})
DATA = sk.simulate(sk.Gaussian(sk.Exponential(0.1), beta=[2.0], nugget=0.2), SITES, key=KEY)
PAIRS = sk.Nearest(5).select(DATA)
CROSS = [[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]]
MODELS = {name: example(name) for name in FAMILIES} | {
    "three": sk.MultivariateGaussian(ONE, cross=CROSS, nugget=0.1),
    "composite": sk.Gaussian(
        sk.Nested(sk.Anisotropic(sk.Matern(), angle=20, ratio=2), ONE, ONE), nugget=0.1
    ),
    "time": sk.Gaussian(sk.Separable(sk.Cauchy(), ONE), nugget=0.1),
}


@pytest.fixture(scope="module")
def fitted():
    return sk.fit(sk.Gaussian(ONE), DATA, PAIRS)


@pytest.mark.parametrize("name", MODELS)
def test_the_way_there_and_back(x64, name):
    free, to_model = sk.unconstrained(MODELS[name], fixed="loc")
    assert "loc" not in free
    for key, value in to_model(free).params.items():
        np.testing.assert_allclose(value, MODELS[name].params[key], rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("name", ["StudentT", "TwoPieceTukeyH", "three", "composite", "time"])
@given(seed=st.integers(0, 999), size=st.sampled_from([1.0, 30.0, 1e4]), double=st.booleans())
def test_any_real_arrays_give_a_valid_model(name, seed, size, double):
    rng = np.random.default_rng(seed)
    with jax.enable_x64(double):
        free, to_model = sk.unconstrained(MODELS[name])
        model = to_model({key: size * rng.normal(size=x.shape) for key, x in free.items()})
    assert model.replace(**model.params).params.keys() == MODELS[name].params.keys()
    if name == "three":
        assert np.linalg.eigvalsh(model.cross)[0] > -1e-6


def test_the_data_narrow_the_supports_and_the_ends_move_inside():
    data = sk.Data(C, sk.Sites(lon=X, lat=Y))
    free, to_model = sk.unconstrained(sk.Gaussian(sk.Matern()), data=data)
    assert to_model(free).nugget == pytest.approx(1e-3, rel=1e-4)
    assert to_model(free | {"smoothness": 50.0}).params["smoothness"] <= 0.5
    with pytest.raises(sk.InputError, match="Did you mean 'nugget'"):
        sk.unconstrained(sk.Gaussian(ONE), fixed="nuget")


def test_a_loop_in_float32_ends_in_every_function(fitted, tmp_path):
    free, to_model = sk.unconstrained(sk.Gaussian(sk.Exponential(0.2), nugget=0.1), data=DATA)
    optimizer = optax.adam(0.05)

    @jax.jit
    def step(free, state):
        gradient = jax.grad(lambda free: -sk.loglik(to_model(free), DATA, PAIRS))(free)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(free, updates), state

    with pytest.warns(sk.InputWarning, match="can still rise"):
        assert not sk.as_result(to_model(free), DATA, PAIRS).converged
    state = optimizer.init(free)
    for _ in range(400):
        free, state = step(free, state)
    result = sk.as_result(to_model(free), DATA, PAIRS)
    assert result.converged
    assert result.params["scale"] == to_model(free).scale
    assert result.loglik == pytest.approx(fitted.loglik, abs=1e-3)
    ours, theirs = (sk.godambe(each, key=KEY, draws=32).cov for each in (result, fitted))
    np.testing.assert_allclose(ours.diagonal(), theirs.diagonal(), rtol=0.01)
    scores = [sk.cross_validate(each)["rmse"] for each in (result, fitted)]
    assert scores[0] == pytest.approx(scores[1], rel=1e-3)
    sk.save(result, tmp_path / "own.jaxsk")
    assert sk.load(tmp_path / "own.jaxsk").loglik == result.loglik


def test_a_result_from_vecchia_terms_and_with_no_coefficients():
    plain = sk.Data(DATA.values, sk.Sites(x=X, y=Y))
    fitted = sk.fit(sk.Gaussian(ONE), plain, sk.Nearest(5), likelihood="vecchia")
    result = sk.as_result(fitted.model, DATA, sk.vecchia_terms(fitted.model, DATA, 5))
    assert (result.likelihood, result.neighbors, result.converged) == ("vecchia", 5, True)
    assert result.loglik == pytest.approx(fitted.loglik, rel=1e-12)
    assert "beta" not in result.params


LABELS = {"loc": "a", "beta": "a", "scale": "b", "nugget": "b", "lengthscale": "b"}
WRAPPERS = {
    "MultiSteps": optax.MultiSteps(optax.adam(0.05), 3),
    "its transformation": optax.MultiSteps(optax.sgd(0.3), 2).gradient_transformation(),
    "lookahead": optax.lookahead(optax.adam(0.05), 5, 0.5),
    "multi_transform": optax.multi_transform({"a": optax.adam(0.05), "b": optax.sgd(0.3)}, LABELS),
    "a function of labels": optax.multi_transform(
        {"a": optax.adam(0.05), "b": optax.sgd(0.3)}, lambda p: {k: LABELS[k] for k in p}
    ),
    "masked": optax.chain(
        optax.masked(optax.scale(0.5), {k: v == "a" for k, v in LABELS.items()}), optax.sgd(0.3)
    ),
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_optax_wrappers_reach_the_maximum(fitted, name):
    result = sk.fit(sk.Gaussian(ONE), DATA, PAIRS, optimizer=WRAPPERS[name])
    assert result.converged
    for key, value in fitted.params.items():
        np.testing.assert_allclose(result.params[key], value, rtol=1e-4, atol=1e-5)


def test_labels_that_do_not_suit_are_refused():
    optimizer = optax.multi_transform({"a": optax.adam(0.05)}, {"weights": "a"})
    with pytest.raises(sk.InputError, match="keys loc, beta, scale, nugget, lengthscale"):
        sk.fit(sk.Gaussian(ONE), DATA, PAIRS, optimizer=optimizer)
    frozen = optax.multi_transform({"a": optax.set_to_zero(), "b": optax.sgd(0.3)}, LABELS)
    with pytest.raises(sk.InputError, match=r"never moves loc, beta.*fixed="):
        sk.fit(sk.Gaussian(ONE), DATA, PAIRS, optimizer=frozen)
