"""A small region in UTM, with a known terrain, for the tests of rasters and maps."""

import numpy as np
import pyproj
import rasterio
import rioxarray  # noqa: F401, for the accessor `rio`
import xarray

import jaxsk as sk

UTM, LAEA = "EPSG:32633", "EPSG:3035"
WEST, NORTH, STEP, WIDTH, HEIGHT = 500_000.0, 6_003_000.0, 100.0, 40, 30
MODEL = sk.Gaussian(sk.Exponential(800.0), loc=25.0, beta=[-0.0065], scale=0.3, nugget=0.1)


def height(x, y):
    """A plane, which bilinear interpolation returns exactly."""
    return 100 + 0.02 * (x - WEST) + 0.2 * (NORTH - y)


def project(x, y, source, target):
    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)


def stations(n=40):
    x, y = np.random.default_rng(0).uniform(0.1, 0.9, (2, n))
    return WEST + x * WIDTH * STEP, NORTH - y * HEIGHT * STEP


def data():
    x, y = stations()
    values = 25 - 0.0065 * height(x, y) + 0.3 * np.sin(x / 500) * np.cos(y / 700)
    return sk.Data(values, sk.Sites(x=x, y=y, crs=UTM, covariates={"h": height(x, y)}))


def dem(crs=UTM):
    """The terrain as a north-up DataArray that covers the region in this CRS."""
    x, y = WEST + STEP * (np.arange(WIDTH) + 0.5), NORTH - STEP * (np.arange(HEIGHT) + 0.5)
    if crs != UTM:
        corners = project(
            *np.meshgrid(x[[0, -1]] + [-400, 400], y[[0, -1]] + [400, -400]), UTM, crs
        )
        x = np.linspace(corners[0].min(), corners[0].max(), 57)
        y = np.linspace(corners[1].max(), corners[1].min(), 43)
    cells = height(*project(*np.meshgrid(x, y), crs, UTM))
    return xarray.DataArray(cells, {"y": y, "x": x}, name="h").rio.write_crs(crs)


def write(path, cells, affine=(STEP, 0, WEST, 0, -STEP, NORTH), crs=UTM, scale=1.0, **options):
    """A GeoTIFF, written by rasterio alone."""
    cells = cells.reshape(-1, *cells.shape[-2:])
    shape = dict(zip(("count", "height", "width"), cells.shape, strict=True))
    place = {"crs": crs, "transform": rasterio.Affine(*affine)}
    with rasterio.open(path, "w", "GTiff", dtype=cells.dtype, **shape, **place, **options) as file:
        file.write(cells)
        file.scales = [scale] * len(cells)
    return path


def read_at(path, x, y, band=1):
    """What GDAL finds at these places."""
    with rasterio.open(path) as file:
        return np.array([cell[0] for cell in file.sample(zip(x, y, strict=True), band)])
