import gstools
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import jaxsk as sk
from jaxsk.diagnostics import variogram

RNG = np.random.default_rng(0)
X, Y, Z = RNG.random((3, 400))
VALUES = np.sin(5 * X) + RNG.standard_t(4, (3, 400))
VALUES[RNG.random(VALUES.shape) < 0.2] = np.nan
PLANE = sk.Data(VALUES, sk.Sites(x=X, y=Y))
EDGES = np.linspace(0, 0.6, 9)


def assert_like_gstools(frame, positions, edges, **options):
    _, gamma, count = gstools.vario_estimate(
        positions, VALUES, edges.copy(), return_counts=True, **options
    )
    np.testing.assert_array_equal(frame["count"], count)
    np.testing.assert_allclose(frame["semivariance"], gamma, rtol=1e-11)


@pytest.mark.parametrize(("ours", "theirs"), [("classical", "matheron"), ("robust", "cressie")])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_replicates_with_gaps_match_gstools(ours, theirs, dim):
    axes = dict(zip("xyz"[:dim], (X, Y, Z), strict=False))
    frame = variogram(sk.Data(VALUES, sk.Sites(**axes)), 8, 0.6, estimator=ours)
    assert_like_gstools(frame, list(axes.values()), EDGES, estimator=theirs)


def test_the_sphere_matches_gstools():
    lon, lat, edges = 360 * X, 180 * Y - 90, np.linspace(0, 21_000, 9)
    frame = variogram(sk.Data(VALUES, sk.Sites(lon=lon, lat=lat)), edges)
    assert_like_gstools(frame, (lat, lon), edges / 6371, latlon=True)


@pytest.mark.parametrize("direction", [30, 210, [1, np.sqrt(3)]])
def test_a_direction_matches_gstools(direction):
    frame = variogram(PLANE, EDGES, direction=direction, tolerance=15)
    assert_like_gstools(frame, (X, Y), EDGES, angles=np.radians(60), angles_tol=np.radians(15))


def test_a_small_patch_of_the_sphere_has_the_directions_of_the_plane():
    size = 1e-6  # at 60° north, a degree of longitude is half as long
    patch = sk.Sites(lon=180 + size * (2 * X - 1), lat=60 + size * Y, radius=np.degrees(1) / size)
    ours, flat = (variogram(d, EDGES, direction=50) for d in (sk.Data(VALUES, patch), PLANE))
    np.testing.assert_allclose(ours["count"], flat["count"], atol=3)


def test_a_cross_variogram_follows_its_definition():
    u, v = VALUES[0], 100 * (VALUES[0] + VALUES[1])
    data = sk.Data(np.column_stack([u, v]), PLANE.sites, ["u", "v"])
    i, j = np.triu_indices(400, 1)
    h, products = pdist(np.column_stack([X, Y])), (u[i] - u[j]) * (v[i] - v[j]) / 2
    inside = [(h >= a) & (h < a + 0.075) & ~np.isnan(products) for a in EDGES[:-1]]
    frame = variogram(data, EDGES, components=("v", 0))
    np.testing.assert_allclose(frame["semivariance"], [products[k].mean() for k in inside])
    np.testing.assert_allclose(frame["distance"], [h[k].mean() for k in inside])


def test_the_robust_cross_variogram_is_right_for_gaussian_data():
    values = RNG.multivariate_normal([0, 0], [[1, -60], [-60, 1e4]], (100, 100))
    data = sk.Data(values, PLANE.sites[:100], ["u", "v"])
    frame = variogram(data, 1, components=(0, 1), estimator="robust")
    assert frame["semivariance"][0] == pytest.approx(-60, abs=5)  # four standard errors


@given(st.floats(1e-3, 1e3), st.sampled_from([0, 5e6]))
def test_pairs_on_an_edge_fall_in_one_bin_in_any_units(step, origin):
    data = sk.Data(np.arange(30.0), sk.Sites(x=origin * step + step * np.arange(30)))
    frame = variogram(data, 4, 4 * step)
    assert frame["count"].tolist() == [0, 29, 28, 27 + 26]
    assert frame["empty"].tolist() == [True, False, False, False]
    assert frame["semivariance"][1:3].tolist() == [0.5, 2.0]


def test_many_rows_at_one_place_are_all_paired():
    data = sk.Data(RNG.normal(size=600), sk.Sites(x=np.repeat([0, 1], 300)))
    assert variogram(data, 2, 1.0)["count"].tolist() == [300 * 299, 300 * 300]


def test_too_many_pairs_give_a_stated_subsample():
    data = sk.Data(RNG.normal(size=50_000), sk.Sites(x=RNG.random(50_000), y=RNG.random(50_000)))
    with pytest.warns(sk.InputWarning, match="of the 50,000 sites"):
        frame = variogram(data, 3, max_pairs=1e6)
    assert frame["count"].sum() == pytest.approx(1e6, rel=0.1)
    assert frame.attrs["sites_used"] < frame.attrs["sites"]
    np.testing.assert_allclose(frame["semivariance"], 1, atol=0.15)
    assert variogram(data, 3, 0.005, max_pairs=1e6).attrs["sites_used"] == 50_000


def test_bins_without_any_pair_warn():
    with pytest.warns(sk.InputWarning, match="larger max_distance"):
        assert variogram(PLANE, 2, 1e-9)["empty"].all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "robsut"}, "Did you mean 'robust'"),
        ({"bins": 0}, "at least 1"),
        ({"bins": [0, 2, 1]}, "rising"),
        ({"bins": [0, 1], "max_distance": 1}, "one of them"),
        ({"max_distance": -1}, "positive"),
        ({"direction": [0, 0]}, "vector"),
        ({"direction": np.nan}, "vector"),
        ({"direction": 0, "tolerance": 100}, "0 to 90"),
        ({"components": (0, 1)}, "no variable 1"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(sk.InputError, match=message):
        variogram(PLANE, **options)
