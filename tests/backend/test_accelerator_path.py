"""The programs of an accelerator, run on the CPU, give its numbers, and lower for CUDA and TPU."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from programs import check_export, check_exports, recorded

import jaxsk as sk
from jaxsk._core.progress import Progress
from jaxsk.bayes.chains import run_chains
from jaxsk.conditioning import correlation_table
from jaxsk.special import elementary, inverse

KEY = jax.random.key(0)
GAUSSIAN = sk.Gaussian(sk.Exponential(0.2), loc=1.0, scale=2.0, nugget=0.1)
POSITIVE = sk.Copula(sk.Exponential(0.2), sk.margins.LogNormal(), nugget=0.1)
COUNTS = sk.Copula(sk.Exponential(0.2), sk.margins.Poisson(loc=1.0), nugget=0.1)


def scattered(n, seed=0):
    x, y = np.random.default_rng(seed).random((2, n))
    return sk.Sites(x=5e5 + x, y=y)  # which float32 cannot hold


@contextlib.contextmanager
def as_on_a_gpu():
    with pytest.MonkeyPatch.context() as patch, recorded() as calls:
        patch.setenv("JAXSK_PLATFORM", "gpu")
        yield calls
        check_exports(calls)


def assert_same(function, tolerance=1e-9, most_calls=np.inf):
    expected = function()
    with as_on_a_gpu() as calls:
        found = function()
    assert 0 < len(calls) <= most_calls
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def numbers(result):
    assert result.converged
    return np.hstack([result.loglik, *result.params.values()])


@pytest.mark.parametrize(
    ("model", "likelihood"), [(GAUSSIAN, "pairwise"), (GAUSSIAN, "vecchia"), (POSITIVE, "pairwise")]
)
def test_fits_and_their_errors(model, likelihood):
    data = sk.simulate(model, scattered(300), key=KEY)

    def fitted():
        result = sk.fit(model, data, sk.Nearest(6), likelihood=likelihood)
        errors = sk.godambe(result, key=KEY, draws=8, calibrate=False)
        return np.append(numbers(result), errors.cov)

    assert_same(fitted, 1e-5)


def test_a_vecchia_fit_in_float32():
    data = sk.simulate(GAUSSIAN, scattered(300), key=KEY)
    expected = sk.fit(GAUSSIAN, data, sk.Nearest(6), likelihood="vecchia")
    with as_on_a_gpu():
        found = sk.fit(GAUSSIAN, data, sk.Nearest(6), likelihood="vecchia", dtype="float32")
    np.testing.assert_allclose(numbers(found), numbers(expected), rtol=1e-3)


@pytest.mark.parametrize("model", [GAUSSIAN, POSITIVE, GAUSSIAN.replace(scale=sk.Linear("y"))])
def test_many_replicates_of_few_pairs_take_one_step(model, x64):
    data = sk.simulate(model, scattered(5), key=KEY, draws=41)
    data = data.with_values(np.where(np.eye(41, 5), np.nan, data.values))
    pairs = sk.Cutoff(np.inf).select(data)

    def evaluate():
        return jax.jit(lambda model: jax.value_and_grad(sk.loglik)(model, data, pairs))

    expected = evaluate()(model)
    with as_on_a_gpu():
        found, text = evaluate()(model), str(evaluate().trace(model).jaxpr)
        check_export(evaluate(), model)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)
    assert "f64[410]" in text
    assert "length=41" not in text


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("model", [GAUSSIAN, COUNTS])
def test_the_vecchia_likelihood_lowers(model, dtype):
    data = sk.simulate(model, scattered(40), key=KEY)
    terms = sk.vecchia_terms(model, data, 3)
    with as_on_a_gpu(), jax.enable_x64(dtype is np.float64):
        check_export(jax.jit(jax.value_and_grad(sk.loglik)), model, data, terms)


TWO = sk.MultivariateGaussian(sk.Exponential(0.2), loc=[0.0, 1.0], cross=[[1, 0.5], [0.5, 1]])


@pytest.mark.parametrize(
    ("model", "neighbors"),
    [
        (GAUSSIAN, 10),
        (GAUSSIAN, None),
        (sk.Gaussian(sk.Anisotropic(sk.Exponential(0.3), angle=1.0, ratio=2.0)), 10),
        (sk.Gaussian(sk.Spherical(0.11)), 10),  # whose table has a gap at the edge of the support
        (TWO, 5),
    ],
)
def test_kriging(model, neighbors):
    data = sk.simulate(model, scattered(200), key=KEY, draws=2)

    def predicted(**options):
        found = sk.predict(model, data, scattered(500, 1), neighbors=neighbors, **options)
        return np.stack([found.mean, found.variance])

    assert_same(predicted, most_calls=20)
    with as_on_a_gpu():
        single = predicted(dtype="float32")
    np.testing.assert_allclose(single, predicted(), atol=1e-4)


def test_float32_leaves_to_float64_what_it_cannot_hold():
    model = sk.Gaussian(sk.SquaredExponential(0.1))
    data = sk.simulate(model, scattered(200), key=KEY)
    single, double = (
        sk.predict(model, data, scattered(500, 1), neighbors=10, dtype=dtype).mean
        for dtype in ("float32", "float64")
    )
    np.testing.assert_allclose(single, double, atol=1e-3)
    assert 0 < np.mean(single == double) < 1


@pytest.mark.parametrize("model", [sk.StudentT(sk.Exponential(0.2), df=4.0), COUNTS])
def test_other_predictions(model):
    data = sk.simulate(model, scattered(60), key=KEY)
    assert_same(lambda: sk.predict(model, data, scattered(4, 1), "optimal", 5).mean, 1e-6)


@pytest.mark.parametrize("method", ["cholesky", "circulant", "sequential"])
def test_draws(method):
    sites = sk.grid(sk.Sites(x=[0.0, 1.0], y=[0.0, 1.0]), 24)
    assert_same(lambda: sk.simulate(GAUSSIAN, sites, key=KEY, draws=3, method=method).values)


class StandardNormal(eqx.Module):
    origin: np.ndarray

    def potential(self, w):
        return w @ w / 2

    def entries(self, w):
        return w


def test_chains_run_side_by_side_and_still_refuse_what_is_not_valid(x64):
    def sampled(limit):
        target, bar = StandardNormal(np.zeros(1)), Progress("", False)
        return run_chains(target, lambda w: w[0] < limit, KEY, 3, 0, 40, bar)["entries"]

    assert_same(lambda: sampled(np.inf), most_calls=3 + 2)  # the starts, and two rounds
    assert_same(lambda: sampled(1.5))
    assert sampled(1.5).max() < 1.5 < sampled(np.inf).max()


def test_the_forms_that_read_no_bits(x64):
    rng = np.random.default_rng(0)
    x = np.append(np.exp(rng.uniform(-60, 60, 1000)), 2.0 ** np.arange(-9, 9))
    (cell, t), (ours, our_t) = correlation_table._by_bits(x), correlation_table._by_logarithm(x)
    np.testing.assert_allclose((ours - cell) + (our_t - t) / 2, 0, atol=1e-12)
    x = jnp.append(x, jnp.array([0.0, -0.5, -2.0, np.inf, np.nan, 1e-20]))
    for options in ({"shift": 0.0, "guarded": True}, {"shift": 1.0, "guarded": True}):
        by_series = elementary._by_series(x, **options)
        np.testing.assert_allclose(elementary._by_device(x, **options), by_series, rtol=1e-13)


def test_quantiles_need_no_bits(monkeypatch, x64):
    monkeypatch.setattr(inverse, "_middle_float", inverse._geometric_mean)
    monkeypatch.setattr(inverse, "_are_adjacent", inverse._are_close)

    def cdf(z):
        return -jnp.expm1(-jnp.maximum(z, 0))

    def logpdf(z):
        return jnp.where(z < 0, -jnp.inf, -z)

    p = jnp.array([1e-300, 1e-30, 0.3, 1 - 1e-9])
    np.testing.assert_allclose(inverse.invert_cdf(cdf, logpdf, p, 1.0, 1.0), -np.log1p(-p), 1e-6)


def test_an_unknown_platform_is_refused(monkeypatch):
    monkeypatch.setenv("JAXSK_PLATFORM", "cuda")
    with pytest.raises(sk.InputError, match="JAXSK_PLATFORM"):
        sk.simulate(GAUSSIAN, scattered(5), key=KEY)
