"""Numbers such as −9999 that stand for a missing value and were not declared."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxsk._core.arguments import counted
from jaxsk._core.errors import warn

_NINES = [10**whole - 10.0**-places for whole in range(2, 7) for places in range(7 - whole)]
_LONG_NINES = [9999999, 99999999, 999999999]  # which single precision takes for round numbers
# The limits of 16-bit and 32-bit types, and the fill values of netCDF and of climate models.
_FILLS = [8888, 32767, 32768, 65535, 2.0**31, 1e20, 1e30, 9.96921e36, 3.4e38, 3.4028235e38]
_CODES = np.sort([*_NINES, *_FILLS])


def _is_code(values: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Whether each is a code or its negative, to single precision."""
    size = np.abs(values)
    nearest = np.searchsorted(_CODES, size * (1 - 2e-7)).clip(max=len(_CODES) - 1)
    return (np.abs(_CODES[nearest] - size) <= 2e-7 * size) | np.isin(size, _LONG_NINES)


def warn_of_codes(
    values: Float[np.ndarray, "..."], name: str, least: float = 0.0, known: Any = ()
) -> None:
    """Warns of a usual code that is further from the other values than half their range.

    Codes below the size `least` are passed over, and `known` values count among the others.
    """
    ends = np.array([np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)])
    if not np.isfinite(ends).all() or not _is_code(ends).any():
        return
    values = values[~np.isnan(values)]
    is_code = _is_code(values) & (np.abs(values) >= least)
    others = np.append(values[~is_code], known)
    if not others.size:
        return
    low, high, suspects = others.min(), others.max(), values[is_code]
    far = suspects[np.abs(suspects - (low + high) / 2) > high - low]
    if far.size:
        codes = ", ".join(f"{code:.15g}" for code in np.unique(far)[:4])
        warn(
            f"{name!r} has {counted(far.size, 'value')} of {codes}, far outside the others "
            f"({low:g} to {high:g}), which looks like a missing-value code: if it is, pass "
            f"na_values=[{codes}] when reading the table, or put NaN in its place."
        )
