"""Coordinate systems, and the many ways to write one place or one time."""

import sys

import geopandas
import landscape
import numpy as np
import pandas as pd
import pytest
import xarray
from landscape import LAEA, MODEL, UTM, project, stations
from numpy.testing import assert_allclose, assert_array_equal

import jaxsk as sk

pytestmark = pytest.mark.filterwarnings("error::jaxsk.InputWarning")
X, Y = stations()
PLAIN = MODEL.replace(beta=None)


def points(crs, x=X, y=Y, **columns):
    geometry = geopandas.points_from_xy(x, y, crs=UTM).to_crs(crs)
    return geopandas.GeoDataFrame({"v": np.sin(x / 500), **columns}, geometry=geometry)


@pytest.mark.parametrize(
    "crs, unit",
    [(UTM, "metres"), ("+proj=utm +zone=33 +units=us-ft", "US survey feet"), (4326, "km")],
)
def test_the_crs_and_its_unit_last_through_a_fit_and_its_file(crs, unit, tmp_path):
    data = sk.Data.from_geodataframe(points(crs), value="v")
    sk.save(sk.fit(sk.Gaussian(sk.Exponential()), data, fixed="nugget"), tmp_path / "fit.jaxsk")
    result = sk.load(tmp_path / "fit.jaxsk")
    assert unit in str(result.summary())
    assert result.predict(sk.grid(result.data, 2)).sites.crs == points(crs).crs


@pytest.mark.parametrize("ours", [UTM, 4326])
@pytest.mark.parametrize("theirs", [LAEA, 4326, 3857])
def test_targets_are_reprojected_with_their_trends(ours, theirs):
    def frame(crs, rows):
        table = points(crs).iloc[rows]
        return table.assign(east=table.geometry.x)

    data = sk.Data.from_frame(frame(ours, slice(30)), value="v", covariates="east")
    model = MODEL.replace(
        lengthscale=data.sites.distance(0, 1), beta=1 / np.ptp(data.sites.covariates)
    )
    model = model.replace(loc=-model.beta * data.sites.covariates.mean())
    same, other = (
        sk.Sites.from_frame(frame(c, slice(30, 40)), covariates="east") for c in (ours, theirs)
    )
    found = sk.predict(model, data, other)
    assert_allclose(found.mean, sk.predict(model, data, same).mean, atol=1e-5)
    assert found.sites.crs == theirs


def test_plain_longitudes_meet_a_projection_only_if_it_is_known():
    data, (lon, lat) = landscape.data(), project(X + 9, Y, UTM, 4326)
    expected = sk.predict(PLAIN, data, sk.Sites(x=X + 9, y=Y)).mean
    assert_allclose(sk.predict(PLAIN, data, sk.Sites(lon=lon, lat=lat)).mean, expected)
    with pytest.raises(sk.InputError, match="or the data their crs="):
        sk.predict(PLAIN, sk.Data(data.values, sk.Sites(x=X, y=Y)), sk.Sites(lon=lon, lat=lat))
    with pytest.raises(sk.InputError, match="or the targets their crs="):
        sk.predict(PLAIN, data.to_crs(4326), sk.Sites(x=X, y=Y))


@pytest.mark.parametrize(
    "x, y", [(X / 1000, Y / 1000), (X / 0.3048, Y / 0.3048), (Y, X), (X + 4e5, Y)]
)
def test_targets_far_from_the_data_are_warned_of(x, y):
    with pytest.warns(sk.InputWarning, match="far outside the data"):
        sk.predict(PLAIN, landscape.data(), sk.Sites(x=x, y=y))


