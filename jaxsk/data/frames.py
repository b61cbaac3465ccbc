"""Columns of a table, found by name and read as numbers."""

import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int8

from jaxsk._core.errors import InputError, unknown_name
from jaxsk.data.arrays import as_numbers
from jaxsk.data.censoring import flag_names, join_sides, read_limits
from jaxsk.data.classes import read_covariate
from jaxsk.data.covariates import covariate_sources, declared_levels
from jaxsk.data.geoframes import (
    are_its_points,
    frame_crs,
    has_geometry,
    point_columns,
    warn_of_unused_heights,
)
from jaxsk.data.times import as_times
from jaxsk.geometry.longitudes import in_one_piece
from jaxsk.gis.crs import as_crs, is_geographic
from jaxsk.gis.raster import is_raster


def axes_given(**axes: Any) -> dict[str, Any]:
    """Those of `x`, `y`, `z`, `lon` and `lat` that were given, which must span a space."""
    given = {name: values for name, values in axes.items() if values is not None}
    if set(given) != {"lon", "lat"} and not (given and set(given) <= {"x", "y", "z"}):
        alone = " alone" if len(given) == 1 else ""
        got = f", not {' with '.join(given)}{alone}" if given else ""
        raise InputError(f"Give both lon= and lat=, or one to three of x=, y= and z={got}.")
    return given


def folded(name: Any) -> str:
    """A name without its letter case, its outer spaces, and the kind of its inner ones."""
    text = unicodedata.normalize("NFKC", str(name)).casefold().replace("_", " ")
    return " ".join(text.replace("\ufeff", "").replace("\u200b", "").split())


