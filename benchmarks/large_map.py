"""A map of 4,000 × 4,000 cells with two raster covariates, from the command line.

`python -m benchmarks.large_map [projected | geographic] [SIDE]` makes a terrain, a land cover of
five classes in another CRS, a mask and 300 stations. It then reports the time and the peak memory
of `jaxsk predict`, and checks cells of the GeoTIFF against kriging in NumPy.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import geopandas
import numpy as np
import pyproj
import rasterio
import shapely
from rasterio.transform import from_bounds
from scipy.spatial.distance import cdist

import jaxsk as sk

UTM = "EPSG:32633"
REGIONS = {
    "projected": (UTM, (440e3, 5.94e6, 560e3, 6.06e6)),
    "geographic": ("EPSG:4326", (14.1, 53.6, 15.9, 54.7)),
}
COVER = "EPSG:3035", (4.55e6, 3.36e6, 4.75e6, 3.56e6)
CLASSES = np.array([11, 21, 41, 52, 82], np.uint8)
RASTERS = "--raster", "height=dem.tif", "--raster", "cover=cover.tif"


def write(path, crs, bounds, side, of_cell):
    """`of_cell` takes the column and the row, as shares of the side."""
    share = (np.arange(side) + 0.5) / side
    cells, place = of_cell(share, share[:, None]), from_bounds(*bounds, side, side)
    with rasterio.open(path, "w", "GTiff", side, side, 1, crs, place, cells.dtype) as file:
        file.write(cells, 1)


def make_inputs(folder, crs, bounds, side):
    def terrain(u, v):
        return np.float32(600 + 300 * np.sin(9 * u) * np.cos(7 * v) + 80 * np.sin(40 * u * v))

    def cover(u, v):
        return CLASSES[(2.5 + 2.49 * np.sin(31 * u + 3 * np.sin(17 * v))).astype(int)]

    write(folder / "dem.tif", crs, bounds, side, terrain)
    write(folder / "cover.tif", *COVER, side, cover)
    box = shapely.box(*bounds)
    lake = shapely.affinity.scale(
        box.centroid.buffer(1), *0.1 * np.subtract(bounds[2:], bounds[:2])
    )
    geopandas.GeoSeries([box - lake], crs=crs).to_file(folder / "land.gpkg")
    rng = np.random.default_rng(0)
    x, y = rng.uniform(bounds[:2], bounds[2:], (300, 2)).T
    rasters = {"height": folder / "dem.tif", "cover": folder / "cover.tif"}
    sites = sk.Sites(x=x, y=y, crs=crs, covariates=rasters, categorical="cover")
    metres = 1 if sites.radius is None else 1000
    field = np.linalg.cholesky(np.exp(-distances(sites, sites) * metres / 15e3)) @ rng.normal(
        size=300
    )
    values = 20 + sites.covariates @ [-0.0065, 1, -1, 0.5, 2] + field + 0.3 * rng.normal(size=300)
    result = sk.fit(sk.Gaussian(sk.Exponential()), sk.Data(values, sites))
    sk.save(result, folder / "fit.jaxsk")
    return result


def distances(first, second):
    chords = cdist(first.points, second.points)
    return (
        chords if first.radius is None else 2 * first.radius * np.arcsin(chords / 2 / first.radius)
    )


def largest_error(folder, result, side):
    """Of the mean in 200 cells, whose covariates GDAL reads."""
    rows, columns = np.random.default_rng(1).integers(side, size=(2, 200))
    with rasterio.open(folder / "map.tif") as ours, rasterio.open(folder / "dem.tif") as dem:
        x, y = ours.xy(rows, columns)
        mean, height = (
            np.array(list(f.sample(zip(x, y, strict=True), 1)))[:, 0] for f in (ours, dem)
        )
        moved = pyproj.Transformer.from_crs(ours.crs, COVER[0], always_xy=True).transform(x, y)
    with rasterio.open(folder / "cover.tif") as file:
        cover = np.array(list(file.sample(zip(*moved, strict=True))))
    p, data = result.params, result.data
    cells = sk.Sites(x=x, y=y, crs=data.sites.crs)
    among, between = (
        (1 - p["nugget"]) * np.exp(-distances(each, data.sites) / p["lengthscale"])
        for each in (data.sites, cells)
    )
    np.fill_diagonal(among, 1)
    residuals = data.values - p["loc"] - data.sites.covariates @ p["beta"]
    trend = p["loc"] + np.c_[height, cover == CLASSES[1:]] @ p["beta"]
    return np.nanmax(np.abs(mean - trend - between @ np.linalg.solve(among, residuals)))


def main(region="projected", side=4000):
    with tempfile.TemporaryDirectory() as name:
        folder, side = Path(name), int(side)
        result = make_inputs(folder, *REGIONS[region], side)
        command = [sys.executable, "-m", "jaxsk", "predict", "fit.jaxsk", "--like", "dem.tif"]
        command += [*RASTERS, "--mask", "land.gpkg", "--quantiles", "0.95", "--out", "map.tif"]
        start = time.perf_counter()
        _, status, usage = os.wait4(subprocess.Popen(command, cwd=folder).pid, 0)
        seconds = time.perf_counter() - start
        assert status == 0
        peak, size = usage.ru_maxrss * 1024 / 1e9, (folder / "map.tif").stat().st_size / 1e6
        print(
            f"{region}, {side:,} × {side:,} cells: {seconds:.0f} s, peak {peak:.2f} GB, file "
            f"{size:.0f} MB, largest error {largest_error(folder, result, side):.1e}"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
