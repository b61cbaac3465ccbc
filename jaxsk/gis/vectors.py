"""Files of points or polygons: GeoPackage, GeoJSON, shapefile, FlatGeobuf and Parquet."""

import re
import shutil
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsk._core.errors import InputError, unknown_name, warn
from jaxsk._core.files import as_path, atomic_path, existing_file
from jaxsk.gis.crs import WGS84
from jaxsk.gis.extra import require

PARQUET = (".parquet", ".geoparquet")
_DRIVERS = {
    ".gpkg": "GPKG",
    ".geojson": "GeoJSON",
    ".json": "GeoJSON",
    ".shp": "ESRI Shapefile",
    ".fgb": "FlatGeobuf",
}
VECTORS = (*_DRIVERS, *PARQUET)
_SHAPEFILE_PARTS = (".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qpj")
_SHORT_WORDS = {"quantile_": "q", "exceedance_": "p", "variance": "var", "mc_error": "mc"}


def read_vectors(path: Any, layer: str | None = None) -> pd.DataFrame:
    """The features of a local file as a GeoDataFrame, or a plain frame if it has no geometry."""
    file = existing_file(path)
    geopandas, errors = require("geopandas"), require("pyogrio.errors")
    try:
        if file.suffix.lower() in PARQUET:
            metadata = require("pyarrow.parquet").read_schema(file).metadata or {}
            return geopandas.read_parquet(file) if b"geo" in metadata else pd.read_parquet(file)
        return geopandas.read_file(file, layer=_chosen_layer(file, layer))
    except InputError:
        raise
    except (errors.DataSourceError, errors.DataLayerError, OSError, ValueError) as error:
        cause = " ".join(str(error).split())[:160].rstrip(".")
        raise InputError(f"{str(file)!r} cannot be read ({cause}): save it anew.") from None


def _chosen_layer(file: Path, layer: str | None) -> str:
    layers = require("geopandas").list_layers(file)
    if layer is not None:
        if layer not in layers["name"].tolist():
            raise unknown_name("layer", layer, layers["name"])
        return layer
    # QGIS keeps its styles in a layer with no geometry.
    names = layers.dropna()["name"].tolist() or layers["name"].tolist()
    if len(names) != 1:
        raise InputError(
            f"{str(file)!r} has the layers {', '.join(names) or 'none'}: choose one with layer=, "
            "or save it alone."
        )
    return names[0]


def check_vector_output(path: Any, crs: str | None) -> None:
    """Refuses now what `write_vectors` could not do."""
    suffix = as_path(path).suffix.lower()
    require("geopandas")
    require("pyarrow" if suffix in PARQUET else "pyogrio")
    if crs is None and _DRIVERS.get(suffix) == "GeoJSON":
        raise InputError(
            "The sites have no CRS, and GeoJSON would pass them off as degrees: give them one, "
            "or write a GeoPackage."
        )


def write_vectors(frame: Any, path: Any) -> None:
    """Writes a GeoDataFrame whole or not at all. The other layers of a GeoPackage are kept."""
    given = as_path(path)
    driver = _DRIVERS.get(given.suffix.lower())
    if driver == "GeoJSON" and frame.crs.to_epsg(min_confidence=100) is None:
        frame = frame.to_crs(WGS84)  # the format can name a CRS by its code alone
    stale = []
    if driver == "ESRI Shapefile":
        frame, stale = _for_shapefile(frame), [given.stem + part for part in _SHAPEFILE_PARTS]
    errors = require("pyogrio.errors")
    with atomic_path(path, stale) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided|.* not successfully written")
        if driver is None:
            frame.to_parquet(temporary)
            return
        if driver == "GPKG" and given.is_file():
            shutil.copyfile(given, temporary)
        options = {"spatial_index": "no"} if driver == "FlatGeobuf" else {}  # which sorts the rows
        try:
            frame.to_file(temporary, driver=driver, layer=given.stem, **options)
            written = require("pyogrio").read_dataframe(temporary, given.stem, read_geometry=False)
        except (errors.DataSourceError, errors.DataLayerError) as error:
            raise OSError(" ".join(str(error).split())[:160]) from None
        _check_written(frame, written)


def _check_written(frame: pd.DataFrame, written: pd.DataFrame) -> None:
    """GDAL goes on after a full disk, and a shapefile keeps only 15 decimals of a number."""
    if len(written) != len(frame):
        raise OSError("it was cut short")
    for name in frame.select_dtypes(float).columns.intersection(written.columns):
        ours, theirs = frame[name].to_numpy(), pd.to_numeric(written[name]).to_numpy(float)
        finite = np.isfinite(ours)
        size = np.abs(ours[finite]).max(initial=0)
        if not np.all(np.abs(theirs[finite] - ours[finite]) <= 1e-6 * size):
            raise OSError(f"the disk is full, or the format cannot hold the numbers of {name}")


def _for_shapefile(frame: Any) -> Any:
    """Names have 10 letters there, which would make `quantile_0.05` and `quantile_0.95` one."""
    names: dict[str, str] = {}
    for name in frame.columns.drop(frame.geometry.name):
        short = name
        if len(name) > 10:
            for word, letters in _SHORT_WORDS.items():
                short = short.replace(word, letters)
            short = re.sub(r"\W", "_", short.replace("-", "m"))[:10]
        count = 0
        while short.lower() in map(str.lower, names.values()):
            count += 1
            short = f"{short[:7]}_{count}"
        names[name] = short
    changes = [f"{name} is {short}" for name, short in names.items() if name != short]
    if changes:
        warn(f"A shapefile has short names: {', '.join(changes)}.")
    dates = frame.select_dtypes("datetime").columns  # its own dates have no time of day
    return frame.astype(dict.fromkeys(dates, str)).rename(columns=names)
