"""Data and sites from CSV files, workbooks, and a GIS's files of points."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxsk._core.arguments import as_list
from jaxsk._core.errors import InputError
from jaxsk.data import Data, Sites
from jaxsk.data.censoring import flag_names
from jaxsk.data.coordinates import EARTH_RADIUS
from jaxsk.data.covariates import covariate_sources, declared_levels
from jaxsk.data.frames import axes_given, column_sources
from jaxsk.gis.vectors import VECTORS
from jaxsk.io.table import read_table, suffix_of


def read_csv(
    path: Any,
    *,
    value: Any,
    x: str | None = None,
    y: str | None = None,
    z: str | None = None,
    lon: str | None = None,
    lat: str | None = None,
    time: str | None = None,
    covariates: Any = None,
    replicate: str | None = None,
    radius: float = EARTH_RADIUS,
    metric: str = "great-circle",
    na_values: Any = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    exposure: str | None = None,
    censored: Any = None,
    crs: Any = None,
    categorical: Any = None,
    layer: str | None = None,
    error: str | None = None,
) -> Data:
    """Reads observations from a table with one row for each site and replicate.

    Args:
        path: A local CSV file, which may be compressed with gzip, bzip2 or xz, or an open one. A
            name that ends in `.xlsx`, `.gpkg`, `.geojson`, `.shp`, `.fgb` or `.parquet` is read in
            that format, and points with a geometry need no columns of coordinates.
        value, x, y, z, lon, lat, time, covariates, replicate, radius, metric, na_values:
            As for `Data.from_frame`.
        encoding, delimiter, decimal: How the file is written. Each is found from the file unless
            it is given; a file with two readings is refused.
        exposure, censored, crs, categorical, error: As for `Data.from_frame`.
        layer: The sheet of a workbook or the layer of a GeoPackage, where several would do.
    """
    places: dict[str, Any] = dict(x=x, y=y, z=z, lon=lon, lat=lat, time=time)
    places |= dict(covariates=covariates, exposure=exposure, categorical=categorical, error=error)
    form: dict[str, Any] = dict(
        encoding=encoding, delimiter=delimiter, decimal=decimal, layer=layer
    )
    flags = [name for name in flag_names(censored, len(as_list(value))) if name is not None]
    frame = read_columns(
        path,
        places,
        values=as_list(value),
        labels=as_list(replicate) + flags,
        limits=as_list(value) if censored else [],
        na_values=na_values,
        **form,
    )
    if frame.empty:
        raise InputError("The file has a header but no row of data: add a row for each site.")
    space: dict[str, Any] = {"radius": radius, "metric": metric, "crs": crs}
    return Data.from_frame(
        frame,
        value=value,
        replicate=replicate,
        censored=censored,
        na_values=na_values,
        **places,
        **space,
    )


def read_sites(
    path: Any,
    *,
    x: str | None = None,
    y: str | None = None,
    z: str | None = None,
    lon: str | None = None,
    lat: str | None = None,
    time: str | None = None,
    covariates: Any = None,
    radius: float = EARTH_RADIUS,
    metric: str = "great-circle",
    na_values: Any = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    exposure: str | None = None,
    crs: Any = None,
    categorical: Any = None,
    layer: str | None = None,
    error: str | None = None,
) -> Sites:
    """Reads one site for each row of a file. The arguments are those of `read_csv`."""
    places: dict[str, Any] = dict(x=x, y=y, z=z, lon=lon, lat=lat, time=time)
    places |= dict(covariates=covariates, exposure=exposure, categorical=categorical, error=error)
    form: dict[str, Any] = dict(
        encoding=encoding, delimiter=delimiter, decimal=decimal, layer=layer
    )
    frame = read_columns(path, places, na_values=na_values, **form)
    return Sites.from_frame(
        frame, radius=radius, metric=metric, crs=crs, na_values=na_values, **places
    )


def read_columns(
    path: Any,
    places: dict[str, Any],
    *,
    values: Sequence[Any] = (),
    labels: Sequence[Any] = (),
    **options: Any,
) -> pd.DataFrame:
    """The columns that the arguments of `Sites.from_frame` in `places` name, and these others."""
    axes = {axis: places.get(axis) for axis in ("x", "y", "z", "lon", "lat")}
    if suffix_of(path) not in VECTORS:
        axes = axes_given(**axes)
    columns = column_sources(covariate_sources(places.get("covariates")))
    declared = declared_levels(places.get("categorical"))
    classes = [column for name, column in columns.items() if name in declared]
    others = [column for name, column in columns.items() if name not in declared]
    sizes = [*as_list(places.get("exposure")), *as_list(places.get("error"))]
    numbers = [*values, *axes.values(), *others, *sizes]
    return read_table(
        path, numbers, [*labels, *classes], time=places.get("time"), covariates=others, **options
    )