def test_a_projection_that_distorts_is_warned_of():
    x, y = project([10, 10.1, 10.2], [60, 60, 60], 4326, 3857)
    with pytest.warns(sk.InputWarning, match=r"Pseudo-Mercator distorts.*2\.00 times"):
        sk.Data([1, 2, 3], sk.Sites(x=x, y=y, crs=3857))
    with pytest.warns(sk.InputWarning, match="look like degrees"):
        sk.Data([1, 2], sk.Sites(x=[10, 11], y=[60, 61], crs=UTM))
    sk.Data([1, 2, 3], sk.Sites(x=x, y=1e5, crs=3857))
    sk.Data([1, 2], sk.Sites(lon=[-124, -67], lat=[48, 25])).to_crs(5070)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: sk.Sites(x=0, y=0, crs="UTM please"), "not a coordinate system"),
        (lambda: sk.Sites(lon=0, lat=0, crs=UTM), "to_crs"),
        (lambda: sk.Sites(x=X, y=Y, crs=4326), "projected"),
        (lambda: sk.Sites(x=0, y=0, z=0, crs=4326), "no z"),
        (lambda: sk.Sites(x=0, y=0).to_crs(4326), "their own crs="),
        (lambda: sk.Sites.from_frame(points(UTM), crs=LAEA), "crs= says"),
        (lambda: sk.Sites(lon=180, lat=0).to_crs("+proj=ortho"), "cannot be placed"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(sk.InputError, match=message):
        build()


def test_depths_come_from_a_column_or_from_the_points():
    frame = geopandas.GeoDataFrame(
        {"d": [1, 2]}, geometry=geopandas.points_from_xy(X[[0, 0]], Y[[0, 0]], [3, 4], crs=UTM)
    )
    assert sk.Sites.from_frame(frame, z="d").points[:, 2].tolist() == [1, 2]
    assert sk.Sites.from_frame(frame, z="geometry").points.tolist() == [
        [X[0], Y[0], z] for z in (3, 4)
    ]
    with pytest.warns(sk.InputWarning, match="z='geometry'"):
        sk.Sites.from_frame(frame)


def test_a_library_that_is_absent_is_named_in_one_line(monkeypatch):
    raster = landscape.dem("EPSG:4326")
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.raises(sk.InputError, match=r'^This needs pyproj.*pip install "jaxsk\[gis\]"$'):
        sk.Sites(x=0, y=0, crs=UTM)
    data = sk.Data.from_xarray(raster[:3, :3])
    assert sk.predict(PLAIN, data, sk.grid(data, 2)).to_xarray()["mean"].dims == ("lat", "lon")


def test_a_longitude_is_one_covariate_in_any_spelling():
    lon, lat = np.array([172.0, 178, 181, 187]), np.array([0.0, 3, 1, 2])
    model, means = MODEL.replace(beta=[0.5]), []
    for ours in (lon, lon - 360 * (lon > 180)):
        table = {"lon": ours, "lat": lat, "v": lon / 2 + 25}
        data = sk.Data.from_frame(table, value="v", lon="lon", lat="lat", covariates="lon")
        for at in (184.0, -176.0):
            means.append(
                sk.predict(model, data, sk.Sites(lon=at, lat=1, covariates={"lon": at})).mean
            )
    assert_allclose(means, 117)
    with pytest.warns(sk.InputWarning, match="jumps by 360"):
        sk.Data(lon, sk.Sites(lon=ours, lat=lat, covariates={"lon": ours}))


@pytest.mark.parametrize(
    "rows, axis",
    [
        ([[170, 175, -180, -175]] * 2, [170, 175, 180, 185]),
        ([[350, 355, 0, 5], [-10, -5, 360, 5]], [-10, -5, 0, 5]),
        ([[0.1, 0.2, 0.3, 0.4], [0.1, 0.2, 0.1 + 0.2, 0.4]], [0.1, 0.2, 0.3, 0.4]),
        ([[-180, -60, 60, 180]] * 2, [-180, -60, 60, 180]),
    ],
)
def test_the_axis_of_a_map_is_even_in_any_spelling(rows, axis):
    targets = sk.Sites(lon=np.ravel(rows), lat=np.repeat([0, 1], 4))
    found = sk.predict(
        PLAIN,
        sk.Data(
            np.arange(8),
            targets[::-1] if axis[0] != -180 else sk.Sites(lon=np.arange(8) * 45, lat=5),
        ),
        targets,
    )
    assert_allclose(found.to_xarray()["lon"], axis)
    assert_array_equal(found.to_xarray()["mean"].values.ravel(), found.mean)


@pytest.mark.parametrize(
    "names",
    [
        {"lon": "latitude", "lat": "longitude"},
        {"lon": "decimalLatitude", "lat": "decimalLongitude"},
        {"lon": "POINT_Y", "lat": "POINT_X"},
        {"x": "Northing (m)", "y": "Easting (m)"},
        {"x": "lat_dd", "y": "b"},
    ],
)
def test_names_that_say_they_are_swapped_are_warned_of(names):
    table = pd.DataFrame(np.eye(2), columns=list(names.values()))
    with pytest.warns(sk.InputWarning, match="swapped"):
        sk.Sites.from_frame(table, **names)
    with pytest.warns(sk.InputWarning, match="swapped"):
        sk.Sites(**{axis: table[name] for axis, name in names.items()})
    sk.Sites.from_frame(table, **dict(zip(names, reversed(names.values()), strict=True)))


@pytest.mark.parametrize(
    "text",
    [
        "2023-06-01 12:00 UTC+02:00",
        "2023-06-01T12:00:00GMT+2",
        "2023-06-01 04:30 (UTC−05:30)",
        "Thu Jun 01 2023 12:00:00 GMT+0200 (Central European Summer Time)",
        "2023-06-01 10:00 UTC",
    ],
)
def test_an_offset_is_ahead_of_utc(text):
    assert sk.Sites(x=[0], time=[text]).time[0] == np.datetime64("2023-06-01T10:00")


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "standard"])
def test_a_calendar_is_read_where_it_agrees_with_ours_and_else_refused(calendar):
    def steps(start):
        days = xarray.date_range(start, periods=9, calendar=calendar, use_cftime=True)
        return np.diff(sk.Sites(x=0, time=days).points[:, -1])

    assert_array_equal(steps("2000-04-02"), 1)
    if calendar != "standard":
        with pytest.raises(sk.InputError, match=f"calendar '{calendar}'"):
            steps("2000-02-25")


ROUNDINGS = [
    np.float32,
    lambda x: x.round(6),
    lambda x: np.nextafter(x, 0),
    lambda x: x * (1 + 3e-13),
]


@pytest.mark.parametrize("rounded", ROUNDINGS)
@pytest.mark.parametrize("axes", [("x", "y"), ("lon", "lat")])
def test_rows_that_repeat_but_for_rounding_are_exact_copies(rounded, axes):
    a, b, values = np.random.default_rng(0).uniform(10, 20, (3, 50))
    first = pd.DataFrame({"a": a, "b": b, "v": values, "year": 1})
    table = pd.concat([first, first[:20].assign(a=rounded(a[:20]), b=rounded(b[:20]), year=2)])
    names = dict(zip(axes, "ab", strict=True))
    data = sk.Data.from_frame(table, value="v", **names)
    assert_array_equal(data.sites.points[50:], data.sites.points[:20])
    with pytest.warns(sk.InputWarning, match="20 pairs at distance 0"):
        sk.Nearest(3).select(data)
    years = sk.Data.from_frame(table.assign(v=np.arange(70)), value="v", replicate="year", **names)
    assert years.values.shape == (2, 50)


def test_near_sites_with_different_values_stay_apart():
    sites = sk.Sites(x=np.append(X, X + 0.01), y=np.append(Y, Y))
    assert_array_equal(sk.Data(np.arange(80), sites).sites.points, sites.points)
