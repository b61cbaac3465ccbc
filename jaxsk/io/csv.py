"""Data and sites from CSV files."""

from typing import Any

from jaxsk._core.arguments import as_list
from jaxsk._core.errors import InputError
from jaxsk.data import Data, Sites
from jaxsk.data.censoring import flag_names
from jaxsk.data.frames import axes_given
from jaxsk.data.sites import EARTH_RADIUS
from jaxsk.io.table import read_table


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
) -> Data:
    """Reads observations from a CSV file with one row for each site and replicate.

    Args:
        path: A local file, which may be compressed with gzip, bzip2 or xz, or an open file.
        value, x, y, z, lon, lat, time, covariates, replicate, radius, metric, na_values:
            As for `Data.from_frame`.
        encoding, delimiter, decimal: How the file is written. Each is found from the file unless
            it is given; a file with two readings is refused.
        exposure, censored: As for `Data.from_frame`.
    """
    axes = axes_given(x=x, y=y, z=z, lon=lon, lat=lat)
    numbers = [*as_list(value), *axes.values(), *as_list(covariates), *as_list(exposure)]
    form = na_values, encoding, delimiter, decimal
    flags = [name for name in flag_names(censored, len(as_list(value))) if name is not None]
    limits = as_list(value) if censored else []
    frame = read_table(path, numbers, as_list(replicate) + flags, *form, time=time, limits=limits)
    if frame.empty:
        raise InputError("The file has a header but no row of data: add a row for each site.")
    return Data.from_frame(
        frame,
        value=value,
        **axes,
        time=time,
        covariates=covariates,
        replicate=replicate,
        radius=radius,
        metric=metric,
        na_values=na_values,
        exposure=exposure,
        censored=censored,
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
) -> Sites:
    """Reads one site for each row of a CSV file. The arguments are those of `read_csv`."""
    axes = axes_given(x=x, y=y, z=z, lon=lon, lat=lat)
    numbers = [*axes.values(), *as_list(covariates), *as_list(exposure)]
    frame = read_table(path, numbers, [], na_values, encoding, delimiter, decimal, time=time)
    return Sites.from_frame(
        frame,
        **axes,
        time=time,
        covariates=covariates,
        exposure=exposure,
        radius=radius,
        metric=metric,
        na_values=na_values,
    )
