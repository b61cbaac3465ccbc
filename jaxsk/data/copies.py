"""Repeated rows whose coordinates differ by rounding, as after a trip through another format.

Taken as two sites a hair apart with one value, they would prove to a fit that there is no nugget.
"""

import functools

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsk.data.sites import Sites
from jaxsk.geometry.neighbors import Index, first_equal, first_linked, search_tree

# Shares of the size of the coordinates.
_ARITHMETIC, _SHORTENED = 1e-12, 1e-6
# Shares of the typical distance to the next site.
_NEGLIGIBLE, _SMALL = 1e-4, 1e-2


def merge_copies(
    sites: Sites,
    values: Float[np.ndarray, "... sites variables"],
    replicate: Int[np.ndarray, " sites"] | None = None,
) -> Sites:
    """The sites, with those that are copies of one another at exactly one place.

    Sites are copies if they differ only in the last digits of double precision. They also are if
    they differ as rounding to single precision or to some decimals would make them, while no two
    of their values contradict each other. Sites with different values stay apart in that case,
    since they may have been put so close to measure the nugget.
    """
    points = sites.positions
    if len(points) < 3:
        return sites
    size, extent = np.nanmax(np.abs(points), initial=0), _extent(points)
    n_axes = 2 if sites.radius is not None else points.shape[1]
    reach = min(_SHORTENED * size, _SMALL * extent / len(points) ** (1 / n_axes))
    if not reach > 0:
        return sites
    i, j = _close_pairs(points, reach)
    if not len(i):
        return sites
    place = first_equal(points)
    place = np.arange(len(points)) if place is None else place
    i, j = np.divmod(np.unique(place[i] * len(points) + place[j]), len(points))
    distance = np.linalg.norm(points[i] - points[j], axis=1)
    occasions = [each for each in (replicate, sites.time) if each is not None]
    agree = _agree(values, first_linked(i, j, len(points))[place], i, occasions)
    own_size = np.abs(points[i]).max(axis=1)  # one wild coordinate must not merge all the others
    is_copy = (distance <= _ARITHMETIC * own_size) | (agree & (distance <= reach))
    if not is_copy.any():
        return sites
    spacing = _spacing(points[np.setdiff1d(place, i)])
    is_single = _differ_as_single_precision(sites, i, j) & (distance <= _SMALL * spacing)
    is_copy &= is_single | (distance <= _NEGLIGIBLE * spacing)
    return sites.placed_as(first_linked(i[is_copy], j[is_copy], len(points))[place])


def _agree(
    values: Float[np.ndarray, "... sites variables"],
    group: Int[np.ndarray, " sites"],
    asked: Index,
    occasions: list[np.ndarray],
) -> Bool[np.ndarray, " asked"]:
    """Whether the group of each of these sites has at most one value on each occasion."""
    rows = np.flatnonzero(np.isin(group, group[asked]))
    table = pd.DataFrame(np.moveaxis(values[..., rows, :], -2, 0).reshape(len(rows), -1))
    together = table.groupby([group[rows], *(each[rows] for each in occasions)])
    differ = (together.max() > together.min()).any(axis=1)
    return ~np.isin(group[asked], differ[differ].index.get_level_values(0))


def _extent(points: Float[np.ndarray, "n dim"]) -> float:
    return max(np.fmax.reduce(axis) - np.fmin.reduce(axis) for axis in points.T)


def _close_pairs(points: Float[np.ndarray, "n dim"], reach: float) -> tuple[Index, Index]:
    """Each point with the first of its cell, if that is another, in grids of a few offsets.

    Two points within `reach` share a cell in one of those grids. A k-d tree would take ten times
    as long, and nearly all data have no such pair.
    """
    n_grids = points.shape[1] + 1
    scaled, found = points.T / (n_grids * reach), [np.zeros((2, 0), np.intp)]
    for offset in np.arange(n_grids) / n_grids:
        key = functools.reduce(lambda key, axis: key * np.e + axis, np.floor(scaled + offset))
        ordered = np.sort(key)
        if np.any(ordered[1:] == ordered[:-1]):
            rows = np.flatnonzero(~np.isnan(key))
            cell = pd.factorize(key[rows])[0]
            first = rows[np.flatnonzero(np.diff(np.maximum.accumulate(cell), prepend=-1))][cell]
            differ = (points[rows] != points[first]).any(axis=1)
            found.append(np.array([rows[differ], first[differ]]))
    i, j = np.hstack(found)
    return i, j


def _spacing(places: Float[np.ndarray, "n dim"]) -> float:
    places = places[~np.isnan(places).any(axis=1)]
    if len(places) < 2:
        return 0.0
    some = places[:: 1 + len(places) // 1000]
    return float(np.median(search_tree(places).query(some, k=[2])[0]))


def _differ_as_single_precision(sites: Sites, i: Index, j: Index) -> Bool[np.ndarray, " pairs"]:
    columns = sites.without_time.coordinates.values()
    first, second = (np.array([column[rows] for column in columns]) for rows in (i, j))
    return np.all(first == np.float32(second), axis=0) | np.all(np.float32(first) == second, axis=0)
