import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsk.special.student import log_gamma_ratio, student_cdf, student_logpdf, student_quantile

pytestmark = pytest.mark.usefixtures("x64")

DF = np.array([0.5, 1, 2.001, 4, 11.5, 300, 1e7, 1e12])


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(50):
        yield


def ratio(a):
    return mpmath.loggamma(a + 0.5) - mpmath.loggamma(a) - mpmath.log(a) / 2


def logpdf(x, df):
    return ratio(df / 2) - (mpmath.log(2 * mpmath.pi) + (df + 1) * mpmath.log1p(x * x / df)) / 2


def cdf(x, df):
    if df < 1000 and abs(x) > 0.1:
        tail = mpmath.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2
        return tail if x < 0 else 1 - tail
    with mpmath.extradps(250):
        series = mpmath.hyp2f1((df + 1) / 2, 1, 1.5, x * x / (df + x * x))
        return 0.5 + x * mpmath.exp(logpdf(x, df)) * series


def exact(function, *arguments, order=None):
    def one(*point):
        point = [mpmath.mpf(float(each)) for each in point]
        return float(mpmath.diff(function, point, order) if order else function(*point))

    return np.vectorize(one)(*arguments)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-14), (np.float32, 2e-6)])
def test_log_gamma_ratio_and_its_derivative(dtype, rtol):
    a = np.geomspace(1e-3, 1e9, 37).astype(dtype)
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(log_gamma_ratio)))(a)
    np.testing.assert_allclose(value, exact(ratio, a), rtol=rtol)
    np.testing.assert_allclose(slope, exact(ratio, a, order=(1,)), rtol=rtol)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_logpdf_and_its_derivative_in_df(dtype, rtol):
    x, df = (v.ravel().astype(dtype) for v in np.meshgrid([0, 0.3, -2, 40, 1e30], DF))
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(student_logpdf, 1)))(x, df)
    np.testing.assert_allclose(value, exact(logpdf, x, df), rtol=rtol)
    np.testing.assert_allclose(slope, exact(logpdf, x, df, order=(0, 1)), rtol=rtol)


def test_cdf_in_both_tails():
    x = np.array([-30, -6, -2.001, -1.99, -1.42, -1.16, -0.9, -0.67, 0, 0.4, 3])[:, None]
    theirs = exact(cdf, x, DF)
    np.testing.assert_allclose(student_cdf(x, DF), theirs, rtol=3e-13)
    single = student_cdf(x.astype("f"), DF.astype("f"))
    np.testing.assert_allclose(single, theirs, rtol=3e-5, atol=1e-37)
    np.testing.assert_allclose(student_cdf(-1e250, 1), 1e-250 / np.pi, rtol=1e-12)
    np.testing.assert_allclose(student_cdf(-3, np.inf), float(mpmath.ncdf(-3)), rtol=1e-14)
    np.testing.assert_array_equal(student_cdf([-np.inf, np.inf], 3), [0, 1])


def test_cdf_derivatives():
    points = np.array([[-25, 3], [-2.1, 40], [0, 4], [0.8, 0.7], [3, 6], [-3, 1e6]])
    first = jax.grad(lambda v: student_cdf(*v))
    both = jax.jacrev(lambda v: (first(v),) * 2, has_aux=True)
    curvature, slope = jax.jit(jax.vmap(both))(points)
    ours = *slope.T, *curvature.reshape(-1, 4).T
    for each, order in zip(ours, [(1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)], strict=True):
        np.testing.assert_allclose(each, exact(cdf, *points.T, order=order), rtol=1e-9, atol=1e-40)


def test_cdf_is_differentiated_twice_inside_a_scan():
    x = np.array([-3, 0.2])

    def total(df):
        return jax.lax.scan(lambda s, x: (s + student_cdf(x, df), None), 0.0, x)[0]

    theirs = exact(cdf, x, 4, order=(0, 2)).sum()
    assert jax.jit(jax.grad(jax.grad(total)))(4.0) == pytest.approx(theirs, rel=1e-10)


def test_quantile():
    p = np.array([1e-300, 1e-100, 1e-9, 0.1, 0.499, 0.5, 0.9, 1 - 1e-12])[:, None]
    x = np.asarray(student_quantile(p, DF))
    assert x[0, 0] == -np.inf  # about −1e599
    tail = np.where(np.isfinite(x), student_cdf(-np.abs(x), DF), 1e-300)
    np.testing.assert_allclose(tail / np.minimum(p, 1 - p), 1, rtol=1e-12)
    np.testing.assert_array_equal(np.sign(x[:, 3]), np.sign(p[:, 0] - 0.5))


@given(st.floats(-50, 50), st.floats(0.5, 1e9))
def test_cdf_is_symmetric(x, df):
    assert student_cdf(x, df) + student_cdf(-x, df) == pytest.approx(1, abs=1e-15)
