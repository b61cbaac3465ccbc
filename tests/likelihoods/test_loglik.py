import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsk as sk
from jaxsk._core.layout import Layout
from jaxsk.likelihoods import pairwise_objective

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
SITES = sk.Sites(x=RNG.random(120), y=RNG.random(120), covariates=RNG.normal(size=(3, 120, 2)))
VALUES = np.where(RNG.random((3, 120)) < 0.1, np.nan, RNG.normal(size=(3, 120)))
DATA = sk.Data(VALUES, SITES)
PAIRS = sk.Nearest(5, weight=lambda h: 1 / (1 + 10 * h)).select(DATA)
MODEL = sk.Gaussian(sk.Exponential(0.1), loc=0.2, beta=[0.3, -0.1], scale=1.2, nugget=0.1)


def ours(model, values):
    return sk.loglik(model, DATA.with_values(values), PAIRS)


def all_at_once(model, values):
    z = jnp.nan_to_num(values) - SITES.covariates @ model.beta
    terms = PAIRS.weight * model.pair_logpdf(z[:, PAIRS.i], z[:, PAIRS.j], PAIRS.distance)
    return jnp.where(np.isnan(VALUES[:, PAIRS.i] + VALUES[:, PAIRS.j]), 0, terms).sum()


def test_the_sum_against_scipy():
    z, joint, margins = VALUES - SITES.covariates @ MODEL.beta - 0.2, 0.0, 0.0
    for i, j, h, weight in zip(PAIRS.i, PAIRS.j, PAIRS.distance, PAIRS.weight, strict=True):
        r, seen = 0.9 * np.exp(-h / 0.1), z[~np.isnan(z[:, i] + z[:, j])][:, [i, j]]
        law = stats.multivariate_normal(cov=1.44 * np.array([[1, r], [r, 1]]))
        joint += weight * np.sum(law.logpdf(seen))
        margins += weight * stats.norm(scale=1.2).logpdf(seen).sum()
    assert sk.loglik(MODEL, DATA, PAIRS) == pytest.approx(joint, rel=1e-12)
    assert jax.jit(sk.loglik)(MODEL, DATA, PAIRS) == pytest.approx(joint, rel=1e-12)
    assert sk.loglik(MODEL, DATA, PAIRS, "conditional") == pytest.approx(2 * joint - margins, 1e-12)


TRANSFORMS = {
    "grad in the model and the values": lambda f: jax.grad(f, (0, 1)),
    "hessian": jax.hessian,
    "reverse over reverse": lambda f: jax.grad(lambda m, v: jax.grad(f)(m, v).scale, (0, 1)),
    "vmap over values": lambda f: (
        lambda m, v: jax.vmap(jax.grad(f), (None, 0))(m, jnp.stack([v, -v]))
    ),
    "vmap over models": lambda f: (
        lambda m, v: jax.vmap(lambda s: f(m.replace(scale=s), v))(jnp.arange(1.0, 3))
    ),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transformations_agree_with_plain_autodiff(name):
    found, expected = (jax.jit(TRANSFORMS[name](f))(MODEL, VALUES) for f in (ours, all_at_once))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-9)


def test_constants_may_be_closed_over():
    """Data, pairs, parameters and a correlation's tables can all reach the kernel as constants."""
    model = sk.Gaussian(sk.Matern(0.1, 0.5), beta=[0.0, 0.0], nugget=0.1)

    def of_smoothness(smoothness):
        return sk.loglik(model.replace(smoothness=smoothness), DATA, PAIRS)

    value, slope = jax.jit(jax.value_and_grad(of_smoothness))(0.5)
    assert value == pytest.approx(float(jax.jit(lambda: sk.loglik(model, DATA, PAIRS))()), 1e-10)
    assert slope == pytest.approx(
        float(of_smoothness(0.50001) - of_smoothness(0.49999)) / 2e-5, 1e-6
    )


def test_the_gradient_needs_no_memory_for_each_pair():
    def scratch(n):
        pairs = sk.Pairs(np.zeros(n), np.ones(n), np.ones(n))
        compiled = jax.jit(jax.grad(sk.loglik)).lower(MODEL, DATA, pairs).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch(200_000) <= scratch(1000)


@pytest.mark.parametrize("kept_bytes", [1, 2**30])
def test_the_blocks_of_a_fit_give_the_same_sum(monkeypatch, kept_bytes):
    monkeypatch.setattr(pairwise_objective, "_KEPT_BYTES", kept_bytes)
    layout, many = Layout.of(MODEL), PAIRS[np.arange(70_001) % len(PAIRS)]
    found = pairwise_objective.PairwiseObjective(MODEL, layout, DATA, many)(MODEL.params)
    value, gradient = jax.value_and_grad(sk.loglik)(MODEL, DATA, many)
    assert found.loglik == pytest.approx(float(value), rel=1e-12)
    np.testing.assert_allclose(found.gradient, layout.vector(gradient.params), rtol=1e-10)


def test_a_fits_loop_is_compiled_as_one_kernel():
    """A JAX release that drops this changes no result, but triples the time of every fit."""
    model = sk.StudentT(sk.Exponential(), beta=[0.0, 0.0])
    objective = pairwise_objective.PairwiseObjective(model, Layout.of(model), DATA, PAIRS)
    entry = objective.compiled_text().split("ENTRY")[1]
    assert "xla_cpu_small_call" in entry
    assert " while(" not in entry


def test_a_model_or_pairs_that_do_not_suit_the_data_are_refused():
    with pytest.raises(sk.InputError, match="select them again"):
        sk.loglik(MODEL, DATA.at(slice(50)), PAIRS)
    with pytest.raises(sk.InputError, match="beta has shape"):
        sk.loglik(MODEL.replace(beta=[1.0]), DATA, PAIRS)
    with pytest.raises(sk.InputError, match=r"select\(data\)"):
        sk.loglik(MODEL, DATA, sk.Nearest(3))
    with pytest.raises(sk.InputError, match="models 2 variables"):
        sk.loglik(sk.MultivariateGaussian(sk.Exponential()), DATA, PAIRS)
