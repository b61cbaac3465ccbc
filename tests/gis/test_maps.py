"""Masked grids, and the files that GDAL reads back."""

import resource
import signal

import geopandas
import jax
import landscape
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from landscape import LAEA, MODEL, NORTH, UTM, WEST, dem, height, project, read_at, write
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxsk as sk
from jaxsk.io.formats import write_prediction
from jaxsk.prediction.laws import NormalLaw

pytestmark = pytest.mark.filterwarnings("error::jaxsk.InputWarning")
DATA = landscape.data()
AREA = shapely.box(WEST + 400, NORTH - 2500, WEST + 3000, NORTH - 500).segmentize(100)
INSIDE = (abs(dem().y - NORTH + 1500) < 1000) & (abs(dem().x - WEST - 1700) < 1300)
WHOLE = sk.predict(MODEL, DATA, sk.grid(DATA, like=dem(), covariates={"h": height}))


def masked(mask=AREA, model=MODEL, **options):
    cells = sk.grid(DATA, like=dem(), covariates={"h": dem()}, mask=mask)
    return sk.predict(model, DATA, cells, **options)


def test_every_kind_of_mask_leaves_a_full_grid(tmp_path):
    polygons = geopandas.GeoSeries([AREA], crs=UTM).to_crs(4326)
    polygons.to_file(tmp_path / "area.gpkg")
    raster = write(tmp_path / "mask.tif", INSIDE.values.astype("uint8"))
    expected = np.where(INSIDE.values.ravel(), WHOLE.mean, np.nan)
    for mask in [
        *(AREA, [AREA], AREA.__geo_interface__, polygons, polygons.to_frame("geometry")),
        *(str(tmp_path / "area.gpkg"), raster, INSIDE.T[::-1], INSIDE.values, dem().where(INSIDE)),
    ]:
        assert_allclose(masked(mask).mean, expected)
    gaps = sk.predict(MODEL, DATA, sk.grid(DATA, like=dem(), covariates=dem().where(INSIDE)))
    assert_allclose(gaps.mean, expected)
    assert gaps.to_xarray()["sd"].shape == (30, 40)
    assert "NaN stands in 680 cells" in repr(gaps)
    table = sk.Sites.from_frame(gaps.sites.to_frame(), x="x", y="y", covariates="h")
    assert_allclose(sk.predict(MODEL, DATA, table).mean, expected)


def test_cells_beyond_a_raster_are_empty():
    with pytest.warns(sk.InputWarning, match="does not cover 600 cells"):
        cells = sk.grid(DATA, like=dem(), covariates={"h": dem()[:, :20]})
    assert np.isnan(sk.predict(MODEL, DATA, cells).mean).sum() == 600


@pytest.mark.parametrize(
    "options, message",
    [
        ({"mask": shapely.box(0, 0, 1, 1)}, "keeps no cell"),
        ({"mask": shapely.Point(WEST, NORTH)}, "takes polygons"),
        ({"mask": np.ones((4, 3)), "n": (4, 3)}, "y first"),
        ({"like": dem(), "n": 5}, "leave out n"),
        ({"like": dem(), "crs": LAEA}, "own CRS"),
        ({"covariates": {"h": dem().assign_coords(x=dem().x + 1e5)}}, "does not cover"),
    ],
)
def test_grid_refusals(options, message):
    with pytest.raises(sk.InputError, match=message):
        sk.grid(DATA, **options)


@pytest.mark.parametrize(
    "model", [MODEL, sk.TukeyH(MODEL.latent, loc=25.0, beta=[-0.0065], nugget=0.1)]
)
def test_a_map_in_parts_has_the_law_of_its_cells(model, monkeypatch):
    kept = INSIDE.values.ravel()
    whole = sk.predict(model, DATA, WHOLE.sites[kept], "optimal")
    monkeypatch.setitem(sk.predict.__globals__, "_PART", 170)
    parts, z = masked(model=model, method="optimal"), WHOLE.mean + 0.1
    for ours, theirs in [
        (parts.variance, whole.variance),
        (parts.mc_error, whole.mc_error),
        (parts.quantile([0.1, 0.9]), whole.quantile([0.1, 0.9])),
        (parts.exceedance(22.0), whole.exceedance(22.0)),
        (parts.cdf(z), whole.cdf(z[kept])),
        (parts.logpdf(z), whole.logpdf(z[kept])),
        (parts.law.crps(z), whole.law.crps(z[kept])),
    ]:
        assert_allclose(ours[..., kept], theirs, rtol=1e-9)
        assert np.isnan(ours[..., ~kept]).all()
    assert_array_equal(np.isfinite(parts.sample(jax.random.key(0), 2)), [kept] * 2)


