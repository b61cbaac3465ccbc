"""The labels of replicates: numbers, dates in their many spellings, or any text."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxsk._core.arguments import as_list
from jaxsk._core.errors import InputError
from jaxsk.data.arrays import MISSING_TEXT

_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](?:\d{4}|\d\d)\b")
_PLAIN_DATE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d|(?=.*\d{4}).*\b[A-Za-z]{3}|\d\d?-[A-Za-z]{3}-\d\d"
)
# pandas reads UTC+2 as POSIX does, two hours behind. JavaScript adds the zone's name in brackets.
_NAMED_OFFSET = re.compile(
    r"\s*\(?(?:UTC?|GMT)\s*([-+−])\s*(\d\d?):?(\d\d)?\)?(?:\s*\(.*\))?$", re.I
)


def replicate_numbers(
    column: pd.Series, na_values: Any = None
) -> tuple[Int[np.ndarray, " rows"], tuple[Any, ...]]:
    """Each row's replicate, or −1 if it has none, and the labels.

    Numbers and dates are sorted. Other labels keep the order in which they first appear.
    """
    try:
        codes, labels = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
    except TypeError:
        raise InputError("A replicate's label must be a number, a date or text.") from None
    missing = [*as_list(na_values), *map(str, as_list(na_values))]
    if labels.inferred_type == "string":
        text = labels.str.strip()
        labels = _interpret(text.where(~(text.str.lower().isin(MISSING_TEXT) | text.isin(missing))))
    coded = labels.astype(object).isin(missing)
    if coded.any():
        labels = labels.where(~coded)
    merged, labels = pd.factorize(labels, sort=labels.dtype.kind in "biufmM")
    if labels.dtype.kind == "f" and np.all((np.abs(labels) < 2**53) & (np.floor(labels) == labels)):
        labels = labels.astype(np.int64)
    return np.append(merged, -1)[codes], tuple(labels.tolist())


def _interpret(text: pd.Index) -> pd.Index:
    """Labels as numbers, or as dates if they have one reading only, or else as they are."""
    present = text.dropna()
    numbers = pd.to_numeric(text, errors="coerce")
    if numbers.notna().sum() == len(present):
        # Months written as 2005.1 and 2005.10 are two labels, but 1, 01 and 1.0 are one.
        are_whole = all(n % 1 == 0 and abs(n) < 2**53 for n in numbers.dropna().tolist())
        return numbers if are_whole or numbers.nunique() == present.nunique() else text
    if not all(map(is_date, present)):
        return text
    valid = [dates for dates in date_readings(text) if dates.notna().sum() == len(present)]
    if valid and valid[0].equals(valid[-1]):
        return valid[0]
    # With two readings the labels can stay text, unless it matters which rows belong together.
    if valid and not np.array_equal(*(pd.factorize(dates)[0] for dates in valid)):
        k = int(np.argmax((valid[0] != valid[1]) & text.notna()))
        raise InputError(
            f"The replicate {text[k]!r} may be {valid[0][k]:%Y-%m-%d} or {valid[1][k]:%Y-%m-%d}: "
            f"write every date as year-month-day."
        )
    return text


def is_date(label: str) -> bool:
    """Whether the text has the look of a date."""
    return bool(_DAY_AND_MONTH.match(label) or _PLAIN_DATE.match(label))


def date_readings(text: pd.Index) -> list[pd.Index]:
    """The dates with the day first, and with the month first."""
    return [_as_dates(text, dayfirst) for dayfirst in (True, False)]


def _plain_offset(match: re.Match[str]) -> str:
    sign, hours, minutes = match.groups("00")
    return f" {sign.replace('−', '-')}{int(hours):02}:{minutes}"


def _as_dates(text: pd.Index, dayfirst: bool) -> pd.Index:
    """The dates, with none where a label cannot be read in this order of day and month."""

    def month_first(label: str) -> str | None:
        label = _NAMED_OFFSET.sub(_plain_offset, label)
        match = _DAY_AND_MONTH.match(label)
        if match is None:
            return label
        day, month = match.groups() if dayfirst else match.groups()[::-1]
        return f"{month}/{day}/{label[match.end(2) + 1 :]}" if int(month) <= 12 else None

    with warnings.catch_warnings(action="ignore"):
        labels = text.map(month_first, na_action="ignore")
        return pd.to_datetime(labels, format="mixed", errors="coerce", utc=True).tz_localize(None)
