"""Under `jit` nothing can be refused, so parameters that make no field must spoil the value."""

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import quick_jit

import jaxsk as sk

U, V, *Z = np.random.default_rng(0).random((4, 30))
PLANE, SPHERE = sk.Sites(x=U, y=V), sk.Sites(lon=U, lat=V)
ONE = sk.Exponential()


@pytest.mark.parametrize(
    ("model", "sites", "name", "valid", "invalid"),
    [
        (sk.Gaussian(ONE), PLANE, "nugget", [0.0, 0.99], [1.2, 1.0, -0.01]),
        (sk.Gaussian(ONE, nugget=0.5), PLANE, "lengthscale", [1e-3], [-1e3]),
        (sk.StudentT(ONE), PLANE, "df", [2.01], [1.5]),
        (sk.Gaussian(sk.Matern(), nugget=0.1), SPHERE, "smoothness", [0.5], [0.8]),
        (sk.Gaussian(sk.Matern(), nugget=0.1), PLANE, "smoothness", [0.005, 50.0], [-1.0]),
        (sk.Gaussian(sk.Nested(ONE, ONE)), PLANE, "weights", [[0.3, 0.7]], [[0.3, 0.3]]),
        (sk.MultivariateGaussian(sk.Exponential([0.1, 1.0])), PLANE, "cross", [0.2], [0.9]),
    ],
)
def test_loglik_is_minus_infinity(model, sites, name, valid, invalid):
    data = sk.Data(np.transpose(Z), sites, ["a", "b"]) if name == "cross" else sk.Data(Z, sites)
    pairs = sk.Nearest(3).select(data)
    value = quick_jit(lambda x: sk.loglik(model.replace(**{name: x}), data, pairs))
    assert all(np.isfinite(value(np.array(x))) for x in valid)
    assert all(value(np.array(x)) == -np.inf for x in invalid)


@pytest.mark.parametrize("likelihood", ["pairwise", "conditional", "full", "vecchia"])
def test_a_leaf_that_was_moved_outside(likelihood):
    model, data = sk.Gaussian(ONE), sk.Data(Z, PLANE)
    terms = {"full": None, "vecchia": sk.vecchia_terms(model, data, 3)}
    terms = terms.get(likelihood, sk.Nearest(3).select(data))
    moved = eqx.tree_at(lambda each: each.nugget, model, np.array(1.2))
    assert jax.jit(lambda model: sk.loglik(model, data, terms, likelihood))(moved) == -np.inf
    with pytest.raises(sk.InputError, match=r"nugget=1\.2"):
        sk.loglik(moved, data, terms, likelihood)


def test_a_density_is_nan():
    for build in (
        lambda x: sk.Gaussian(ONE, nugget=x),
        lambda x: sk.Gaussian(ONE).replace(nugget=x),
    ):
        density = jax.jit(lambda x, build=build: build(x).pair_logpdf(0.1, 0.2, 1.0))
        assert np.isnan(density(1.2))
        assert density(0.2) == pytest.approx(build(0.2).pair_logpdf(0.1, 0.2, 1.0))
