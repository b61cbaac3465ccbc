"""A draw is linear in its noise, so the covariance that a method implies is known exactly."""

import numpy as np
import pandas as pd
import pytest
from helpers import data_file
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from jaxsk import Correlation, Exponential, InputError, InputWarning, Matern, Sites, models
from jaxsk.conditioning.kernels import LatentKernel, latent_kernel
from jaxsk.geometry.ordering import coarse_to_fine, earlier_neighbors
from jaxsk.geometry.regular_grid import find_grid
from jaxsk.simulation.methods import make_sampler

pytestmark = pytest.mark.usefixtures("x64")
TWO = models.MultivariateGaussian(Exponential([0.1, 0.16]), cross=-0.6).for_variables(2)


def build(kernel, sites, method, neighbors=30):
    return make_sampler(kernel, sites.points, sites.space, method, neighbors)


def implied(kernel, sites, method, neighbors=30):
    sampler = build(kernel, sites, method, neighbors)
    assert sampler.method == method
    factor = sampler(np.eye(sampler.size)).reshape(sampler.size, -1)
    return factor.T @ factor


def planar(points):
    return Sites(**dict(zip("xyz", np.transpose(points), strict=False)))


def scattered(n, dim=2):
    return planar(np.random.default_rng(0).random((n, dim)))


def lattice(*shape, steps=(0.1, 0.07, 0.13)):
    return np.indices(shape).reshape(len(shape), -1).T * steps[: len(shape)]


def distances(sites):
    return cdist(sites.points, sites.points)


def matern(x, s):
    safe = np.maximum(x, 1e-12)
    return np.where(x > 0, 2 ** (1 - s) / gamma(s) * safe**s * kv(s, safe), 1.0)


def two_variables(h):
    cross = -0.6 * np.exp(-h / 0.13)
    blocks = np.array([[np.exp(-h / 0.1), cross], [cross, np.exp(-h / 0.16)]])
    return blocks.transpose(2, 0, 3, 1).reshape(2 * len(h), -1)


@pytest.mark.parametrize("smoothness", [0.3, 2.5, 12.3])
def test_cholesky_is_exact_on_singular_matrices(smoothness):
    points = scattered(300).points
    sites = planar(np.concatenate([points, points[:20] + 1e-9]))
    found = implied(LatentKernel(Matern(0.5, smoothness)), sites, "cholesky")
    assert np.abs(found - matern(distances(sites) / 0.5, smoothness)).max() < 1e-12


@pytest.mark.parametrize("shape", [(40,), (9, 6), (1, 7), (4, 3, 3)])
def test_circulant_is_exact_in_any_order_and_with_holes(shape):
    points = np.random.default_rng(0).permutation(lattice(*shape))[2:]
    sites = planar(points + 30.0)
    found = implied(LatentKernel(Exponential(0.07)), sites, "circulant")
    assert np.abs(found - np.exp(-distances(sites) / 0.07)).max() < 1e-11


def test_circulant_pads_until_it_is_exact():
    sites, kernel = planar(lattice(5, 5)), LatentKernel(Matern(0.1, 2.5))
    assert build(kernel, sites, "circulant").size > 8 * 8
    found = implied(kernel, sites, "circulant")
    assert np.abs(found - matern(distances(sites) / 0.1, 2.5)).max() < 1e-11


def test_circulant_gives_way_where_padding_cannot_help(monkeypatch):
    monkeypatch.setattr("jaxsk.simulation.methods.machine_memory", lambda: 2**22)
    with pytest.warns(InputWarning, match="used method='cholesky'"):
        sampler = build(LatentKernel(Exponential(100.0)), planar(lattice(6, 6)), "circulant")
    assert sampler.method == "cholesky"


@pytest.mark.parametrize("method", ["cholesky", "circulant", "sequential"])
def test_several_variables_with_unequal_lengthscales(method):
    sites = planar(lattice(6, 5))  # every site has all earlier ones as neighbours
    found = implied(latent_kernel(TWO), sites, method)
    assert np.abs(found - two_variables(distances(sites))).max() < 1e-11


def test_sequential_is_exact_for_a_markov_field():
    sites = scattered(400, dim=1)
    found = implied(LatentKernel(Exponential(0.2)), sites, "sequential")
    assert np.abs(found - np.exp(-distances(sites) / 0.2)).max() < 1e-9


