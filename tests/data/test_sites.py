import gc
import weakref

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest

from jaxsk._core.errors import InputError
from jaxsk.data import Sites
from jaxsk.geometry import Space


def haversine(lon, lat):
    with mpmath.workdps(40):
        (a, b), (p, q) = ([mpmath.radians(v) for v in each] for each in (lon, lat))
        across = mpmath.cos(p) * mpmath.cos(q) * mpmath.sin((a - b) / 2) ** 2
        return float(2 * 6371 * mpmath.asin(mpmath.sqrt(mpmath.sin((p - q) / 2) ** 2 + across)))


def test_great_circle_distance_of_near_and_nearly_opposite_points():
    rng = np.random.default_rng(0)
    for lon, lat in zip(rng.uniform(-180, 180, 30), rng.uniform(-89, 89, 30), strict=True):
        east, north = 9e-6 / np.cos(np.radians(lat)), 9e-6  # a metre
        for other in [(lon + east, lat), (lon, lat + north), (lon + 180, north - lat), (3.0, 4.0)]:
            lons, lats = zip((lon, lat), other, strict=True)
            ours = Sites(lon=lons, lat=lats).distance(0, 1)
            assert ours == pytest.approx(haversine(lons, lats), rel=2e-7)


def test_every_spelling_of_a_place_is_one_point():
    west = np.round(np.random.default_rng(0).uniform(-180, 0, 2000), 4)
    for east in (west + 360, np.round(west + 360, 4)):
        assert np.array_equal(Sites(lon=west, lat=3).points, Sites(lon=east, lat=3).points)
    sites = Sites(lon=[0, 360, 180, -180, 17, -133], lat=[5, 5, 5, 5, -90, -90])
    assert np.array_equal(sites.points[::2], sites.points[1::2])
    assert Sites(lon=[179.5, -179.5], lat=0, radius=1).distance(0, 1) == pytest.approx(np.pi / 180)


def test_spaces_and_units():
    chordal = Sites(lon=[0, 180], lat=0, metric="chordal")
    assert (chordal.space, chordal.unit, chordal.distance(0, 1)) == (Space(3), "km", 12742)
    assert Sites(lon=0, lat=0, radius=1).unit == "radians"
    assert Sites(x=[0, 1], y=[0, 2], z=[0, 2]).distance(0, 1) == 3
    assert Sites(x=[1, 2]).space == Space(1)


def test_one_site_no_site_and_subsets():
    assert len(Sites(x=1, y=2, covariates={"h": 3})) == 1
    assert Sites(lon=[], lat=[], covariates={"h": []}).covariates.shape == (0, 1)
    sites = Sites(lon=[10, 20, 350], lat=[1, 2, 3], covariates={"h": [[1, 2, 3], [4, 5, 6]]})
    for index, lon in [(-1, [350]), ([2, 0], [350, 10]), (slice(1), [10]), ([], [])]:
        assert sites[index].coordinates["lon"].tolist() == lon
    assert sites[np.array([False, True, False])].covariates.tolist() == [[[2]], [[5]]]
    assert sites.to_frame().iloc[4].to_dict() == {"replicate": 1, "lon": 20, "lat": 2, "h": 5}


def test_covariates_as_dict_frame_or_array():
    columns = {"b": [1, 2, 3], "a": [4, 5, 7]}
    for given in (columns, pd.DataFrame(columns, index=[2, 0, 1]), [[1, 4], [2, 5], [3, 7]]):
        assert Sites(x=[0, 1, 2], covariates=given).covariates.tolist() == [[1, 4], [2, 5], [3, 7]]
    assert Sites(x=[0, 1, 2], covariates=columns).covariate_names == ("b", "a")
    assert Sites(x=[0, 1, 2]).covariates.shape == (3, 0)


def test_incomplete_rows_are_kept_and_marked():
    frame = {"e": [0, None, 2, 3], "h": [1, 2, -9999, 4]}
    sites = Sites.from_frame(frame, x="e", covariates="h", na_values=-9999)
    assert sites.complete.tolist() == [True, False, False, True]


def test_sites_pass_through_jit_and_keep_their_order_of_axes():
    sites = jax.jit(lambda s: s)(Sites(lon=[0, 90], lat=[0, 0], radius=2))
    assert list(sites.coordinates) == ["lon", "lat"]
    assert jax.jit(lambda s: s.distance(0, 1))(sites) == pytest.approx(np.pi)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Give both lon= and lat="),
        ({"lon": [1]}, "not lon alone"),
        ({"x": [1], "lat": [1]}, "not x with lat"),
        ({"lon": [-30, -31], "lat": [80, 145]}, "145 in row 1.*swapped.*projected"),
        ({"lon": [5e5], "lat": [10]}, "projected"),
        ({"x": [1, 2], "y": [1, 2, 3]}, "x has 2 and y has 3"),
        ({"x": [[1, 2], [3, 4]]}, "ravel"),
        ({"x": [1, np.inf]}, "'inf' in row 1"),
        ({"x": [1j]}, "real numbers"),
        ({"x": [1], "metric": "chordal"}, "belong to the sphere"),
        ({"lon": 0, "lat": 0, "metric": "cordal"}, "Did you mean 'chordal'"),
        ({"lon": 0, "lat": 0, "radius": 0}, "radius"),
        ({"x": [1, 2], "covariates": {"h": [1, 2, 3]}}, "'h' has shape"),
        ({"x": [1, 2, 3], "covariates": np.ones((2, 3))}, "covariates has shape"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        Sites(**arguments)


def test_a_subset_is_freed():
    """A large map is predicted from many subsets, which must not pile up."""
    subset = weakref.ref(Sites(x=[0, 1, 2])[[0, 1]].points)
    gc.collect()
    assert subset() is None
