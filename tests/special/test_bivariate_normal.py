import jax
import mpmath
import numpy as np
import pytest
from helpers import central_difference, error, reference
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import jaxsk as sk
from jaxsk.special import bvn_cdf, elementary, log_bvn_cdf
from jaxsk.special.normal import normal_logcdf

pytestmark = pytest.mark.usefixtures("x64")


def test_reference_table():
    table = reference("log_bvn_cdf")
    assert error(log_bvn_cdf(table.a.values, table.b.values, table.r.values), table.log_cdf) < 1e-10


@pytest.mark.parametrize(
    ("a", "b", "r"), [(-0.002, -0.06, -0.9998), (0.05, -0.0499, -1 + 1e-8), (-60, -45, -0.9)]
)
def test_thin_and_far_wedges_against_mpmath(a, b, r):
    """The density integrated upward from r = −1, where these have chance Φ(a) − Φ(−b) or 0."""
    with mpmath.workdps(30):
        a, b, r = map(mpmath.mpf, (a, b, r))
        top = (a * a - 2 * r * a * b + b * b) / (2 * (1 - r * r))

        def density(angle):
            form = (a + b) ** 2 / mpmath.sin(angle) ** 2 - 2 * a * b / (1 + mpmath.cos(angle))
            return mpmath.exp(top - form / 2) / (2 * mpmath.pi)

        end = mpmath.acos(-r)
        rise = mpmath.quad(
            density, [0, *(end * (1 - mpmath.mpf(4) ** -k) for k in range(1, 9)), end]
        )
        exact = mpmath.log(rise * mpmath.exp(-top) + max(0, mpmath.ncdf(a) - mpmath.ncdf(-b)))
    assert error(log_bvn_cdf(float(a), float(b), float(r)), float(exact)) < 1e-10


@given(st.floats(-30, 30), st.floats(-30, 30), st.floats(-1, 1))
def test_two_quadrants_make_a_half_plane(a, b, r):
    both = np.logaddexp(log_bvn_cdf(a, b, r), log_bvn_cdf(a, -b, -r))
    assert error(both, special.log_ndtr(a)) < 1e-10


def test_edges_of_the_domain():
    a, b, r = np.transpose([(0, 0, 0.5), (np.inf, 1, 0.3), (-np.inf, 0, 0), (1, 2, 1), (-1, 2, -1)])
    exact = 1 / 3, special.ndtr(1), 0, special.ndtr(1), special.ndtr(2) - special.ndtr(1)
    np.testing.assert_allclose(bvn_cdf(a, b, r), exact, rtol=1e-12)
    with pytest.raises(sk.InputError, match="correlation"):
        bvn_cdf(0, 0, 1.1)


@pytest.mark.parametrize("second", [jax.jacfwd, jax.jacrev])
def test_derivatives(second):
    value = jax.jit(lambda v: log_bvn_cdf(*v))
    gradient, hessian = jax.jit(jax.grad(value)), jax.jit(second(jax.jacfwd(value)))
    for point in np.array([(0, 0, 0), (0, 1, 0.5), (-3, 1, -0.5), (-20, -18, 0.9), (2, 3, -0.99)]):
        assert error(gradient(point), central_difference(value, point, 1e-6)) < 1e-6
        assert error(hessian(point), central_difference(gradient, point, 1e-6)) < 1e-6


def test_elementary_functions_keep_their_digits():
    x = np.exp(np.random.default_rng(0).uniform(-700, 700, 10_000))
    near = np.random.default_rng(1).uniform(-1, 3, 10_000)
    for ours, theirs, points in [
        (elementary.log, np.log, np.r_[x, near + 1]),
        (elementary.log1p, np.log1p, np.r_[x, near]),
        (elementary.one_minus_exp, lambda x: -np.expm1(-x), np.r_[x, near]),
        (normal_logcdf, special.log_ndtr, np.r_[-x[x < 1e100], 2 * near]),
    ]:
        np.testing.assert_allclose(jax.jit(ours)(points), theirs(points), rtol=5e-14)
    edges = elementary.log(np.array([0, -1, np.inf, np.nan]))
    np.testing.assert_equal(np.asarray(edges), [-np.inf, np.nan, np.inf, np.nan])