@pytest.mark.parametrize("smoothness", [0.3, 2.5, 12.3])
@pytest.mark.parametrize("reach", [0.1, 1.0])
def test_sequential_is_close_at_every_distance(smoothness, reach):
    points = scattered(700).points
    sites = planar(np.concatenate([points, points[:50] + 1e-9]))
    lengthscale = reach / (3.5 * smoothness**0.5)
    found = implied(LatentKernel(Matern(lengthscale, smoothness)), sites, "sequential")
    error = found - matern(distances(sites) / lengthscale, smoothness)
    assert np.abs(error).max() < 0.07
    assert np.sqrt(np.mean(error**2)) < 0.007


def test_sequential_on_the_sphere_improves_with_neighbors():
    u, v = scattered(500).points.T
    sites = Sites(lon=360 * u, lat=np.degrees(np.arcsin(2 * v - 1)), radius=1.0)
    true = np.exp(-np.arccos(np.clip(sites.points @ sites.points.T, -1, 1)) / 0.5)
    few, many = (implied(LatentKernel(Exponential(0.5)), sites, "sequential", m) for m in (8, 30))
    assert np.abs(many - true).max() < min(0.03, np.abs(few - true).max() / 2)


def test_the_method_follows_the_sites():
    grid, short = lattice(70, 60), LatentKernel(Exponential(0.1))
    assert build(short, planar(grid[:100]), "auto").method == "cholesky"
    assert build(short, planar(grid), "auto").method == "circulant"
    assert build(LatentKernel(Exponential(1e3)), planar(grid), "auto").method == "sequential"
    assert build(short, scattered(4200), "auto").method == "sequential"
    assert build(short, Sites(lon=grid[:, 0], lat=grid[:, 1]), "auto").method == "sequential"


@pytest.mark.parametrize("method", ["cholesky", "sequential"])
def test_a_function_that_is_no_correlation_is_refused(method):
    class Step(Correlation):
        def __call__(self, h):
            return 1.0 * (self.scaled(h) < 1)

    with pytest.raises(InputError, match="positive definite"):
        build(LatentKernel(Step(0.3)), scattered(60), method)


def test_named_methods_that_cannot_work_are_refused():
    kernel, sites = LatentKernel(Exponential()), scattered(500_000)
    with pytest.raises(InputError, match="use method='auto'"):
        build(kernel, sites, "cholesky")
    with pytest.raises(InputError, match="fewer neighbors"):
        build(kernel, sites, "sequential", 100_000)
    with pytest.raises(InputError, match="regular grid"):
        build(kernel, sites[:50], "circulant")


def test_the_satellite_grid_is_found():
    points = pd.read_csv(data_file("modis_lst_heaton.csv.gz"))[["lon", "lat"]].to_numpy()
    assert find_grid(points).shape == (500, 300)


@given(st.floats(1e-3, 1e3), st.floats(-1e4, 1e4), st.integers(0, 99))
def test_a_rounded_grid_with_holes_is_found(step, origin, seed):
    rng = np.random.default_rng(seed)
    nodes = rng.permutation(np.append([0, 1, 2], 3 + rng.choice(300, 100, replace=False)))
    grid = find_grid(np.round(origin + step * nodes, 6)[:, None])
    np.testing.assert_array_equal(grid.nodes[0], nodes)
    assert grid.steps[0] == pytest.approx(step, rel=1e-4)


def test_uneven_steps_make_no_grid():
    assert find_grid(lattice(20, 20) ** 1.02) is None
    assert find_grid(np.array([[0.0], [1.0], [2.0], [1e36]])) is None


def test_values_that_differ_by_rounding_share_a_node():
    assert find_grid(np.array([[0.0], [1e-17], [0.1], [0.3], [0.1 + 0.2]])).shape == (4,)


@given(st.integers(1, 200), st.integers(1, 3), st.integers(1, 12), st.sampled_from([1, 40]))
def test_order_and_neighbors_against_brute_force(n, dim, count, crowding):
    points = np.random.default_rng(n).random((n, dim)) ** crowding
    order = coarse_to_fine(points)
    assert sorted(order) == list(range(n))
    h = cdist(points[order], points[order])
    for row, found in enumerate(earlier_neighbors(points[order], count)):
        assert found.max() < row
        np.testing.assert_allclose(h[row, found[found >= 0]], np.sort(h[row, :row])[:count])


def test_the_first_points_span_the_domain():
    points = np.concatenate([scattered(500).points, 0.01 * scattered(5000).points])
    assert cdist(points, points[coarse_to_fine(points)[:64]]).min(axis=1).max() < 0.16
