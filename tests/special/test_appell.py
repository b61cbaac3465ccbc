import jax
import mpmath
import numpy as np
import pytest
from helpers import central_difference, error, reference

from jaxsk._core.errors import InputError
from jaxsk.special.appell import appell_f4

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(("dtype", "allowed"), [(np.float64, 1e-13), (np.float32, 1e-4)])
def test_reference_table(dtype, allowed):
    table = reference("appell_f4")
    ours = appell_f4(*table.drop(columns="value").to_numpy(dtype).T)
    assert ours.dtype == dtype
    assert error(ours, table.value) < allowed


@pytest.mark.parametrize(("u", "v"), [(0.3, 0.69), (0.4, 0.59), (-0.2, 0.3), (-0.1, -0.15)])
def test_baileys_product_up_to_the_edge(u, v):
    a, b, c = 2.5, 1.75, 0.5
    d = a + b + 1 - c
    theirs = float(mpmath.hyp2f1(a, b, c, u) * mpmath.hyp2f1(a, b, d, v))
    assert error(appell_f4(a, b, c, d, u * (1 - v), v * (1 - u)), theirs) < 1e-10


def test_derivatives():
    first = jax.grad(lambda v: appell_f4(*v))
    both = jax.jit(jax.jacrev(lambda v: (first(v),) * 2, has_aux=True))
    for point in [[2.5, 2.5, 0.5, 2, 0.1, 0.2], [-1, 1.5, 2, 0.7, -0.2, 0.1], [1, 2, 3, 4, 0, 0]]:
        curvature, slope = both(np.array(point, float))
        assert error(slope, central_difference(lambda v: appell_f4(*v), point, 1e-6)) < 1e-8
        assert error(curvature, central_difference(lambda v: both(v)[1], point, 1e-6)) < 1e-8


@pytest.mark.parametrize(
    "point",
    [(1, 1, 1, 1, 0.3, 0.3), (1, 1, -2, 1, 0.1, 0.1), (30, 30, 1, 1, -0.2, -0.2)],
    ids=["outside", "pole", "cancellation"],
)
def test_refusals(point):
    with pytest.raises(InputError, match="appell_f4 needs"):
        appell_f4(*point)


def test_an_unconverged_sum_is_withheld():
    assert np.isnan(jax.jit(appell_f4)(2, 2, 1, 1, 0.25, 0.25 - 1e-9))
