"""Longitudes, each of which has many spellings: −10°, 350° and 710° are one."""

import numpy as np
from jaxtyping import Float

Degrees = Float[np.ndarray, " n"]


def longitude_range(lon: Degrees) -> tuple[float, float]:
    """The western and eastern end. They go the other way round if that is much shorter."""
    low, high = np.nanmin(lon), np.nanmax(lon)
    if high - low <= 180:
        return low, high
    ordered = np.sort(lon[~np.isnan(lon)] % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    span, west = 360 - gaps.max(), ordered[(gaps.argmax() + 1) % len(gaps)]
    if span > min(high - low, 360) - 30:
        return low, min(high, low + 360)
    west -= 360 * (west >= 180)
    return west, west + span


def spelt_near(lon: Degrees, middle: float) -> Degrees:
    """The spellings within half a turn of `middle`. One that is there already stays as it is."""
    return lon - 360 * np.round((lon - middle) / 360.000001)


def in_one_piece(lon: Degrees) -> Degrees:
    """The spellings in which a region has no jump, such as 170 to 190 across the date line."""
    if np.isnan(lon).all():
        return lon
    return spelt_near(lon, sum(longitude_range(lon)) / 2)


def without_jump(lon: Degrees) -> Degrees:
    """The longitudes of a grid, spelt so that the widest gap between them is at the ends."""
    axis = np.unique(lon)
    if len(axis) < 2:
        return lon
    ordered = np.sort(axis % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if np.ptp(axis) <= 360 and np.diff(axis).max() < 1.5 * np.sort(gaps)[-2]:
        return lon
    west = ordered[(gaps.argmax() + 1) % len(gaps)]
    if np.ptp(axis) < 360 - gaps.max() + 1e-9:
        return lon
    west -= 360 * (west >= 180)
    return spelt_near(lon, west + (360 - gaps.max()) / 2)
