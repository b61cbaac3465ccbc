"""Whatever a caller holds numbers in, turned into float64 arrays of our own."""

import re
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxsk._core.arguments import as_list
from jaxsk._core.errors import InputError
from jaxsk._core.parameters import is_traced

# Text that stands for a missing value, in lower case.
MISSING_TEXT = frozenset(["", ".", "-", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none"])
_LARGEST = 1e150  # above this, squares overflow
_LIMIT = re.compile(r"\s*(?:(<=?|[≤⩽＜])|>=?|[≥⩾＞])\s*(?=[-+−]?[.,]?\d)")
_NON_DETECT = re.compile(
    r"n[./]?d\.?|(<|b)? ?(m?dl|lo[dqr]|[rq]l)|no[nt][ -]?detect\w*|tr(ace)?", re.I
)


def as_numbers(
    values: Any, name: str, na_values: Any = None, copy: bool = True
) -> Float[np.ndarray, "..."]:
    """A float64 copy with NaN for whatever is missing. Text and infinities are refused."""
    codes = as_list(na_values)
    cells = _cells(values, name)
    if cells.dtype.kind in "biuf":
        result = cells.astype(np.float64, order="C", copy=copy or bool(codes))
    elif cells.dtype.kind in "OUT":
        result = _parse(cells, values, name, codes)
    else:
        raise InputError(f"{name} must hold real numbers, not {cells.dtype}: convert it first.")
    for code in filter(lambda code: code is not None, map(number_in, codes)):
        # A code such as 9999.9 is another number once it has been stored in single precision.
        with np.errstate(over="ignore"):
            stored = np.float32(code) if cells.dtype == np.float32 else code
        result[result == stored] = np.nan
    beyond = (result > _LARGEST) | (result < -_LARGEST)
    if beyond.any():
        raise _bad_cell(cells, values, name, int(beyond.argmax()), "is infinite or too large")
    return result


def _cells(values: Any, name: str) -> np.ndarray:
    if isinstance(values, list | tuple) and values and np.ma.isMaskedArray(values[0]):
        values = np.ma.array([np.ma.asarray(row) for row in values])
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), _blank(values), np.ma.getdata(values))
    try:
        return np.asarray(values)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be an array of numbers with rows of one length: pad them with NaN."
        ) from None


def _blank(values: np.ndarray) -> Any:
    return np.nan if values.dtype.kind in "biuf" else None


def number_in(cell: Any) -> float | None:
    """The number in a cell, NaN if it is missing, and `None` if it holds something else."""
    if isinstance(cell, str):
        cell = cell.strip().replace("−", "-")
        if cell.lower() in MISSING_TEXT:
            return np.nan
        if cell.lower() in ("true", "false"):
            return float(cell.lower() == "true")
        if "_" in cell:  # Python reads 1_2 as 12
            return None
    elif cell is None or cell is pd.NA or cell is np.ma.masked:
        return np.nan
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return None


def _parse(cells: np.ndarray, values: Any, name: str, codes: list[Any]) -> np.ndarray:
    words = {code.strip() for code in codes if isinstance(code, str)}
    parsed = [
        np.nan if isinstance(cell, str) and cell.strip() in words else number_in(cell)
        for cell in cells.ravel().tolist()
    ]
    if None in parsed:
        raise _bad_cell(cells, values, name, parsed.index(None), "is not a number")
    return np.array(parsed, np.float64).reshape(cells.shape)


def split_limit(cell: str) -> tuple[str, str]:
    """The sign, `<` or `>`, and the number of text such as `≤ 0.5`. Other text has no sign."""
    match = _LIMIT.match(cell)
    if match is None:
        return "", cell
    return "<" if match[1] else ">", cell[match.end() :]


def _bad_cell(cells: np.ndarray, values: Any, name: str, flat: int, fault: str) -> InputError:
    text = repr(str(cells.flat[flat])[:40])
    if split_limit(str(cells.flat[flat]))[0]:
        return InputError(
            f"{name} has {text} in {place_of(values, cells.shape, flat)}, which {fault}: if the "
            "values have detection limits, pass censored=True. Else correct it, or mark it as "
            f"missing with na_values=[{text}]."
        )
    if _NON_DETECT.fullmatch(str(cells.flat[flat]).strip()):
        return InputError(
            f"{name} has {text} in {place_of(values, cells.shape, flat)}, which {fault}. If it is "
            "a non-detect, write its limit, as in <0.5, and pass censored=True: to leave such "
            f"values out would bias a map upwards. If it is a gap, give na_values=[{text}]."
        )
    return InputError(
        f"{name} has {text} in {place_of(values, cells.shape, flat)}, which {fault}: "
        f"correct it, or mark it as missing (NaN in an array, na_values=[{text}] for a table)."
    )


def place_of(values: Any, shape: tuple[int, ...], flat: int) -> str:
    """Words for where an entry is: by its label in a pandas column, and else by its position."""
    if isinstance(values, pd.Series):
        return f"{'line' if values.index.name == 'line' else 'row'} {values.index[flat]}"
    if len(shape) > 1:
        return f"entry {tuple(map(int, np.unravel_index(flat, shape)))}"
    return f"row {flat}"


def places_of(values: Any, wrong: Bool[np.ndarray, "..."]) -> str:
    """Words for where the first few of these entries are, and for how many others there are."""
    flats = np.flatnonzero(wrong)
    first = ", ".join(place_of(values, wrong.shape, int(flat)) for flat in flats[:5])
    return first if len(flats) <= 5 else f"{first} and {len(flats) - 5:,} more"


def as_selection(index: Any, length: int) -> Any:
    """An index that keeps its axis: a slice, a mask or positions, of which one is a list of one."""
    if isinstance(index, slice):
        return index
    if is_traced(index):
        index = jnp.atleast_1d(jnp.asarray(index))
        if index.dtype == bool:
            raise InputError(
                "A traced mask leaves the number of entries unknown: index by positions, give the "
                "pairs weights of 0 by with_weights, or set values to NaN."
            )
    else:
        index = np.atleast_1d(np.asarray(index))
    if index.size == 0 and index.dtype != bool:
        return np.zeros(0, np.intp)
    if index.ndim > 1 or index.dtype.kind not in "biu":
        raise InputError(f"Choose among the {length:,} entries by positions, a slice or a mask.")
    return index


def select(array: Any, index: Any, axis: int = 0) -> Any:
    """The entries that an `as_selection` chooses. A traced position out of range gives NaN."""
    if is_traced(index):
        return jnp.take(jnp.asarray(array), index, axis=axis, mode="fill")
    return array[(slice(None),) * (axis % array.ndim) + (index,)]


def rounding(coordinates: Float[np.ndarray, "..."]) -> float:
    """How far the rounding of these coordinates can move the difference of two."""
    largest = max(np.nanmax(coordinates, initial=0), -np.nanmin(coordinates, initial=0))
    return float(8 * np.finfo(float).eps * largest)
