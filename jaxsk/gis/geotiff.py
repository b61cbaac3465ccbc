"""GeoTIFF files, written a window at a time and whole or not at all."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxsk._backend.batches import batches
from jaxsk._core.errors import InputError
from jaxsk._core.files import as_path, atomic_path
from jaxsk._core.progress import Progress
from jaxsk.gis.cells import RasterCells
from jaxsk.gis.crs import parsed
from jaxsk.gis.extra import require
from jaxsk.gis.raster import GDAL_CACHE

GEOTIFF = (".tif", ".tiff")
_TILE = 256
_MOST_BANDS = 65_535
# What a GIS keeps beside a raster, and would go on showing in place of the new one.
_SIDECARS = (".aux.xml", ".ovr", ".msk")

# The values at some sites, and the site in each cell or −1.
Band = tuple[Float[np.ndarray, " sites"], Int[np.ndarray, "height width"]]


def write_geotiff(
    path: Any,
    cells: RasterCells,
    crs: str | None,
    names: Sequence[str],
    bands: Iterator[Band],
    *,
    dtype: str = "float64",
    units: Sequence[str] = (),
    progress: bool | None = None,
) -> None:
    """Writes one named band after another, north up, with NaN as nodata."""
    rasterio, given = require("rasterio"), as_path(path)
    if given.suffix.lower() not in GEOTIFF:
        raise InputError(f"A GeoTIFF's name ends in .tif or .tiff, and {given.name!r} does not.")
    if dtype not in ("float32", "float64"):
        raise InputError(f"dtype is 'float64' or 'float32', not {dtype!r}.")
    if len(names) > _MOST_BANDS:
        raise InputError(f"{len(names):,} bands are too many for a GeoTIFF: write NetCDF.")
    cells, turn = cells.north_up()
    profile = {
        "width": cells.width,
        "height": cells.height,
        "count": len(names),
        "dtype": dtype,
        "nodata": np.nan,
        "crs": None if crs is None else parsed(crs).to_wkt(),
        "transform": rasterio.Affine(*cells.affine),
    }
    storage = {"tiled": True, "interleave": "band", "bigtiff": "if_safer"}
    storage |= {"compress": "deflate", "predictor": 3, "zlevel": 1}
    with (
        atomic_path(path, [given.name + end for end in _SIDECARS]) as temporary,
        rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE),
        Progress("Writing", progress) as bar,
    ):
        n_values = 0
        with rasterio.open(temporary, "w", "GTiff", **profile, **storage) as file:
            file.descriptions = tuple(names)
            if any(units):
                file.units = tuple(units)
            for number in file.indexes:
                values, site = next(bands)
                for rows, window in _windows(cells):
                    index = site[turn][rows]
                    part = np.where(index < 0, np.nan, values[index]).astype(dtype)
                    file.write(part, number, window=window)
                    n_values += int(np.count_nonzero(~np.isnan(part)))
                    bar.update((number - 1 + rows.stop / cells.height) / len(names))
                del values  # before the next band is worked out
        _check_written(temporary, cells, n_values)


def _windows(cells: RasterCells) -> Iterator[tuple[slice, Any]]:
    for rows in batches(cells.height, _TILE):
        yield rows, ((rows.start, rows.stop), (0, cells.width))


def _check_written(path: Path, cells: RasterCells, n_values: int) -> None:
    """GDAL writes its last tiles on closing, when a full disk raises nothing."""
    with require("rasterio").open(path) as file:
        for number in file.indexes:
            for _, window in _windows(cells):
                n_values -= int(np.count_nonzero(~np.isnan(file.read(number, window=window))))
    if n_values:
        raise OSError("it was cut short")
