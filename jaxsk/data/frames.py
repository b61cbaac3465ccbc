"""Columns of a table: finding them by name, and arranging long tables by replicate and site."""

import unicodedata
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from pandas.tseries.api import guess_datetime_format

from jaxsk.data.arrays import MISSING_TEXT, as_list, as_names, as_numbers
from jaxsk.errors import InputError, unknown_name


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
    if np.ndim(name):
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
    if not np.ndim(name) and name in frame.index.names and name not in frame.columns:
        return pd.Series(frame.index.get_level_values(name), frame.index)
    return frame.iloc[:, find_column(frame.columns, name)]


def number_column(frame: Any, name: Any, na_values: Any) -> pd.Series:
    """The named column in float64. It keeps its index, so that later refusals can name a row."""
    column = column_of(frame, name)
    return pd.Series(as_numbers(column, f"The column {name!r}", na_values), column.index)


def site_columns(
    frame: Any, axes: dict[str, Any], covariates: Any, na_values: Any
) -> dict[str, Any]:
    """The coordinates and covariates that `Sites` takes, from the names of their columns."""
    if len(set(map(str, axes.values()))) < len(axes):
        raise InputError(f"{' and '.join(axes)} name the same column: give each axis its own.")
    names = as_names(covariates, "covariate")
    return {
        **{axis: number_column(frame, name, na_values) for axis, name in axes.items()},
        "covariates": {name: number_column(frame, name, na_values) for name in names},
    }


def make_frame(columns: list[tuple[str, np.ndarray]]) -> pd.DataFrame:
    """A frame in which a covariate that repeats a coordinate, as a trend does, stands once."""
    kept: dict[str, np.ndarray] = {}
    for name, column in columns:
        while name in kept and not pd.Series(kept[name]).equals(pd.Series(column)):
            name += "_"
        kept[name] = column
    return pd.DataFrame(kept)


def replicate_numbers(column: pd.Series) -> tuple[Int[np.ndarray, " rows"], tuple[Any, ...]]:
    """Each row's replicate, or −1 if it has none, and the labels.

    Numbers and dates are sorted. Other labels keep the order in which they first appear.
    """
    try:
        codes, labels = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
    except TypeError:
        raise InputError("A replicate's label must be a number, a date or text.") from None
    if labels.inferred_type == "string":
        text = labels.str.strip()
        labels = _interpret(text.where(~text.str.lower().isin(MISSING_TEXT)))
    merged, labels = pd.factorize(labels, sort=labels.dtype.kind in "biufmM")
    if labels.dtype.kind == "f" and np.all((np.abs(labels) < 2**53) & (np.floor(labels) == labels)):
        labels = labels.astype(np.int64)
    return np.append(merged, -1)[codes], tuple(labels.tolist())


def _interpret(text: pd.Index) -> pd.Index:
    """Labels as numbers, or as dates if they have one reading only, or else as they are."""
    present = text.dropna()
    if present.empty:
        return text
    numbers = pd.to_numeric(text, errors="coerce")
    if numbers.notna().sum() == len(present):
        # Months written as 2005.1 and 2005.10 are two labels.
        return numbers if numbers.nunique() == present.nunique() else text
    readings = []
    with warnings.catch_warnings(action="ignore"):
        forms = {guess_datetime_format(present[0], dayfirst=first) for first in (False, True)}
        for form in forms:
            if form and "%Y" in form and not (form.startswith("%Y") and form[3:5] == "%d"):
                dates = pd.to_datetime(text, format=form, errors="coerce", utc="%z" in form)
                readings += [dates] if dates.notna().sum() == len(present) else []
    return readings[0] if readings and readings[0].equals(readings[-1]) else text


def site_numbers(
    points: Float[np.ndarray, "rows dim"], replicate: Int[np.ndarray, " rows"]
) -> Int[np.ndarray, " rows"]:
    """Each row's site, in order of appearance. A replicate's second row at a place is a new one."""
    table = pd.DataFrame(points + 0.0)
    place = table.groupby(list(table.columns), sort=False).ngroup()
    visit = place.groupby([place, replicate], sort=False).cumcount()
    return pd.factorize(place * len(table) + visit)[0]
