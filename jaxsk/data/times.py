"""Times as numbers. A date is the number of days since 1 January 1970, in UTC."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsk._core.arguments import as_list
from jaxsk._core.errors import InputError, warn
from jaxsk.data.arrays import MISSING_TEXT, as_numbers, place_of
from jaxsk.data.labels import date_readings, is_date
from jaxsk.geometry.lag import in_days

_DAY = 86_400_000_000  # microseconds
_MOMENTS = datetime.date, np.datetime64, pd.Period
_COMPACT = re.compile(r"(1[6-9]|2[0-2])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_MONTH, _STAMP = re.compile(r"\d{4}[-/](0?[1-9]|1[0-2])"), re.compile(r"\d{8}[T ]\d\d")


def as_times(values: Any, name: str, na_values: Any = None) -> np.ndarray:
    """Numbers in float64, or dates in `datetime64`, with NaN or NaT for whatever is missing."""
    if np.ma.isMaskedArray(values) and values.dtype.kind == "M":
        values = values.filled(np.datetime64("NaT"))
    if isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype):
        values = pd.DatetimeIndex(values).tz_convert(None)
    try:
        cells = np.asarray(values)
    except ValueError:
        return as_numbers(values, name)  # which refuses them
    if cells.dtype.kind == "M":
        return cells.astype("datetime64[us]")
    if cells.dtype.kind == "m":
        return in_days(cells, name)
    if cells.dtype.kind == "f" and np.isnan(cells).any() and np.all(np.nan_to_num(cells) % 1 == 0):
        # pandas turns whole numbers into floats where one is missing.
        cells = np.where(np.isnan(cells), "", np.char.mod("%.0f", cells))
    if not holds_dates(cells, na_values):
        return as_numbers(values, name, na_values)
    codes, labels = pd.factorize(cells.ravel().astype(object))
    dates, unread = _read_dates(labels, name, na_values)
    _check_calendar(labels, dates, name)
    if unread.any():
        flat = int(np.argmax(codes == unread.argmax()))
        raise InputError(
            f"{name} has {str(cells.flat[flat])[:40]!r} in {place_of(values, cells.shape, flat)}, "
            "which is not a date like the others: write every date as year-month-day."
        )
    return np.append(dates, np.datetime64("NaT", "us"))[codes].reshape(cells.shape)


def _check_calendar(labels: np.ndarray, dates: np.ndarray, name: str) -> None:
    """Refuses the dates of a climate model's calendar, unless they are as far apart in ours."""
    own = np.flatnonzero([hasattr(label, "calendar") for label in labels])
    if not len(own):
        return
    first = labels[own[0]]
    if all(labels[k].calendar == first.calendar for k in own):
        lags = np.array([labels[k] - first for k in own], "timedelta64[us]")
        if np.array_equal(lags, dates[own] - dates[own[0]]):
            return
    raise InputError(
        f"{name} is in the calendar {first.calendar!r}, whose days are not those of real dates: "
        "give numbers, as from cftime.date2num(times, 'days since 2000-01-01')."
    )


def holds_dates(values: Any, na_values: Any) -> bool:
    """Whether text or objects are dates. Whole numbers are, if all are like 20240131."""
    cells = np.asarray(values)
    if cells.dtype.kind not in "OUTiu":
        return False
    if cells.dtype.kind in "iu" and not np.any((cells > 16_000_000) & (cells < 23_000_000)):
        return False
    labels, missing = pd.factorize(cells.ravel().astype(object))[1], _missing_text(na_values)
    present = [text for x in labels if (text := str(x).strip()).lower() not in missing]
    if present and all(map(_COMPACT.fullmatch, present)):
        return True
    some = present[:: 1 + len(present) // 1000]
    return any(isinstance(x, _MOMENTS) for x in labels[:1000]) or any(map(_is_date, some))


def warn_of_date_numbers(times: Float[np.ndarray, " sites"], name: str) -> None:
    """As numbers, 202312 and 202401 lie 89 apart."""
    if not (times.size and 160_000 < times.min() < times.max() < 23_000_000):
        return
    labels = np.unique(times)
    days = labels if labels[-1] > 230_000 else 100 * labels + 1
    if len(days) > 2 and all(_COMPACT.fullmatch(f"{day:.15g}") for day in days):
        warn(
            f"{name!r} has times such as {labels[0]:.0f}, which look like dates but count as plain "
            "numbers: if they are dates, write them as year-month-day or year-month."
        )


def _missing_text(na_values: Any) -> set[str]:
    return {*MISSING_TEXT, "nat", *(str(code).strip().lower() for code in as_list(na_values))}


def _is_date(text: str) -> bool:
    return is_date(text) or bool(_MONTH.fullmatch(text) or _STAMP.match(text))


def to_days(dates: np.ndarray) -> Float[np.ndarray, "..."]:
    return (dates - np.datetime64(0, "us")) / np.timedelta64(_DAY, "us")


def to_dates(days: Float[np.ndarray, "..."]) -> np.ndarray:
    """The inverse of `to_days`, to the microsecond."""
    whole, part = np.divmod(np.nan_to_num(days), 1.0)
    ticks = whole.astype(np.int64) * _DAY + np.rint(part * _DAY).astype(np.int64)
    return np.where(np.isnan(days), np.datetime64("NaT", "us"), ticks.astype("datetime64[us]"))


def as_duration(value: Any, name: str) -> Float[np.ndarray, "..."]:
    """Time lags as numbers. A `timedelta` becomes days."""
    if isinstance(value, datetime.timedelta):
        return in_days(value, name)
    if isinstance(value, list | tuple) and value:
        return np.array([as_duration(each, name) for each in value])
    if isinstance(value, float) and value == np.inf:
        return np.array(value)
    if isinstance(value, int):
        return as_numbers(value, name)
    lags = as_times(value, name)
    if lags.dtype.kind == "M":
        raise InputError(f"{name} is a time lag, not a date: give a number, for dates in days.")
    return lags


def _read_dates(labels: np.ndarray, name: str, na_values: Any) -> tuple[np.ndarray, np.ndarray]:
    """The date of each label, and which labels are neither a date nor missing."""
    text = pd.Index([str(x.start_time if isinstance(x, pd.Period) else x).strip() for x in labels])
    missing = text.str.lower().isin(_missing_text(na_values))
    dated = np.array([_is_date(x) or bool(_COMPACT.fullmatch(x)) for x in text])
    readings = date_readings(text.where(dated & ~missing))
    readings.sort(key=lambda dates: dates.isna().sum())
    best, other = (dates.to_numpy("datetime64[us]") for dates in readings)
    unread, differ = np.isnat(best) & ~missing, (best != other) & ~missing
    if not unread.any() and differ.any() and not np.isnat(other[~missing]).any():
        k = differ.argmax()
        raise InputError(
            f"{name} has {text[k]!r}, which may be {readings[0][k]:%Y-%m-%d} (day first) or "
            f"{readings[1][k]:%Y-%m-%d} (month first): write every date as year-month-day."
        )
    # A year of two digits is read as one within 50 years of today, which can split a record.
    for k in np.flatnonzero(best > np.datetime64("today") + np.timedelta64(366, "D")):
        year = readings[0][k].year
        if str(year) not in text[k]:
            raise InputError(
                f"{name} has {text[k]!r}, which may be in {year - 100} or in {year}: write every "
                "year with four digits."
            )
    return best, unread
