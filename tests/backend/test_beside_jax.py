"""Ordinary JAX code, before and after our functions, in either precision."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsk as sk
from jaxsk._backend import one_kernel
from jaxsk._backend.tuning import TunedJit

KEY, MODEL = jax.random.key(0), sk.Gaussian(sk.Exponential(0.1), nugget=0.1)
X, Y = np.random.default_rng(0).random((2, 200))
DATA = sk.simulate(MODEL, sk.Sites(x=X, y=Y), key=KEY)
PAIRS = sk.Nearest(4).select(DATA)
BOTH = pytest.mark.parametrize("double", [False, True], ids=["32", "64"])


def by_hand(lengthscale, pairs=PAIRS, rates=(1.0,)):
    r = 0.9 * np.exp(-pairs.distance[:, None] / lengthscale * rates).mean(axis=1)
    a, b = DATA.values[pairs.i], DATA.values[pairs.j]
    terms = (a * a + b * b - 2 * r * a * b) / (1 - r * r) + np.log((1 - r * r) * 4 * np.pi**2)
    return -terms.sum() / 2


def rtol(double):
    return 1e-11 if double else 1e-5


@settings(max_examples=4)
@given(st.permutations(range(6)))
def test_a_numpy_constant_keeps_its_digits_in_any_order(order):
    rates, alive = np.array([1 / 3, 0.7]), []

    class TwoRates(sk.Correlation):
        def __call__(self, h):
            return jnp.exp(-self.scaled(h)[..., None] * rates).mean(-1)

    model = sk.Gaussian(TwoRates(0.1), nugget=0.1)
    exact = 0.9 * np.exp(-rates).mean()

    def users_jit(double):
        with jax.enable_x64(double):
            alive.append(jax.jit(lambda h: model.covariance(h) + 0 * jnp.sum(h * rates)))
            assert alive[-1](0.1) == pytest.approx(exact, rel=rtol(double))

    def likelihood(double):
        with jax.enable_x64(double):
            value = sk.loglik(model, DATA, PAIRS)
        assert value == pytest.approx(by_hand(0.1, rates=rates), rel=rtol(double))

    def fit():
        result = sk.fit(model, DATA, PAIRS, fixed=["loc", "scale", "nugget"])
        expected = by_hand(result.params["lengthscale"], rates=rates)
        assert result.loglik == pytest.approx(expected, rel=1e-11)

    def predict():
        found = sk.predict(model, sk.Data([1.0], sk.Sites(x=[0.0])), sk.Sites(x=[0.1]))
        assert found.mean == pytest.approx(exact, rel=1e-11)

    steps = [fit, predict]
    steps += [lambda f=f, d=d: f(d) for f in (users_jit, likelihood) for d in (False, True)]
    for k in order:
        steps[k]()


@BOTH
def test_a_jit_of_a_fitted_model_before_and_after_godambe(double):
    result = sk.fit(MODEL, DATA, PAIRS)
    with jax.enable_x64(double):
        covariance = jax.jit(result.model.covariance)
        before = covariance(0.1)
        assert np.isfinite(sk.godambe(result, key=KEY, draws=16).cov).all()
        assert jax.jit(result.model.variogram)(0.1) + before == pytest.approx(result.model.variance)


@BOTH
def test_a_thousand_likelihoods_by_vmap(double):
    def profile(lengthscale):
        return sk.loglik(MODEL.replace(lengthscale=lengthscale), DATA, PAIRS)

    grid = np.linspace(0.02, 0.2, 1000)
    with jax.enable_x64(double):
        values, slopes = jax.vmap(jax.value_and_grad(profile))(grid)
    np.testing.assert_allclose(values[::111], list(map(by_hand, grid[::111])), rtol=rtol(double))
    assert slopes[0] == pytest.approx((by_hand(0.02 + 1e-7) - by_hand(0.02 - 1e-7)) / 2e-7, 1e-4)


@pytest.mark.parametrize("terms", [PAIRS, sk.vecchia_terms(MODEL, DATA, 5)], ids=["pairs", "terms"])
def test_numpyro_predicts_in_parallel(terms):
    import numpyro

    def model():
        length = numpyro.sample("length", numpyro.distributions.Uniform(0.05, 0.2))
        sk.factor("field", MODEL.replace(lengthscale=length), DATA, terms)
        numpyro.deterministic("value", sk.loglik(MODEL.replace(lengthscale=length), DATA, terms))

    found = numpyro.infer.Predictive(model, num_samples=1000, parallel=True)(KEY)
    expected = sk.loglik(MODEL.replace(lengthscale=found["length"][-1]), DATA, terms)
    assert found["value"][-1] == pytest.approx(float(expected), rel=1e-5)


@BOTH
def test_pairs_and_data_indexed_inside_jit(double):
    index = np.random.default_rng(0).permutation(len(PAIRS))[:64]
    turned = sk.Gaussian(sk.Anisotropic(MODEL.latent), nugget=0.1)
    with jax.enable_x64(double):
        batch = jax.jit(lambda model, index: sk.loglik(model, DATA, PAIRS[index]))
        masked = jax.jit(lambda mask: sk.loglik(MODEL, DATA, PAIRS.with_weights(mask)))
        found = [batch(m, index) for m in (MODEL, turned)]
        found.append(masked(np.isin(range(len(PAIRS)), index)))
        assert np.isnan(batch(MODEL, index + len(PAIRS)))
        assert jax.jit(lambda k: DATA.at(k).values)(3) == pytest.approx(DATA.values[3])
    np.testing.assert_allclose(found, by_hand(0.1, PAIRS[index]), rtol=rtol(double))
    with pytest.raises(sk.InputError, match="with_weights"):
        jax.jit(lambda mask: PAIRS[mask])(PAIRS.distance < 0.05)


@pytest.mark.parametrize(
    "setting",
    [
        jax.disable_jit,
        lambda: jax.debug_nans(True),
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.numpy_dtype_promotion("strict"),
    ],
    ids=["no jit", "debug nans", "rank", "dtype"],
)
def test_the_callers_settings_change_no_result(setting):
    def run():
        result = sk.fit(MODEL, DATA, PAIRS)
        vecchia = sk.fit(MODEL, DATA, sk.Nearest(5), likelihood="vecchia")
        errors = sk.godambe(result, key=KEY, draws=16).std_errors
        mean = result.predict(DATA.sites[:3], neighbors=5).mean
        draw = sk.simulate(MODEL, DATA.sites, key=KEY).values
        return [result.loglik, vecchia.loglik, errors["scale"], *mean, *draw]

    with setting():
        found = run()
    np.testing.assert_array_equal(found, run())


def test_loglik_runs_step_by_step_without_jit():
    with jax.disable_jit():
        assert sk.loglik(MODEL, DATA, PAIRS[:150]) == pytest.approx(by_hand(0.1, PAIRS[:150]), 1e-5)


@jax.custom_jvp
def decay_on_host(x):
    shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(lambda x: np.exp(-np.asarray(x)), shape, x, vmap_method="expand_dims")


decay_on_host.defjvps(lambda dx, value, x: -value * dx)


class OnHost(sk.Correlation):
    def __call__(self, h):
        return decay_on_host(self.scaled(h))


@BOTH
def test_a_callback_in_a_correlation(double):
    def run(model):
        result = sk.fit(model, DATA, PAIRS)
        vecchia = sk.fit(model, DATA, sk.Nearest(5), likelihood="vecchia")
        errors = sk.godambe(result, key=KEY, draws=16).std_errors
        mean = sk.predict(model, DATA, DATA.sites[:3], neighbors=5).mean
        return [result.loglik, vecchia.loglik, errors["lengthscale"], *mean]

    model = sk.Gaussian(OnHost(0.1), nugget=0.1)
    with jax.enable_x64(double):
        assert sk.loglik(model, DATA, PAIRS) == pytest.approx(by_hand(0.1), rel=rtol(double))
        np.testing.assert_allclose(run(model), run(MODEL), rtol=1e-7)


SHARDED = """
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import jaxsk as sk
from jax.sharding import NamedSharding, PartitionSpec as P

