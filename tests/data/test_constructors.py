import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import jaxsk as sk

LON, LAT, DAYS = [10.0, 11, 12], [51.0, 50], pd.date_range("2011-07-01", periods=4)
TEMP = xarray.DataArray(
    np.arange(24.0).reshape(3, 4, 2), {"Longitude": LON, "time": DAYS, "lat": LAT}, name="temp"
)


def stations(crs="EPSG:4326"):
    points = geopandas.points_from_xy(LON, [50, 51, 52])
    columns = {"v": [1.0, 2, 4], "x": [7, 8, 9]}
    return geopandas.GeoDataFrame(columns, index=[5, 3, 3], geometry=points, crs=crs)


@pytest.mark.parametrize("build", [sk.Data.from_geodataframe, sk.Data.from_frame])
def test_the_crs_chooses_the_sphere_or_the_plane(build):
    globe = build(stations(), value="v", covariates="x")
    assert_array_equal(globe.to_frame()[["lon", "lat", "x", "v"]].iloc[2], [12, 52, 9, 4])
    plane = build(stations().to_crs(32632), value="v")
    assert list(plane.sites.coordinates) == ["x", "y"]
    assert plane.sites.distance(0, 2) == pytest.approx(1000 * globe.sites.distance(0, 2), rel=3e-3)


def test_grads_become_degrees_and_sites_read_points_too():
    assert_allclose(sk.Sites.from_frame(stations(4807)).coordinates["lat"], [45, 45.9, 46.8])
    assert list(sk.Sites.from_frame(stations(), x="x").coordinates) == ["x"]


def test_geometry_that_is_missing_or_no_point():
    frame = stations().set_geometry([shapely.Point(1, 2), None, shapely.Polygon()], crs=4326)
    with pytest.warns(sk.InputWarning, match="Left out 2 rows"):
        assert sk.Data.from_geodataframe(frame, value="v").values.tolist() == [1]
    with pytest.raises(sk.InputError, match="Row 5 is a Polygon"):
        sk.Data.from_frame(frame.set_geometry([shapely.box(0, 0, 1, 1)] * 3), value="v")
    with pytest.warns(sk.InputWarning, match="no CRS"):
        sk.Data.from_geodataframe(stations(None), value="v")
    with pytest.raises(sk.InputError, match="no geometry"):
        sk.Data.from_geodataframe(pd.DataFrame({"v": [1]}), value="v")


def test_a_grid_gives_what_its_long_table_gives():
    grid = xarray.Dataset({"temp": TEMP.where(TEMP != 5), "wet": TEMP.T**2, "crs": 0})
    grid = grid.assign(height=TEMP[:, 0].drop_vars("time").T * 3, season=("time", [3, 1, 4, 1]))
    options = {"value": ["temp", "wet"], "covariates": ["height", "season", "lat"]}
    ours = sk.Data.from_xarray(grid, **options)
    table = grid.to_dataframe(["time", "Longitude", "lat"]).reset_index()
    theirs = sk.Data.from_frame(table, lon="Longitude", lat="lat", replicate="time", **options)
    pd.testing.assert_frame_equal(ours.to_frame(), theirs.to_frame())
    assert (ours.n_missing, ours.replicate_labels) == (1, tuple(DAYS))


def test_axes_are_found_by_attributes_or_given():
    raster = TEMP[:, :1].rename(Longitude="x", lat="y")
    assert list(sk.Data.from_xarray(raster).sites.coordinates) == ["x", "y"]
    raster.x.attrs["units"], raster.y.attrs["standard_name"] = "degrees_east", "latitude"
    data = sk.Data.from_xarray(raster, covariates={"twice": 2 * raster}, na_values=8)
    assert (list(data.sites.coordinates), data.name) == (["lon", "lat"], "temp")
    assert_array_equal(data.values, [0, 1, np.nan, 9, 16, 17])
    assert sk.Data.from_xarray(TEMP[:, 0].rename(Longitude="x", lat="y").rename("z")).name == "z"
    bare = xarray.DataArray(np.eye(2, 3), dims=["row", "column"])
    assert sk.Data.from_xarray(bare, x="column").values.shape == (2, 3)
    assert_array_equal(sk.Data.from_xarray(bare, x="column", y="row").sites.points[4], [1, 1])


def test_stations_and_curved_grids():
    at = {"lon": ("station", LON), "lat": ("station", [1, 2, 3])}
    data = sk.Data.from_xarray(xarray.DataArray(np.eye(3, 2), at, ["station", "year"]))
    assert_array_equal(data.values, np.eye(2, 3))
    mesh = {"lon": (["y", "x"], [[0, 1], [2, 3]]), "lat": (["x", "y"], [[4, 6], [5, 7]])}
    sites = sk.Data.from_xarray(xarray.DataArray(np.eye(2), mesh, ["y", "x"])).sites
    assert_array_equal(sites.to_frame().T, [[0, 1, 2, 3], [4, 5, 6, 7]])


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (TEMP.values, {}, "DataArray or a Dataset"),
        (TEMP.rename(lat="a"), {}, "no usual names"),
        (TEMP.expand_dims(level=2), {}, "level and time"),
        (TEMP, {"replicate": "tim"}, "Did you mean 'time'"),
        (TEMP, {"covariates": "lta"}, "Did you mean 'lat'"),
        (TEMP, {"covariates": {"a": TEMP[:2]}}, "does not cover 2 sites"),
        (TEMP, {"covariates": {"a": TEMP[0, :2, 0]}}, "interp_like"),
        (TEMP, {"x": "time"}, "only one can be"),
        (xarray.Dataset({"a": TEMP, "b": TEMP}), {}, "There are: a, b"),
    ],
)
def test_what_cannot_be_read_is_refused(source, options, message):
    with pytest.raises(sk.InputError, match=message):
        sk.Data.from_xarray(source, **options)
