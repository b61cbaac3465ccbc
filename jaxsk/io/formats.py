"""Tables and maps in the format that the name of a file asks for."""

from typing import Any

import pandas as pd

from jaxsk._core.errors import InputError
from jaxsk._core.files import as_path, atomic_path, check_place
from jaxsk.data import Data, Sites
from jaxsk.gis.extra import require
from jaxsk.gis.geotiff import GEOTIFF
from jaxsk.gis.raster import NETCDF
from jaxsk.gis.vectors import VECTORS, check_vector_output, write_vectors
from jaxsk.io.write import write_csv
from jaxsk.prediction import Prediction
from jaxsk.prediction.dataset import make_dataset
from jaxsk.prediction.grid_layout import raster_layout
from jaxsk.prediction.layers import Layers, with_points, write_raster

_TEXT = ("", ".csv", ".txt", ".tsv")
_COMPRESSED = (".gz", ".bz2", ".xz", ".zip")
FORMATS = ".csv, .tif, .nc, .gpkg, .geojson, .shp, .fgb or .parquet"


def _suffix(path: Any) -> str:
    """Of a compressed table, that of the table."""
    if path is None:
        return ""
    given = as_path(path)
    suffix, inner = given.suffix.lower(), given.with_suffix("").suffix.lower()
    return inner if suffix in _COMPRESSED and inner in _TEXT else suffix


def check_output(path: Any, sites: Sites | None = None) -> None:
    """Refuses, before any work, a file that cannot be written, or cannot hold these sites."""
    if path is None:
        return
    check_place(path)
    suffix = _suffix(path)
    if suffix not in (*_TEXT, *GEOTIFF, *NETCDF, *VECTORS):
        raise InputError(f"There is no format {suffix!r}: give a name that ends in {FORMATS}.")
    if suffix in GEOTIFF:
        require("rasterio")
    if suffix in GEOTIFF and sites is not None:
        raster_layout(sites)
    if suffix in VECTORS and sites is not None:
        check_vector_output(path, sites.assumed_crs)


def write_prediction(
    prediction: Prediction,
    path: Any,
    quantiles: Any = (),
    exceedance: Any = (),
    units: str | None = None,
) -> None:
    """Writes a prediction, to standard output if `path` is `None`."""
    if _suffix(path) in GEOTIFF:
        prediction.to_raster(path, quantiles, exceedance, units=units)
    elif _suffix(path) in NETCDF:
        _write_netcdf(prediction.to_xarray(quantiles, exceedance, units=units), path)
    else:
        write_points(prediction.to_frame(quantiles, exceedance), prediction.sites, path)


def write_data(data: Data, path: Any, names: Any = None, units: str | None = None) -> None:
    """Writes values, such as draws. `names` renames the columns of a table."""
    if _suffix(path) in GEOTIFF:
        write_raster(Layers.of(data, units), path)
    elif _suffix(path) in NETCDF:
        _write_netcdf(make_dataset(Layers.of(data, units)), path)
    else:
        frame = data.to_frame()
        renamed = frame.rename(columns=names or {})
        write_points(renamed if renamed.columns.is_unique else frame, data.sites, path)


def write_points(frame: pd.DataFrame, sites: Sites, path: Any) -> None:
    """Writes a table in which these sites run fastest."""
    if _suffix(path) in VECTORS:
        write_vectors(with_points(frame, sites), path)
    else:
        write_csv(frame, path)


def _write_netcdf(dataset: Any, path: Any) -> None:
    with atomic_path(path) as temporary:
        dataset.to_netcdf(temporary, engine="scipy")
