import jax
import mpmath
import numpy as np
import pytest
from helpers import error, reference
from hypothesis import given
from hypothesis import strategies as st

from jaxsk._core.errors import InputError
from jaxsk.special.hypergeometric import hyp2f1

pytestmark = pytest.mark.usefixtures("x64")

X = np.array([0, 0.1, 0.5, 0.9, 0.999, 1 - 1e-9, 1 - 1e-16, -0.3, -1, -5, -1e8])


@pytest.mark.parametrize(("dtype", "allowed"), [(np.float64, 1e-13), (np.float32, 1e-4)])
def test_reference_table(dtype, allowed):
    table = reference("hyp2f1")
    if dtype == np.float32:
        table = table[table.x < 0.99]  # rounding x would move the rest by more than we allow
    ours = hyp2f1(*table[["a", "b", "c", "x"]].to_numpy(dtype).T)
    assert ours.dtype == dtype
    assert error(ours, table.value) < allowed


@pytest.mark.parametrize(
    "abc",
    [(0.5, 0.5, 1.0005), (0.5, 0.5, 15), (1, 1, 2), (-20, 30, 2), (11, -12, 11), (-2, 3, -4)],
)
def test_scalar_parameters(abc):
    with mpmath.workdps(40):
        theirs = [float(mpmath.hyp2f1(*abc, x)) for x in X]
    np.testing.assert_allclose(hyp2f1(*abc, X), theirs, rtol=1e-12)


def test_huge_c():
    x = np.linspace(-1, 1, len(X))
    theirs = 1 + x / 2e6 * (1 + 1.125 * x / 500_001)
    np.testing.assert_allclose(hyp2f1(0.5, 0.5, 5e5, x), theirs, rtol=1e-15)


def test_at_one():
    x = np.ones_like(X)
    np.testing.assert_allclose(hyp2f1(-0.5, -0.5, 0.5, x), np.pi / 2, rtol=1e-13)
    assert (hyp2f1(1, 1, 2, x) == np.inf).all()


def test_derivatives():
    points = [[0.5, 0.5, 2, 1 - 1e-6], [-2, 1.5, 0.7, 0.95], [0, 2, 3, -4], [1.2, 0.4, 3, 0]]
    first = jax.grad(lambda v: hyp2f1(*v))
    both = jax.jacrev(lambda v: (first(v),) * 2, has_aux=True)
    curvature, slope = jax.jit(jax.vmap(both))(np.array(points))
    unit = np.eye(4, dtype=int)

    @mpmath.workdps(60)
    def exact(order):
        return [float(mpmath.diff(mpmath.hyp2f1, p, order.tolist(), h=1e-14)) for p in points]

    for i in range(4):
        assert error(slope[:, i], exact(unit[i])) < 1e-11
        for j in range(i + 1):
            assert error([curvature[:, i, j], curvature[:, j, i]], exact(unit[i] + unit[j])) < 1e-10


@pytest.mark.parametrize(("c", "x"), [(2, 1.5), (-3, 0.5), (2, -np.inf)])
def test_refusals(c, x):
    with pytest.raises(InputError, match="hyp2f1 needs"):
        hyp2f1(0.5, 0.5, c, np.full_like(X, x))


@given(st.floats(0.1, 5), st.floats(0.1, 5), st.floats(0.1, 9))
def test_euler_transformation(a, b, c):
    theirs = (1 - X) ** (c - a - b) * hyp2f1(c - a, c - b, c, X)
    assert error(hyp2f1(a, b, c, X)[:5], theirs[:5]) < 1e-9
