"""Values that are known only to lie below or above a limit, such as `<0.5`.

The side of each value is −1 for "at most this", +1 for "at least this", and 0 if it is exact.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int8

from jaxsk._core.arguments import as_list
from jaxsk._core.errors import InputError
from jaxsk._core.parameters import is_traced
from jaxsk.data.arrays import MISSING_TEXT, as_numbers, place_of, split_limit

_SIDE_OF_SIGN = {"": 0, "<": -1, ">": 1}
_SIDE_OF_FLAG = {
    **dict.fromkeys(["<", "<=", "≤", "true", "t", "yes", "y", "1", "1.0", "-1", "-1.0"], -1),
    **dict.fromkeys([">", ">=", "≥"], 1),
    **dict.fromkeys(["=", "'=", "false", "f", "no", "n", "0", "0.0", *MISSING_TEXT], 0),
}


def as_sides(censored: Any, values: Float[Any, "..."]) -> Int8[Any, "..."] | None:
    """The checked sides of these values, or `None` if no observed value is censored."""
    if censored is None:
        return None
    if isinstance(censored, str):
        raise InputError(
            f"censored takes one flag a value here, not the name {censored!r}: for a column of "
            "a table, use Data.from_frame."
        )
    is_known = not is_traced(censored)
    sides = _signed(censored) if is_known else jnp.asarray(censored)
    if sides.shape != values.shape:
        raise InputError(
            f"censored has shape {sides.shape}, but the values have {values.shape}: give one "
            "flag a value."
        )
    if not is_known:
        return -sides.astype(np.int8) if sides.dtype == bool else sides.astype(np.int8)
    return where_observed(sides, values)


def where_observed(sides: Any, values: Float[Any, "..."]) -> Int8[Any, "..."] | None:
    """The sides with 0 at each missing value, or `None` if that leaves no value censored."""
    if sides is None or is_traced(sides):
        return sides
    if not is_traced(values):
        sides = np.where(np.isnan(values), np.int8(0), sides)
    return sides if sides.any() else None


def _signed(censored: Any) -> Int8[np.ndarray, "..."]:
    numbers = np.atleast_1d(np.nan_to_num(as_numbers(censored, "censored")))
    wrong = ~np.isin(numbers, (-1, 0, 1))
    if wrong.any():
        flat = int(wrong.argmax())
        raise InputError(
            f"censored is {numbers.flat[flat]:g} in {place_of(censored, numbers.shape, flat)}: "
            "give −1 for at most this value, +1 for at least this value, or 0."
        )
    return (-numbers if _holds_booleans(censored) else numbers).astype(np.int8)


def _holds_booleans(flags: Any) -> bool:
    cells = np.asarray(flags)
    if cells.dtype.kind not in "OUT":
        return cells.dtype.kind == "b"
    return any(str(cell).strip().lower() == "true" for cell in cells.ravel())


def read_limits(
    values: Any, name: str, na_values: Any = None
) -> tuple[Float[np.ndarray, "..."], Int8[np.ndarray, "..."]]:
    """The numbers and the sides of values that may be text such as `<0.5` or `>100`."""
    if np.ma.isMaskedArray(values) or np.asarray(values, order="K").dtype.kind not in "OUT":
        numbers = as_numbers(values, name, na_values)
        return numbers, np.zeros(numbers.shape, np.int8)
    cells = np.array(values, dtype=object)
    sides = np.zeros(cells.shape, np.int8)
    codes = {code.strip() for code in as_list(na_values) if isinstance(code, str)}
    for flat, cell in enumerate(cells.ravel().tolist()):
        if isinstance(cell, str) and cell.strip() not in codes:
            sign, cells.flat[flat] = split_limit(cell)
            sides.flat[flat] = _SIDE_OF_SIGN[sign]
    labelled = pd.Series(cells, values.index) if isinstance(values, pd.Series) else cells
    return as_numbers(labelled, name, na_values), sides


def read_flags(flags: Any, name: str) -> Int8[np.ndarray, "..."]:
    """The sides from flags: true, 1 or `<` marks a value below its limit, and `>` one above."""
    cells = np.asarray(flags)
    codes, labels = pd.factorize(cells.ravel())
    words = [str(label).strip().lower() for label in labels]
    for k, word in enumerate(words):
        if word not in _SIDE_OF_FLAG:
            place = place_of(flags, cells.shape, int(np.argmax(codes == k)))
            raise InputError(
                f"{name} has {str(labels[k])[:40]!r} in {place}, which is no flag: write true, 1 "
                "or < for a value below its limit, > for one above, and false, 0 or nothing else."
            )
    if {"1", "1.0"} & set(words) and {"-1", "-1.0"} & set(words):
        raise InputError(
            f"{name} has both 1 and -1, but in a column of flags 1 marks a value below its limit: "
            "write < for those below, and > for those above."
        )
    sides = np.array([*(_SIDE_OF_FLAG[word] for word in words), 0], np.int8)
    return sides[codes].reshape(cells.shape)


def flag_names(censored: Any, n_variables: int) -> list[Any]:
    """The column of flags of each variable, or `None` where there is none."""
    if censored is None or isinstance(censored, bool | np.bool_):
        return [None] * n_variables
    names = as_list(censored)
    if len(names) != n_variables or not all(isinstance(n, str | None) for n in names):
        raise InputError(
            "censored is True, to read text such as <0.5, or names one column of flags for each "
            "column of values. An array of flags goes in Data(values, sites, censored=)."
        )
    return names


def join_sides(written: Int8[np.ndarray, " rows"], flags: pd.Series, name: str) -> np.ndarray:
    """The sides from a column of flags, and from the signs that were written with the values."""
    flagged = read_flags(flags, name)
    clash = written * flagged < 0
    if clash.any():
        raise InputError(
            f"{name} and the sign of the value disagree in "
            f"{place_of(flags, clash.shape, int(clash.argmax()))}: correct one of them."
        )
    return np.where(written == 0, flagged, written)


def as_flags(sides: Int8[np.ndarray, " rows"]) -> np.ndarray:
    """The column that `read_flags` reads back."""
    return np.array(["<", "", ">"], object)[sides + 1]
