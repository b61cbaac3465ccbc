import jax
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import kv

from jaxsk.special.bessel import bessel_k


def test_values_match_mpmath(x64):
    rng = np.random.default_rng(0)
    order = np.r_[0, 0, 1e-3, -2.5, 3, 900, 10 ** rng.uniform(-2, 1.4, 60)]
    x = np.r_[1e-300, 700, 1e-200, 2, 1e-30, 600, 10 ** rng.uniform(-6, 2.5, 60)]
    with mp.workdps(25):
        exact = [float(mp.besselk(a, b)) for a, b in zip(order, x, strict=True)]
    np.testing.assert_allclose(bessel_k(order, x), exact, rtol=2e-13)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_derivatives_match_mpmath(x64, outer):
    def with_gradient(point):
        return (jax.grad(lambda p: bessel_k(p[0], p[1]))(point),) * 2

    points = np.array([[0.0, 0.7], [1.0, 1e-3], [-2.3, 9.0], [14.5, 3.0]])
    function = jax.vmap(outer(with_gradient, has_aux=True))
    options = {"xla_backend_optimization_level": 0}
    hessians, gradients = jax.jit(function, compiler_options=options)(points)
    for point, gradient, hessian in zip(points, gradients, hessians, strict=True):
        orders = [(1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)]
        exact = [float(mp.diff(mp.besselk, tuple(point), order)) for order in orders]
        np.testing.assert_allclose(np.r_[gradient, hessian.ravel()], exact, rtol=1e-12, atol=1e-20)


def test_float32_broadcasts():
    order, x = np.float32([[0], [0.3], [2]]), np.float32([1e-10, 0.1, 3, 60])
    values = bessel_k(order, x)
    assert values.dtype == np.float32
    np.testing.assert_allclose(values, kv(order.astype(float), x.astype(float)), rtol=2e-5)


def test_ends_of_the_range(x64):
    values = bessel_k(np.array([1, 1, 1, 500, 1]), np.array([0, np.inf, 1e30, 1e-3, -1]))
    np.testing.assert_array_equal(values, [np.inf, 0, 0, np.inf, np.nan])


@given(st.floats(0, 20), st.floats(1e-3, 100))
def test_recurrence_in_the_order(order, x):
    with jax.enable_x64():
        below, middle, above = np.asarray(bessel_k(order + np.arange(-1, 2), x))
    assert above == pytest.approx(below + 2 * order / x * middle, rel=1e-12, abs=0)
