"""The tuned solver, the plain one and NumPy's dense algebra agree."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import jaxsk as sk
from jaxsk._core.errors import InputError
from jaxsk.conditioning.batched_cholesky import LaneSolver
from jaxsk.conditioning.conditioner import Conditioner
from jaxsk.conditioning.jitter import ABSENT
from jaxsk.conditioning.kernels import FieldKernel, LatentKernel
from jaxsk.conditioning.sets import LANES, packed_entries
from jaxsk.conditioning.solver import DenseSolver
from jaxsk.geometry import Space

PLATFORMS = pytest.mark.parametrize("platform", ["cpu", "gpu"])


@functools.partial(jax.jit, static_argnums=(0, 1))
def solved(kind, given, packed, diagonal, x):
    solver = kind(packed, diagonal, given)
    return solver.weights, solver.covariance, solver.least_pivot, solver.solve(x)


@pytest.mark.parametrize("kind", [LaneSolver, DenseSolver])
@pytest.mark.parametrize(("n", "targets"), [(1, 1), (9, 3), (21, 1)])
@given(seed=st.integers(0, 10**6))
def test_a_solver_against_numpy(kind, n, targets, seed):
    rng, (column, row) = np.random.default_rng(seed), packed_entries(n + targets)
    roots = rng.normal(size=(LANES, n + targets, 2 * (n + targets)))
    matrix, x = roots @ roots.mT, rng.normal(size=(LANES, n))
    K, c, T = matrix[:, :n, :n], matrix[:, :n, n:], matrix[:, n:, n:]
    with jax.enable_x64():
        found = solved(kind, n, matrix[:, row, column].T, np.einsum("lii->il", matrix), x.T)
    weights, pivots = np.linalg.solve(K, c), np.einsum("lii->li", np.linalg.cholesky(K)) ** 2
    least = np.minimum(found[2], 1), np.minimum(pivots.min(axis=1), 1)
    np.testing.assert_allclose(found[0].T, weights, atol=1e-11)
    np.testing.assert_allclose(found[1].T, T - c.mT @ weights, atol=1e-11)
    np.testing.assert_allclose(*least, rtol=1e-11)
    np.testing.assert_allclose(found[3].T, np.linalg.solve(K, x[..., None])[..., 0], atol=1e-11)


@PLATFORMS
@pytest.mark.parametrize("tabulated", [False, True])
def test_sets_of_points_with_an_absent_neighbor(platform, tabulated):
    """The table has no value at the edge of Askey's support, where the model is asked."""
    model = sk.Gaussian(sk.Askey(0.7, power=2), nugget=0.1)
    points, variances = np.random.default_rng(0).random((21, 10, 2)), np.ones((21, 10))
    variances[:, 0] = ABSENT
    conditioner = Conditioner(FieldKernel(model), Space(2), tabulated, platform)
    found = conditioner.condition(points, np.zeros(10, int), variances)
    for k, own in enumerate(points[:, 1:]):
        matrix = 0.9 * np.maximum(1 - cdist(own, own) / 0.7, 0) ** 2 + 0.1 * np.eye(9)
        weights = np.linalg.solve(matrix[:-1, :-1], matrix[-1, :-1])
        np.testing.assert_allclose(found.weights[k, 0], [0, *weights], atol=1e-11)
        np.testing.assert_allclose(found.covariance[k], 1 - weights @ matrix[-1, :-1], atol=1e-11)


@PLATFORMS
def test_only_a_singular_set_gets_jitter(platform):
    points = np.random.default_rng(0).random((2, 10, 2)) * [[[5.0]], [[1e-5]]]
    conditioner = Conditioner(LatentKernel(sk.SquaredExponential()), Space(2), platform=platform)
    points[0, -1] = points[0, 0]
    weights, covariance = conditioner.condition(points, np.zeros(10, int), np.ones((2, 10)))
    assert abs(covariance[0]) < 1e-14
    assert weights[1].sum() == pytest.approx(1)
    assert conditioner.condition(points, np.zeros(10, int), np.ones((2, 10)), True)[1].min() > 0


@PLATFORMS
def test_a_kernel_that_is_no_correlation_is_refused(platform):
    points = np.random.default_rng(0).random((3, 10, 2))
    conditioner = Conditioner(LatentKernel(sk.Askey(0.9, power=0.05)), Space(2), platform=platform)
    with pytest.raises(InputError, match="positive definite"):
        conditioner.condition(points, np.zeros(10, int), np.ones((3, 10)))


def test_hundreds_of_neighbors(capfd):
    x, y, z = np.random.default_rng(0).random((3, 301))
    model, data = sk.Gaussian(sk.Exponential(0.1), nugget=0.1), sk.Data(z, sk.Sites(x=x, y=y))
    many, every = (sk.predict(model, data, sk.grid(data, 4), neighbors=k) for k in (300, None))
    assert many.neighbors == 300
    np.testing.assert_allclose(many.mean, every.mean, atol=1e-3)
    assert "RET_CHECK" not in capfd.readouterr().err
