"""Rasters are read by their coordinates, and by what they say of themselves."""

import warnings

import landscape
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray
from hypothesis import given
from hypothesis import strategies as st
from landscape import LAEA, MODEL, NORTH, STEP, UTM, WEST, dem, height, project, stations, write
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator

import jaxsk as sk

pytestmark = pytest.mark.filterwarnings("error::jaxsk.InputWarning")
X, Y = stations()


def sampled(raster, x=X, y=Y, crs=UTM, **options):
    return sk.Sites(x=x, y=y, crs=crs, covariates={"h": raster}, **options).covariates[..., 0]


def turned(raster, flip_x, flip_y, transpose):
    raster = raster[:: -1 if flip_y else 1, :: -1 if flip_x else 1]
    return raster.T if transpose else raster


CRS = st.sampled_from([UTM, LAEA, "EPSG:4326", "EPSG:4807", "+proj=utm +zone=32 +units=ft"])
TURN = st.tuples(st.booleans(), st.booleans(), st.booleans())


@given(CRS, TURN, CRS, st.sampled_from([0, 360, -360]), st.randoms(use_true_random=False))
def test_the_map_is_the_same_however_its_inputs_are_given(crs, turn, other, turns, random):
    data, cells = landscape.data(), sk.grid(landscape.data(), 6, covariates={"h": height})
    expected = sk.predict(MODEL, data, cells).mean
    rows, order = random.sample(range(40), 40), random.sample(range(36), 36)
    covariates = {"h": turned(dem(crs), *turn)}
    lon, lat = project(X[rows], Y[rows], UTM, 4326)
    sites = sk.Sites(lon=lon + turns, lat=lat, covariates=covariates).to_crs(UTM)
    x, y = project(*cells[order].coordinates.values(), UTM, other)
    x = x + turns * (other == "EPSG:4326")
    targets = sk.Sites(x=x, y=y, crs=other, covariates=covariates)
    found = sk.predict(MODEL, sk.Data(data.values[rows], sites), targets).mean
    # The terrain is a plane in UTM only, and PROJ's round trips err by millimetres.
    assert_allclose(found, expected[order], atol=1e-4)


@given(TURN)
def test_values_and_covariates_of_xarray_go_by_their_coordinates(turn):
    values = turned(dem()[::3, ::3], *turn)
    covariates = {"same": dem()[::3, ::3], "fine": dem(), "other": dem(LAEA)}
    data = sk.Data.from_xarray(values, covariates=covariates)
    truth = height(**data.sites.coordinates)
    assert_allclose(np.c_[data.values, data.sites.covariates].T, [truth] * 4, atol=1e-3)
    assert (data.sites.crs.to_epsg(), data.sites.unit) == (32633, "metres")


def test_a_rough_raster_on_uneven_axes_is_bilinear(monkeypatch):
    monkeypatch.setattr("jaxsk.gis.sampling._TILE", 7)
    rng = np.random.default_rng(0)
    x, y, cells = rng.random(30).cumsum(), rng.random(20).cumsum(), rng.random((20, 30))
    at = rng.uniform([y[0], x[0]], [y[-1], x[-1]], (200, 2))
    raster = xarray.DataArray(cells, {"y": y, "x": x})[rng.permutation(20), ::-1]
    expected = RegularGridInterpolator((y, x), cells)(at)
    assert_allclose(sampled(raster, at[:, 1], at[:, 0], None), expected, atol=1e-6)


@pytest.mark.parametrize(
    "affine",
    [
        (STEP, 0, WEST, 0, -STEP, NORTH),
        (STEP, 0, WEST, 0, STEP, NORTH - 6000),
        (-STEP, 0, WEST + 6000, 0, -STEP, NORTH),
        (96, 28, WEST - 1500, 28, -96, NORTH + 100),
    ],
)
def test_a_file_may_be_stored_in_any_direction(affine, tmp_path):
    a, b, c, d, e, f = affine
    column, row = np.meshgrid(np.arange(60) + 0.5, np.arange(60) + 0.5)
    path = write(
        tmp_path / "h.tif", height(a * column + b * row + c, d * column + e * row + f), affine
    )
    with rioxarray.open_rasterio(path) as opened:
        for raster in (path, str(path), opened, opened[:, 1:, 1:]):
            assert_allclose(sampled(raster), height(X, Y))


