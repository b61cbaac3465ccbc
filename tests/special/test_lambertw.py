import math

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsk._core.errors import InputError
from jaxsk.special.lambertw import lambertw, lambertw_nonnegative

pytestmark = pytest.mark.usefixtures("x64")


@mpmath.workdps(40)
def exact(x):
    return np.array([float(mpmath.lambertw(float(each)).real) for each in x])


@pytest.mark.parametrize(("dtype", "decades"), [(np.float64, 300), (np.float32, 30)])
def test_values_to_a_few_ulp(dtype, decades):
    eps = np.finfo(dtype).eps
    positive = np.r_[np.logspace(-decades, decades, 201), np.geomspace(1e-3, 1e4, 200)]
    branch = np.geomspace(eps, 0.36, 100) - 1 / math.e
    x = np.r_[positive, branch, np.linspace(-0.36, -1e-20, 100)].astype(dtype)
    assert lambertw(x).dtype == dtype
    np.testing.assert_allclose(lambertw(x), exact(x), rtol=4 * eps)
    np.testing.assert_allclose(lambertw_nonnegative(x[x > 0]), exact(x[x > 0]), rtol=4 * eps)


def test_ends_of_the_domain():
    np.testing.assert_array_equal(lambertw([-1 / math.e, 0, np.inf]), [-1, 0, np.inf])
    assert np.isnan(jax.jit(lambertw)(-0.4))
    with pytest.raises(InputError, match=r"x=-0\.4"):
        lambertw([1, -0.4])


@pytest.mark.parametrize("function", [lambertw, lambertw_nonnegative])
def test_derivatives(function):
    x = np.array([0, 1e-9, 0.7, 50, 1e100, -0.3 if function is lambertw else 3])
    w = exact(x)
    first, second = jax.grad(function), jax.grad(jax.grad(function))
    ours = jax.jit(jax.vmap(lambda x: (first(x), second(x))))(x)
    theirs = np.exp(-w) / (1 + w), -np.exp(-2 * w) * (2 + w) / (1 + w) ** 3
    np.testing.assert_allclose(ours, theirs, rtol=1e-12)


@given(st.floats(-0.9, 700))
def test_inverts_its_definition(w):
    assert lambertw(w * math.exp(w)) == pytest.approx(w, rel=1e-14, abs=1e-300)