def test_joint_draws_keep_the_mask():
    cells, kept, key = masked().sites, INSIDE.values.ravel(), jax.random.key(0)
    drawn = sk.simulate_conditional(MODEL, DATA, cells, key=key).values
    assert_array_equal(
        drawn[kept], sk.simulate_conditional(MODEL, DATA, cells[kept], key=key).values
    )
    assert np.isnan(drawn[~kept]).all()


def _pacific():
    data = sk.Data([1.0, 2, 4], sk.Sites(lon=[172, 179, -174], lat=[-20, -12, -16]))
    islands = geopandas.GeoSeries(
        [shapely.box(173, -20, 180, -12), shapely.box(-180, -20, -176, -15)]
    )
    found = sk.predict(MODEL.replace(beta=None), data, sk.grid(data, spacing=(2, 1), mask=islands))
    assert np.isfinite(found.mean).sum() == 4 * 9 + 2 * 6
    return found


def _other_crs():
    return sk.predict(MODEL, DATA, sk.grid(DATA, (7, 5), crs=LAEA, covariates=dem("EPSG:4326")))


def _feet():
    feet = "+proj=utm +zone=33 +datum=WGS84 +units=us-ft"
    return sk.predict(MODEL, DATA, sk.grid(DATA, (7, 5), crs=feet, covariates=dem()))


def _shuffled():
    return sk.predict(MODEL, DATA, WHOLE.sites[np.random.default_rng(0).permutation(1200)])


@pytest.mark.parametrize("build", [masked, _pacific, _other_crs, _feet, _shuffled])
@pytest.mark.parametrize("name", ["map.tif", "map.nc"])
def test_gdal_reads_each_cell_at_its_place(build, name, tmp_path):
    found, path = build(), tmp_path / name
    write_prediction(found, path, [0.9], units="K")
    x, y = found.sites.coordinates.values()
    source, band = (path, 4) if name == "map.tif" else (f"netcdf:{path}:quantile_0.9", 1)
    assert_array_equal(read_at(source, x, y, band), found.quantile(0.9))
    with rasterio.open(source) as file:
        assert file.crs == rasterio.CRS.from_user_input(found.sites.crs or 4326)
        assert np.isnan(file.nodata) and file.units[0] == "K"
        assert_allclose(file.xy(0, 0), (x.min(), y.max()), rtol=1e-12)
        assert_allclose(file.xy(file.height - 1, file.width - 1), (x.max(), y.min()), rtol=1e-12)
        if name == "map.tif":
            assert file.descriptions == ("mean", "variance", "sd", "quantile_0.9")


def test_netcdf_follows_cf():
    dataset = WHOLE.to_xarray(exceedance=22, units="K")
    assert dataset.attrs["Conventions"].startswith("CF-")
    assert dataset[dataset["mean"].grid_mapping].grid_mapping_name == "transverse_mercator"
    assert (dataset.x.standard_name, dataset.x.units) == ("projection_x_coordinate", "m")
    assert [array.units for array in dataset.values()] == ["K", "(K)^2", "K", "1"]
    again = sk.Data.from_xarray(dataset["mean"])
    assert again.sites.crs == UTM


@pytest.mark.parametrize(
    "affine", [(1 / 3600, 0, 15.0123, 0, -1 / 7000, 54.17), (3e-4, 1e-4, 15.01, 1e-4, -3e-4, 54.17)]
)
def test_a_map_like_a_raster_has_exactly_its_cells(affine, tmp_path):
    like = write(tmp_path / "like.tif", np.zeros((9, 13)), affine, "EPSG:4326")
    sk.predict(MODEL, DATA, sk.grid(DATA, like=like, covariates=dem())).to_raster(
        tmp_path / "m.tif"
    )
    with rasterio.open(tmp_path / "m.tif") as file:
        assert (file.transform[:6], file.shape) == (affine, (9, 13))
        x, y = project(*file.xy(7, 3), 4326, UTM)
        at = sk.Sites(x=x, y=y, covariates={"h": height(x, y)})
        assert file.read(1)[7, 3] == pytest.approx(sk.predict(MODEL, DATA, at).mean[0])