def test_classes_take_the_cell_that_gdal_takes(tmp_path):
    codes = np.random.default_rng(0).choice([11, 21, 82], (30, 40)).astype("uint8")
    path = write(tmp_path / "cover.tif", codes)
    x, y = np.append(X, X.round(-2)), np.append(Y, Y.round(-2))  # half of them on borders
    expected = landscape.read_at(path, x, y).astype(str)
    for raster in (path, turned(dem().copy(data=codes), True, True, True)):
        sites = sk.Sites(x=x, y=y, crs=UTM, covariates={"c": raster}, categorical="c")
        assert_array_equal(sites.to_frame()["c"], expected)
    with pytest.warns(sk.InputWarning, match=r"codes of classes.*categorical=\['h'\]"):
        assert_array_equal(sampled(path, x, y), expected.astype(float))


def test_nodata_is_missing_and_spoils_no_neighbour(tmp_path):
    cells = (10 * dem().values).round().astype("int16")
    cells[:, 20:] = -32768
    path = write(tmp_path / "h.tif", cells, nodata=-32768, scale=0.1)
    x, y = WEST + np.array([1000, 1990, 2010]), np.full(3, NORTH - 550)
    expected = [height(x[0], y[0]), height(WEST + 1950, y[0]), np.nan]
    dem().copy(data=cells).assign_attrs(scale_factor=0.1, _FillValue=-32768).to_netcdf(
        tmp_path / "h.nc"
    )
    with (
        rioxarray.open_rasterio(path) as raw,
        rioxarray.open_rasterio(path, mask_and_scale=True) as done,
    ):
        for raster in (path, raw, done, tmp_path / "h.nc"):
            assert_allclose(sampled(raster, x, y), expected, rtol=1e-6)
        for raster in (raw, done):
            data = sk.Data.from_xarray(raster)
            assert data.n_missing == 600
            assert np.nanmax(np.abs(data.values - height(**data.sites.coordinates))) < 1e-3


@pytest.mark.parametrize(
    "cells, attributes, expected",
    [
        (np.float32([1.5, 9999.9]), {"missing_value": 9999.9}, [1.5, np.nan]),
        ([1, 7, 8], {"missing_value": [7, 8], "add_offset": 0.5}, [1.5, np.nan, np.nan]),
        (np.int8([-2, -1]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [254, np.nan]),
        ([0, 1], {"nodatavals": (None,)}, [0, 1]),
    ],
)
def test_fill_values_and_packing_are_honoured(cells, attributes, expected):
    array = xarray.DataArray(cells, {"x": np.arange(len(cells))}, attrs=attributes)
    assert_array_equal(sk.Data.from_xarray(array).values, expected)


def test_a_scale_that_may_have_been_applied_is_refused():
    array = xarray.DataArray([0.25, 1.5], {"x": [0, 1]}, attrs={"scale_factor": 0.02})
    with pytest.raises(sk.InputError, match="scale_factor"):
        sk.Data.from_xarray(array)


@pytest.mark.parametrize("west", [-180, 0])
def test_a_global_raster_has_no_seam(west):
    lon, lat = west + np.arange(0.5, 360), np.arange(-9.5, 10)
    globe = xarray.DataArray(np.sin(np.radians(lon + 40)) + lat[:, None], {"lat": lat, "lon": lon})
    at = np.array([-180, -179.9, -0.2, 0, 179.8, 180, 359.9, 540])
    assert_allclose(sampled(globe, at, 0 * at, 4326), np.sin(np.radians(at + 40)), atol=1e-4)
    pacific = globe.sel(lon=np.abs(lon % 360 - 180) < 5)
    assert_allclose(
        sampled(pacific, at[4:6], [0, 0], 4326), np.sin(np.radians(at[4:6] + 40)), atol=1e-4
    )
    with pytest.raises(sk.InputError, match="does not cover 1 site"):
        sampled(pacific, [0], [0], 4326)


def test_layers_go_by_time_depth_or_replicate():
    days = pd.date_range("2020-01-01", periods=3)
    cube = (dem() + xarray.DataArray([0.0, 10, 20], {"time": days})).isel(time=[2, 1, 0])
    assert_allclose(sampled(cube, time="2020-01-02 12:00"), height(X, Y) + 15)
    volume = dem() + xarray.DataArray([0.0, 4], {"depth": [0.0, 2]})
    assert_allclose(sampled(volume, z=0.5), height(X, Y) + 1)
    table = pd.concat([pd.DataFrame({"x": X, "y": Y, "v": X, "day": day}) for day in days[:2]])
    data = sk.Data.from_frame(
        table, value="v", x="x", y="y", replicate="day", covariates={"h": cube}
    )
    assert_allclose(data.sites.covariates[..., 0], height(X, Y) + np.c_[[0, 10]])
    cells = sk.grid(data, 2, covariates={"h": cube})
    assert_allclose(cells.covariates[..., 0], height(**cells.coordinates) + np.c_[[0, 10]])
    profile = xarray.DataArray([5.0, 1], {"y": [4.0, 0]})
    assert_allclose(sampled(profile, [0, 1], [0, 3], None), [1, 4])
    with pytest.raises(sk.InputError, match="does not cover the time"):
        sampled(cube, time="2021-01-01")


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_rasters_that_cannot_serve_are_refused(tmp_path):
    whole = write(tmp_path / "whole.tif", dem().values).read_bytes()
    (tmp_path / "cut.tif").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "text.tif").write_text("no raster")
    curved = xarray.DataArray(np.eye(3), dims=("j", "i")).assign_coords(
        lon=(("j", "i"), np.arange(9.0).reshape(3, 3) ** 2), lat=(("j", "i"), np.eye(3))
    )
    for raster, crs, message in [
        (dem()[:, :20], UTM, r"does not cover \d+ sites, first in row 0"),
        (dem("EPSG:4326"), None, "state it with crs="),
        (write(tmp_path / "rgb.tif", np.ones((3, 4, 4))), UTM, "3 entries along band"),
        (
            write(tmp_path / "bare.tif", np.ones((4, 4)), (1, 0, 0, 0, 1, 0), None),
            UTM,
            "georeference",
        ),
        (tmp_path / "cut.tif", UTM, "cannot be read"),
        (tmp_path / "text.tif", UTM, "cannot be read"),
        (str(tmp_path / "absent.tif"), UTM, "There is no file"),
        (curved, UTM, "curved grid"),
    ]:
        with pytest.raises(sk.InputError, match=message):
            sampled(raster, crs=crs)