x, y, *z = np.random.default_rng(0).random((4, 60))
data, mesh = sk.Data(z, sk.Sites(x=x, y=y)), jax.make_mesh((2,), ("d",))
t, gaussian = (kind(sk.Exponential(0.1), nugget=0.1) for kind in (sk.StudentT, sk.Gaussian))
pairs = sk.Nearest(4).select(data)[:100]
terms = sk.vecchia_terms(gaussian, data.with_values(z[0]), 5)

def by_pairs(scale, pairs):
    return sk.loglik(t.replace(scale=scale), data, pairs)

def by_replicates(scale, values):
    model = gaussian.replace(scale=scale, lengthscale=scale / 10)
    return sum(sk.loglik(model, data.with_values(row), terms) for row in values)

for double, function, whole in [(False, by_pairs, pairs), (True, by_replicates, data.values)]:
    with jax.enable_x64(double):
        total = lambda *both: jax.lax.psum(function(*both), "d")
        sharded = jax.shard_map(total, mesh=mesh, in_specs=(P(), P("d")), out_specs=P())
        parts = jax.device_put(whole, NamedSharding(mesh, P("d")))
        for order in (jax.value_and_grad, lambda f: jax.grad(jax.grad(f))):
            ours, theirs = jax.jit(order(sharded))(1.2, parts), jax.jit(order(function))(1.2, whole)
            np.testing.assert_allclose(ours, theirs, rtol=1e-11 if double else 1e-4)
with jax.set_mesh(mesh):
    assert sk.fit(gaussian, data, pairs).converged
"""


def test_shard_map_around_loglik():
    subprocess.run([sys.executable, "-c", SHARDED], check=True, env=os.environ)


def marks(function):
    return "xla_cpu_small_call" in jax.jit(function).lower(1.0).as_text()


def test_the_one_kernel_attribute_has_a_switch(monkeypatch):
    def loop(x):
        return one_kernel.as_one_kernel(lambda: jax.lax.fori_loop(0, 3, lambda k, y: y * x, x))

    assert marks(lambda x: loop(x))
    monkeypatch.setenv("JAXSK_ONE_KERNEL", "0")
    assert not marks(lambda x: loop(x))
    assert jax.jit(loop)(2.0) == 16


def test_a_program_that_fails_as_one_kernel_is_compiled_plainly(monkeypatch):
    """XLA cannot compile such a kernel if it splits the last operation between threads."""
    monkeypatch.setattr(one_kernel, "_add_to_first", lambda array, term: array + term)
    function = TunedJit(lambda x: one_kernel.as_one_kernel(lambda: jnp.exp(x) * x))
    x = np.linspace(0, 1, 2**22, dtype=np.float32)
    for _ in range(2):
        np.testing.assert_allclose(function(x), np.exp(x) * x, rtol=1e-6)
