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
    """Reads observations from a CSV file, or another table, with a row for each site and replicate.

    Args:
        path: A local CSV file, which may be compressed with gzip, bzip2 or xz, or an open one. A
            name that ends in `.xlsx`, `.gpkg`, `.geojson`, `.shp`, `.fgb` or `.parquet` is read in
            that format, and points with a geometry need no columns of coordinates.
        value: The column of the values, or a list of two or more for several variables.
        x, y, z, lon, lat: The columns of the coordinates: Cartesian ones, or else degrees.
        time: The column of numbers or dates, for data that are correlated in time.
        covariates: The columns of the covariates. The list may hold a dict of rasters too, as in
            `["soil", {"elevation": "dem.tif"}]`.
        radius, metric, crs, categorical: As for `Sites`.
        na_values: Numbers or text that stand for a missing value.
        encoding, delimiter, decimal: How the file is written. Each is found from the file unless
            it is given; a file with two readings is refused.
        exposure: The column of the area, time or number of trials of each count.
        error: The column of each site's known measurement error, as a standard deviation.
        layer: The sheet of a workbook or the layer of a GeoPackage, where several would do.
        replicate: The column that tells independent replicates, such as years, apart.
        censored: `True` reads values such as `<0.5` and `>100`. Or a column of flags, in which
            true, 1 or `<` marks a value below its limit, and `>` one above.

    Returns:
        The values, with their sites and covariates.

    Example:
        >>> import io
        >>> file = io.StringIO("east,north,lead\\n0,0,<0.5\\n3,4,1.2\\n6,1,2.0\\n")
        >>> data = sk.read_csv(file, value="lead", x="east", y="north", censored=True)
        >>> data.values.tolist(), data.n_censored
        ([0.5, 1.2, 2.0], 1)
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
    """Reads sites with no values, such as the targets of a prediction: one for each row of a table.

    Args:
        path: A local CSV file, which may be compressed with gzip, bzip2 or xz, or an open one. A
            name that ends in `.xlsx`, `.gpkg`, `.geojson`, `.shp`, `.fgb` or `.parquet` is read in
            that format, and points with a geometry need no columns of coordinates.
        x, y, z, lon, lat: The columns of the coordinates: Cartesian ones, or else degrees.
        time: The column of numbers or dates, for data that are correlated in time.
        covariates: The columns of the covariates. The list may hold a dict of rasters too, as in
            `["soil", {"elevation": "dem.tif"}]`.
        radius, metric, crs, categorical: As for `Sites`.
        na_values: Numbers or text that stand for a missing value.
        encoding, delimiter, decimal: How the file is written. Each is found from the file unless
            it is given; a file with two readings is refused.
        exposure: The column of the area, time or number of trials of each count.
        error: The column of each site's known measurement error, as a standard deviation.
        layer: The sheet of a workbook or the layer of a GeoPackage, where several would do.

    Returns:
        The sites, in the order of the rows.

    Example:
        >>> import io
        >>> sites = sk.read_sites(io.StringIO("east,north\\n0,0\\n3,4\\n"), x="east", y="north")
        >>> float(sites.distance(0, 1))
        5.0
    """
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