def test_a_grid_mapping_is_honoured_in_the_unit_of_its_axes():
    mapping = {
        k: v for k, v in dem().spatial_ref.attrs.items() if k not in ("crs_wkt", "spatial_ref")
    }
    mapping["false_easting"] /= 1000
    axes = {
        k: (k.upper() * 2, dem()[k].values / 1000, {"axis": k.upper(), "units": "km"}) for k in "yx"
    }
    axes = {value[0]: value for value in axes.values()}
    variables = {"h": (("YY", "XX"), dem().values, {"grid_mapping": "tm"}), "tm": ((), 0, mapping)}
    dataset = xarray.Dataset(variables, axes)
    sites = sk.Data.from_xarray(dataset).sites
    assert (sites.unit, sites.distance(0, 1)) == ("km", pytest.approx(0.1))
    assert_allclose(sites.to_crs(UTM).coordinates["x"][0], WEST + 50)
    assert_allclose(sampled(dataset), height(X, Y))
    with pytest.warns(sk.InputWarning, match="grid_mapping 'tm'"):
        sk.Data.from_xarray(dataset["h"])
    dataset["tm"].attrs = {"grid_mapping_name": "flat_earth"}
    with pytest.raises(sk.InputError, match="flat_earth"):
        sk.Data.from_xarray(dataset)


def test_degrees_are_never_planar():
    sites = sk.Data.from_xarray(dem("EPSG:4326")).sites
    assert (list(sites.coordinates), sites.unit) == (["lon", "lat"], "km")


@pytest.mark.parametrize(
    "attributes, depths",
    [
        ({"axis": "Z"}, [0, 20]),
        ({"positive": "down", "units": "cm"}, [0, 0.2]),
        ({"axis": "Z", "units": "hPa"}, None),
        ({}, None),
    ],
)
def test_a_vertical_axis_is_space_or_is_warned_of(attributes, depths):
    cube = dem()[:2, :2].expand_dims(depth=[0.0, 20.0])
    cube["depth"].attrs = attributes
    with warnings.catch_warnings(record=True, action="always") as said:
        data = sk.Data.from_xarray(cube)
    if depths is None:
        assert data.n_replicates == 2 and "replicate='depth'" in str(said[0].message)
    else:
        assert_allclose(np.unique(data.sites.coordinates["z"]), depths)
    assert sk.Data.from_xarray(cube, replicate="depth").n_replicates == 2