def find_column(columns: Iterable[Any], name: Any) -> int:
    """The position of the column with this name, or else with this name spelt loosely."""
    if not pd.api.types.is_scalar(name):
        raise InputError(f"A column is given by its name, not by a {type(name).__name__}.")
    columns = list(columns)
    for spelling in (str, lambda each: str(each).strip(), folded):
        matches = [k for k, each in enumerate(columns) if spelling(each) == spelling(name)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            both = " and ".join(f"{columns[k]!r} (column {k + 1})" for k in matches[:2])
            raise InputError(f"The name {name!r} fits both {both}: rename one of them.")
    raise unknown_name("column", name, [" ".join(str(each).split())[:40] for each in columns])


def as_frame(frame: Any) -> pd.DataFrame:
    if isinstance(frame, pd.DataFrame):
        return frame
    try:
        return frame.to_pandas() if hasattr(frame, "to_pandas") else pd.DataFrame(frame)
    except (TypeError, ValueError):
        raise InputError(
            f"A table is a pandas frame or a dict of equally long columns, not this "
            f"{type(frame).__name__}. For a file, use read_csv."
        ) from None


def column_of(frame: Any, name: Any) -> pd.Series:
    """The named column, or level of the index."""
    frame = as_frame(frame)
    if isinstance(name, str) and name in frame.index.names and name not in frame.columns:
        return pd.Series(frame.index.get_level_values(name), frame.index)
    return frame.iloc[:, find_column(frame.columns, name)]


def number_column(frame: Any, name: Any, na_values: Any) -> pd.Series:
    """The named column in float64. It keeps its index, so that later refusals can name a row."""
    column = column_of(frame, name)
    return pd.Series(as_numbers(column, f"The column {name!r}", na_values), column.index)


def value_columns(
    frame: Any, names: tuple[str, ...], censored: Any, na_values: Any
) -> tuple[Float[np.ndarray, "rows variables"], Int8[np.ndarray, "rows variables"] | None]:
    """The values in the named columns, and with `censored` the side of each."""
    flags = flag_names(censored, len(names))
    if censored is None or (isinstance(censored, bool | np.bool_) and not censored):
        return np.column_stack([number_column(frame, name, na_values) for name in names]), None
    values, sides = [], []
    for name, flag in zip(names, flags, strict=True):
        numbers, side = read_limits(column_of(frame, name), f"The column {name!r}", na_values)
        if flag is not None:
            side = join_sides(side, column_of(frame, flag), f"The column {flag!r}")
        values.append(numbers)
        sides.append(side)
    return np.column_stack(values), np.column_stack(sides)


def site_columns(
    frame: Any,
    axes: dict[str, Any],
    time: Any,
    covariates: Any,
    sizes: dict[str, Any],
    na_values: Any,
    crs: Any,
    categorical: Any,
) -> dict[str, Any]:
    """The arguments of `Sites`, from the names of their columns. Rasters are passed on.

    `sizes` names the columns of the exposure and of the error, or has `None` for them.
    """
    columns, names = _place_columns(frame, axes, na_values, crs)
    if time is not None:
        names["time"] = time
        columns["time"] = as_times(column_of(frame, time), f"The column {time!r}", na_values)
    if len(set(map(str, names.values()))) < len(names):
        raise InputError(f"{' and '.join(names)} name the same column: give each axis its own.")
    sources, declared = covariate_sources(covariates), declared_levels(categorical)
    for name, source in column_sources(sources).items():
        label = f"The column {source!r}"
        sources[name] = read_covariate(column_of(frame, source), label, name in declared, na_values)
    lon = columns.get("x" if "x" in columns and is_geographic(as_crs(columns["crs"])) else "lon")
    return {
        **columns,
        "covariates": with_whole_trends(sources, lon),
        **{
            k: number_column(frame, name, na_values)
            for k, name in sizes.items()
            if name is not None
        },
        "axis_names": tuple(map(str, names.values())),
    }


def column_sources(sources: dict[str, Any]) -> dict[str, str]:
    """Those of `covariate_sources` that name a column. A name alone is never a raster's path."""
    return {
        name: source
        for name, source in sources.items()
        if isinstance(source, str) and (source == name or not is_raster(source))
    }


def with_whole_trends(covariates: dict[str, Any], lon: Any) -> dict[str, Any]:
    """A covariate that is the longitude must not jump at the date line, or at Greenwich."""
    return {
        name: in_one_piece(values) if _is_longitude(values, lon) else values
        for name, values in covariates.items()
    }


def _is_longitude(values: Any, lon: Any) -> bool:
    is_column = isinstance(values, np.ndarray) and values.dtype.kind == "f" and lon is not None
    return is_column and np.array_equal(values, lon, equal_nan=True)


def _place_columns(
    frame: Any, axes: dict[str, Any], na_values: Any, crs: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The coordinates and the CRS, and the name of each axis.

    A GeoDataFrame's points serve where no coordinate is named, or only `z`.
    """
    z = axes.get("z")
    if not has_geometry(frame) or any(axes[axis] is not None for axis in axes.keys() - {"z"}):
        names = axes_given(**axes)
        columns = {axis: number_column(frame, name, na_values) for axis, name in names.items()}
        east, north, *_ = [*columns.values(), None]
        if has_geometry(frame) and north is not None and are_its_points(frame, east, north):
            own = frame_crs(frame, crs)
            # Degrees that are named as x and y are asked to be planar.
            crs = own if is_geographic(own) == ("lon" in names) else crs
        return columns | {"crs": crs}, names
    crs = frame_crs(frame, crs)
    columns = point_columns(frame, crs, with_z=z == frame.geometry.name)
    names = {axis: axis for axis in columns}
    if z is not None and "lon" in columns:
        raise InputError("Points in degrees take no z: project them first, with .to_crs(…).")
    if z is not None:
        names["z"] = z
        if "z" not in columns:
            columns["z"] = number_column(frame, z, na_values)
    elif "z" not in columns:
        warn_of_unused_heights(frame)
    return columns | {"crs": crs}, names


def make_frame(columns: list[tuple[str, Any]]) -> pd.DataFrame:
    """A frame in which a covariate that repeats a coordinate, as a trend does, stands once."""
    kept: dict[str, np.ndarray] = {}
    for name, column in columns:
        while name in kept and not pd.Series(kept[name]).equals(pd.Series(column)):
            name += "_"
        kept[name] = column
    return pd.DataFrame(kept)
