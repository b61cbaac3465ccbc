"""A range of its own along z."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jaxsk as sk

RNG = np.random.default_rng(0)
POINTS = np.c_[np.repeat(RNG.uniform(0, 1000, (40, 2)), 20, 0), np.tile(np.arange(20.0), 40)]
STRETCHED = POINTS * [1, 1, 100]
COVARIANCE = np.exp(-cdist(STRETCHED, STRETCHED) / 300)
VALUES = np.linalg.cholesky(COVARIANCE) @ RNG.normal(size=800)
LAYERS = sk.Gaussian(sk.Anisotropic(sk.Exponential(300.0), vertical_ratio=100.0))
HELD = "angle", "ratio", "nugget"


def data_at(points):
    return sk.Data(VALUES, sk.Sites(**dict(zip("xyz", points.T, strict=True))))


def test_the_correlation_is_that_of_the_stretched_lag(x64):
    x, y, z = np.c_[RNG.normal(size=(3, 20)), np.eye(3), np.zeros(3)]
    along, across = x * np.sin(0.5) + y * np.cos(0.5), x * np.cos(0.5) - y * np.sin(0.5)

    def correlation(vertical):
        inner = sk.Exponential(2.0)
        return sk.Anisotropic(inner, angle=np.degrees(0.5), ratio=3.0, vertical_ratio=vertical)

    expected = np.exp(-np.sqrt(along**2 + 9 * across**2 + 49 * z**2) / 2)
    assert_allclose(correlation(7.0)(sk.Lag(x=x, y=y, z=z)), expected, rtol=1e-12)
    assert_allclose(*(correlation(each)(sk.Lag(x=x, y=y, z=z)) for each in (1.0, None)))
    assert np.isfinite(jax.hessian(lambda v: correlation(v)(sk.Lag(x=x, y=y, z=z)).sum())(7.0))


@pytest.mark.parametrize("rule", [sk.Nearest(6), sk.Cutoff(250.0)])
def test_a_fixed_ratio_gives_the_fit_of_stretched_sites(rule):
    ours = sk.fit(LAYERS, data_at(POINTS), rule, [*HELD, "vertical_ratio"])
    theirs = sk.fit(sk.Gaussian(sk.Exponential(300.0)), data_at(STRETCHED), rule, "nugget")
    assert ours.n_pairs == theirs.n_pairs
    assert ours.loglik == pytest.approx(theirs.loglik, rel=1e-9)


def test_neighbours_are_the_nearest_in_the_stretched_space():
    targets = RNG.uniform(0, [1000, 1000, 20], (5, 3))
    sites = sk.Sites(**dict(zip("xyz", targets.T, strict=True)))
    found = sk.predict(LAYERS, data_at(POINTS), sites, neighbors=12).mean
    for mean, distance in zip(found, cdist(targets * [1, 1, 100], STRETCHED), strict=True):
        near = np.argsort(distance)[:12]
        weights = np.linalg.solve(COVARIANCE[np.ix_(near, near)], np.exp(-distance[near] / 300))
        assert mean == pytest.approx(weights @ VALUES[near], abs=1e-8)


def test_both_ranges_are_found_whatever_the_unit_of_depth(tmp_path):
    start = LAYERS.replace(lengthscale=1.0, vertical_ratio=1.0)
    metres, millimetres = (
        sk.fit(start, data_at(POINTS * [1, 1, k]), fixed=HELD) for k in (1, 1000)
    )
    assert 200 < metres.params["lengthscale"] < 450
    assert 70 < metres.params["vertical_ratio"] < 140
    ratio = 1000 * millimetres.params["vertical_ratio"]
    assert ratio == pytest.approx(metres.params["vertical_ratio"], rel=1e-4)
    sk.save(metres, tmp_path / "fit.jaxsk")
    assert sk.load(tmp_path / "fit.jaxsk").params == metres.params


def test_a_quarter_turn_keeps_the_vertical_range(x64):
    given = LAYERS.replace(ratio=0.5, angle=10.0).latent
    turned = given.canonical(jax.tree.map(lambda _: True, given), given)
    lag = sk.Lag(x=[100, 0, 50], y=[0, 100, 50], z=[0, 1, 2])
    assert (turned.ratio, turned.angle) == (2, 100)
    assert_allclose(turned(lag), given(lag))


def test_a_plane_has_no_vertical_range():
    with pytest.raises(sk.InputError, match="give the sites z="):
        sk.fit(LAYERS, sk.Data(VALUES, sk.Sites(x=POINTS[:, 0], y=POINTS[:, 2])))
