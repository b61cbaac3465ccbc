"""From a GIS's files to a GIS's files, on the command line."""

import geopandas
import landscape
import numpy as np
import openpyxl
import pandas as pd
import pytest
import rasterio
import shapely
from landscape import LAEA, NORTH, UTM, WEST, dem, project, read_at, stations, write
from numpy.testing import assert_allclose, assert_array_equal

import jaxsk as sk
from jaxsk.cli import main

X, Y = stations()
RASTERS = "--raster h=dem.tif --raster cover=cover.tif"
COLUMNS = {"value": "v", "covariates": "soil"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gis")
    dem("EPSG:4326").rio.to_raster(folder / "dem.tif")
    write(folder / "cover.tif", np.tile(np.repeat(np.uint8([41, 11]), 20), (30, 1)))
    values = landscape.data().values + (X < WEST + 2000)
    table = pd.DataFrame({"v": values, "soil": ["clay", "=sand"] * 20})
    points = geopandas.GeoDataFrame(table, geometry=geopandas.points_from_xy(X, Y), crs=UTM)
    for suffix in ("gpkg", "geojson", "shp", "fgb"):
        points.to_file(
            folder / f"wells.{suffix}", **({"spatial_index": "no"} if suffix == "fgb" else {})
        )
    points.to_parquet(folder / "wells.parquet")
    points.to_crs(LAEA).to_file(folder / "laea.gpkg")
    lon, lat = project(X, Y, UTM, 4326)
    table.assign(x=X, y=Y, lon=lon, lat=lat).to_csv(folder / "wells.csv", index=False)
    area = shapely.box(WEST, NORTH - 3000, WEST + 3000, NORTH).segmentize(100)
    geopandas.GeoSeries([area], crs=UTM).to_crs(4326).to_file(folder / "area.gpkg")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        line = f"fit wells.gpkg --value v {RASTERS} --categorical cover --save fit.jaxsk"
        assert main(line.split()) == 0
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    return lambda line: (main(line.split()), *capsys.readouterr())


def expected_at(x, y):
    covariates = {"h": "dem.tif", "cover": np.where(x < WEST + 2000, 41, 11)}
    return sk.load("fit.jaxsk").predict(sk.Sites(x=x, y=y, crs=UTM, covariates=covariates))


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp", "fgb", "parquet"])
def test_points_are_read_from_every_format(folder, suffix):
    ours = sk.read_csv(folder / f"wells.{suffix}", **COLUMNS)
    theirs = sk.read_csv(folder / "wells.csv", x="x", y="y", **COLUMNS)
    pd.testing.assert_frame_equal(ours.to_frame(), theirs.to_frame(), rtol=1e-12)
    assert ours.sites.crs == UTM


def test_a_workbook_is_read_as_people_lay_it_out(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "wells.xlsx"
    book.active.append(["Notes"])
    rows = [
        ["Survey"],
        [],
        [None, "X", "day", "Lead "],
        [None, 1.234, pd.Timestamp("2020-02-01"), "<0.5"],
    ]
    for row in [*rows, [None, 2, pd.Timestamp("2020-02-02"), 0.1]]:
        (book["Wells"] if "Wells" in book else book.create_sheet("Wells")).append(row)
    book.save(path)
    columns = {"value": "lead", "x": "x", "time": "day"}
    data = sk.read_csv(path, **columns, censored=True)
    assert (data.values.tolist(), data.censored.tolist()) == ([0.5, 0.1], [-1, 0])
    assert (data.sites.points[0, 0], data.sites.time[0]) == (1.234, np.datetime64("2020-02-01"))
    with pytest.raises(sk.InputError, match="line 4"):
        sk.read_csv(path, **columns)
    book.copy_worksheet(book["Wells"])
    book.save(path)
    with pytest.raises(sk.InputError, match="choose one with layer="):
        sk.read_sites(path, x="x")
    assert len(sk.read_sites(path, x="x", layer="Wells Copy")) == 2


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp", "parquet", "xlsx"])
def test_a_damaged_file_is_refused(tmp_path, suffix):
    (tmp_path / f"wells.{suffix}").write_bytes(b"\x00not what it says")
    with pytest.raises(sk.InputError, match="save it anew"):
        sk.read_sites(tmp_path / f"wells.{suffix}", x="x")


def test_a_masked_map_on_the_cells_of_a_raster(run):
    line = (
        f"predict fit.jaxsk --like cover.tif {RASTERS} --mask area.gpkg --out map.tif --plot m.png"
    )
    assert run(line) == (0, "", "")
    x, y = WEST + np.array([50, 1950, 2050, 2950]), NORTH - np.array([50, 950, 1550, 2950])
    assert_allclose(read_at("map.tif", x, y), expected_at(x, y).mean)
    with rasterio.open("map.tif") as ours, rasterio.open("cover.tif") as theirs:
        assert (ours.crs, ours.transform) == (theirs.crs, theirs.transform)
        assert_array_equal(ours.read_masks(1).any(axis=0), np.arange(40) < 30)


@pytest.mark.parametrize(
    "at, out",
    [
        ("laea.gpkg", "p.gpkg"),
        ("wells.shp", "p.shp"),
        ("wells.csv", "p.geojson"),
        ("wells.csv --lon lon --lat lat", "p.parquet"),
        ("wells.csv --crs EPSG:4326", "p.fgb"),
    ],
)
def test_points_in_any_crs_to_any_format(run, at, out):
    assert run(f"predict fit.jaxsk --at {at} {RASTERS} --quantiles 0.05 0.95 --out {out}")[0] == 0
    found = geopandas.read_parquet(out) if out.endswith("parquet") else geopandas.read_file(out)
    places = found.to_crs(UTM).get_coordinates().to_numpy().T
    assert_allclose(places, [X, Y], rtol=0, atol=0.01)  # PROJ's round trips err by a millimetre
    upper = found["q0_95" if out == "p.shp" else "quantile_0.95"]
    assert_allclose(upper, expected_at(*places).quantile(0.95), atol=1e-4)


def test_a_geopackage_keeps_its_other_layers(run):
    geopandas.read_file("area.gpkg").to_file("project.gpkg", layer="area")
    for _ in range(2):
        assert run(f"predict fit.jaxsk --grid 3 {RASTERS} --out project.gpkg")[0] == 0
    assert [len(geopandas.read_file("project.gpkg", layer=x)) for x in ("area", "project")] == [
        1,
        9,
    ]
    assert "choose one with layer=" in run("explore project.gpkg --value mean")[2]


def test_draws_make_rasters_too(run):
    assert (
        run(f"predict fit.jaxsk --like cover.tif {RASTERS} --mask area.gpkg --draws 2 --out d.tif")[
            0
        ]
        == 0
    )
    assert run(f"simulate --grid 4 3 --box 5e5 6e5 0 1e5 --crs {UTM} --out s.tif")[0] == 0
    with rasterio.open("d.tif") as drawn, rasterio.open("s.tif") as free:
        assert drawn.descriptions == ("v replicate=0", "v replicate=1")
        assert np.isnan(drawn.read()).sum() == 600
        assert (free.shape, free.crs) == ((3, 4), UTM)


@pytest.mark.parametrize(
    "line, message",
    [
        ("predict absent.jaxsk --grid 5 --out map.img", "no format '.img'"),
        ("predict absent.jaxsk --grid 5 --out map.tif.gz", "no format '.gz'"),
        ("predict absent.jaxsk --grid 5 --plot map.pgn", "picture format"),
        ("simulate --at absent.csv --out field.xlsx", "no format '.xlsx'"),
        ("simulate --random 5 --out field.geojson", "no CRS"),
        ("predict fit.jaxsk --grid 5 --raster h=dem.tif", "--raster cover=FILE"),
        ("predict fit.jaxsk --grid 5 --raster covre=dem.tif", "Did you mean 'cover'"),
        ("predict fit.jaxsk --grid 5 --raster dem.tif", "elevation=dem.tif"),
        (f"predict fit.jaxsk --at wells.csv {RASTERS} --out p.tif", "not such a grid"),
        (f"predict fit.jaxsk --at wells.csv {RASTERS} --mask area.gpkg", "belongs to a grid"),
        (f"predict fit.jaxsk --grid 5 {RASTERS} --mask wells.gpkg", "takes polygons"),
        ("fit wells.csv --value v --x x --y y --raster h=dem.tif", "state it with crs="),
    ],
)
def test_refusals_take_one_line(run, line, message):
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
