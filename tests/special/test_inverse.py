import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax.scipy import stats

from jaxsk.special.inverse import invert_cdf

pytestmark = pytest.mark.usefixtures("x64")

P = np.array([0, 1e-300, 1e-30, 1e-4, 0.3, 0.5, 0.9, 1 - 1e-6, 1])


@pytest.mark.parametrize(("start", "width"), [(0, 1), (1e4, 1e-3), (-3, 1e6)])
def test_normal_quantiles_from_any_start(start, width):
    ours = normal_quantile(P, float(start), float(width))
    np.testing.assert_allclose(ours, scipy.special.ndtri(P), rtol=1e-11, atol=1e-15)


@jax.jit
def normal_quantile(p, start, width):
    return invert_cdf(stats.norm.cdf, stats.norm.logpdf, p, start, width)


def test_single_precision_and_bad_levels():
    p = np.array([1e-30, 0.2, 0.99, -0.1, 1.1, np.nan], "f")
    ours = normal_quantile(p, np.float32(0), np.float32(1))
    assert ours.dtype == np.float32
    np.testing.assert_allclose(ours, scipy.special.ndtri(p), rtol=1e-5)


def exponential_quantile(p, rate):
    def cdf(x):
        return -jnp.expm1(-rate * jnp.maximum(x, 0))

    return invert_cdf(cdf, lambda x: stats.expon.logpdf(x, scale=1 / rate), p, 1, 1)


def test_quantiles_at_the_edge_of_a_support():
    p, rate = P[1:-1, None], np.array([0.5, 3])
    ours = jax.jit(exponential_quantile)(p, rate)
    np.testing.assert_allclose(ours, -np.log1p(-p) / rate, rtol=1e-10)


def test_implicit_derivatives():
    def derivatives(function):
        first = jax.grad(lambda v: function(*v))
        return jax.jit(lambda v: jnp.vstack([first(v), jax.jacrev(first)(v)]))(np.array([0.3, 2]))

    closed = derivatives(lambda p, rate: -jnp.log1p(-p) / rate)
    np.testing.assert_allclose(derivatives(exponential_quantile), closed, rtol=1e-12)