@pytest.mark.parametrize("rows", [slice(None), slice(-2, None, -1)])
def test_variables_replicates_and_times_have_their_own_bands(rows, tmp_path):
    days = pd.to_datetime(["2020-01-01", "2020-01-02"])
    sites = sk.grid(sk.Sites(x=[0, 2], y=[0, 1], time=days), (3, 2), time=days)[rows]
    code = sites.points @ [1, 10, 100] - 100 * sites.points[:, 2].min()
    mean = code[:, None] + [0, 1000] + np.array([0, 1e4])[:, None, None]
    sk.Prediction(NormalLaw(mean, 0 * mean), sites, "v", ("a", "b"), (7, 8)).to_raster(
        tmp_path / "m.tif"
    )
    with rasterio.open(tmp_path / "m.tif") as file:
        band = file.descriptions.index("b_mean replicate=8 time=2020-01-02") + 1
        assert_array_equal(
            file.read(band) - 11_100, [[10, 11, 12 if rows.step is None else np.nan], [0, 1, 2]]
        )


def test_scattered_targets_make_no_raster(tmp_path):
    with pytest.raises(sk.InputError, match="not such a grid"):
        sk.predict(MODEL, DATA, DATA.sites).to_raster(tmp_path / "map.tif")
    with pytest.raises(sk.InputError, match=r"ends in \.tif"):
        WHOLE.to_raster(tmp_path / "map.png")


@pytest.mark.parametrize(
    "name", ["m.tif", "m.nc", "m.gpkg", "m.shp", "m.geojson", "m.parquet", "m.fgb"]
)
@pytest.mark.parametrize("share", [0.3, 0.97])
def test_a_full_disk_leaves_the_old_file_whole(name, share, tmp_path):
    write_prediction(WHOLE, tmp_path / name)
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    limits, handler = (
        resource.getrlimit(resource.RLIMIT_FSIZE),
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
    )
    resource.setrlimit(
        resource.RLIMIT_FSIZE, (int(share * max(map(len, before.values()))), limits[1])
    )
    try:
        with pytest.raises(sk.InputError, match="cannot be written"):
            write_prediction(WHOLE, tmp_path / name, [0.5] if name == "m.gpkg" else [])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_new_map_takes_away_the_statistics_of_the_old(tmp_path):
    (tmp_path / "map.tif.aux.xml").write_text("<PAMDataset/>")
    WHOLE.to_raster(tmp_path / "map.tif", dtype="float32")
    assert [file.name for file in tmp_path.iterdir()] == ["map.tif"]


def test_a_picture_shows_the_sites_the_mask_and_the_unit():
    ax = sk.plots.exceedance(masked(), 22.0, Figure().add_subplot())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x (metres)", "y (metres)")
    assert np.ma.count_masked(ax.collections[0].get_array()) == 680
    assert_allclose(np.sort(ax.lines[0].get_xdata()), np.sort(DATA.sites.points[:, 0]))
    ax = sk.plots.prediction(_pacific(), Figure().add_subplot())
    assert sorted(ax.lines[0].get_xdata()) == [172, 179, 186]
    assert not sk.plots.prediction_error(WHOLE, Figure().add_subplot(), sites=False).lines


def test_a_prediction_as_a_geodataframe():
    sites = sk.Sites(x=[5e5, 5.01e5, 5.03e5], y=[4e6, 4.002e6, 4e6], crs="EPSG:32633")
    prediction = sk.predict(
        sk.Gaussian(sk.Exponential(2e3)), sk.Data([1.0, 2.0, 4.0], sites), sites
    )
    frame = prediction.to_geodataframe()
    assert frame.crs.to_epsg() == 32633
    np.testing.assert_array_equal(frame.get_coordinates(), sites.points)
    np.testing.assert_allclose(frame["mean"], [1.0, 2.0, 4.0])
