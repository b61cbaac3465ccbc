"""Columns of a table, found by name and read as numbers."""

import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int8

from jaxsk._core.arguments import as_names
from jaxsk._core.errors import InputError, unknown_name
from jaxsk.data.arrays import as_numbers
from jaxsk.data.censoring import flag_names, join_sides, read_limits
from jaxsk.data.geoframes import has_geometry, point_columns
from jaxsk.data.times import as_times


def axes_given(**axes: Any) -> dict[str, Any]:
    """Those of `x`, `y`, `z`, `lon` and `lat` that were given, which must span a space."""
    given = {name: values for name, values in axes.items() if values is not None}
    if set(given) != {"lon", "lat"} and not (given and set(given) <= {"x", "y", "z"}):
        got = f", not {' with '.join(given)}" + " alone" * (len(given) == 1) if given else ""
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
    frame: Any, axes: dict[str, Any], time: Any, covariates: Any, exposure: Any, na_values: Any
) -> dict[str, Any]:
    """The coordinates and covariates that `Sites` takes, from the names of their columns.

    A GeoDataFrame's points serve where no coordinate is named.
    """
    names = as_names(covariates, "covariate")
    if has_geometry(frame) and all(name is None for name in axes.values()):
        columns: dict[str, Any] = point_columns(frame)
        axes = {axis: axis for axis in columns}
    else:
        axes = axes_given(**axes)
        columns = {axis: number_column(frame, name, na_values) for axis, name in axes.items()}
    if time is not None:
        axes["time"] = time
        columns["time"] = as_times(column_of(frame, time), f"The column {time!r}", na_values)
    if len(set(map(str, axes.values()))) < len(axes):
        raise InputError(f"{' and '.join(axes)} name the same column: give each axis its own.")
    return {
        **columns,
        "covariates": {name: number_column(frame, name, na_values) for name in names},
        "exposure": None if exposure is None else number_column(frame, exposure, na_values),
        "axis_names": tuple(map(str, axes.values())),
    }


def make_frame(columns: list[tuple[str, np.ndarray]]) -> pd.DataFrame:
    """A frame in which a covariate that repeats a coordinate, as a trend does, stands once."""
    kept: dict[str, np.ndarray] = {}
    for name, column in columns:
        while name in kept and not pd.Series(kept[name]).equals(pd.Series(column)):
            name += "_"
        kept[name] = column
    return pd.DataFrame(kept)
