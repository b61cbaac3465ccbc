"""The values of a raster at points, which may be in another CRS."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsk._backend.batches import batches
from jaxsk.gis.cells import Column
from jaxsk.gis.crs import transform
from jaxsk.gis.raster import Raster

BATCH = 2**19  # points at a time
_TILE = 1024  # cells along the side of a window, so that a raster is never held whole
_ROUNDING = 1e-6  # of a cell


class Points(NamedTuple):
    """Eastings and northings, or longitudes and latitudes, and their CRS if it is known."""

    x: Column
    y: Column
    crs: str | None

    def part(self, index: slice | np.ndarray) -> "Points":
        return Points(self.x[index], self.y[index], self.crs)


def sample(
    raster: Raster, points: Points, nearest: bool, layer: int = 0
) -> tuple[Column, Bool[np.ndarray, " points"]]:
    """The value at each point, and which points lie outside the raster.

    A value is that of the point's cell if `nearest`, and else bilinear between the four centres
    round it, of those that have a value. It is NaN outside, and in a cell with no value.
    """
    values, outside = np.full(len(points.x), np.nan), np.zeros(len(points.x), bool)
    for batch in batches(len(values), BATCH):
        column, row = raster.locate(*transform(*points.part(batch), raster.crs))
        inside = _is_within(column, raster.width) & _is_within(row, raster.height)
        outside[batch] = ~inside & ~np.isnan(points.x[batch] + points.y[batch])
        found = np.flatnonzero(inside)
        tiles = (row[found] + 1) // _TILE * raster.width + (column[found] + 1) // _TILE
        order = np.argsort(tiles, kind="stable")
        for tile in np.split(found[order], np.flatnonzero(np.diff(tiles[order])) + 1):
            if len(tile):
                values[batch][tile] = _in_window(raster, row[tile], column[tile], nearest, layer)
    return values, outside


def _is_within(position: Column, size: int) -> Bool[np.ndarray, " points"]:
    return np.abs(position - (size - 1) / 2) <= size / 2 + _ROUNDING


def _in_window(raster: Raster, row: Column, column: Column, nearest: bool, layer: int) -> Column:
    # A point on the border of two cells takes the eastern or southern one, as in GDAL, whichever
    # way the raster is stored. One at a centre takes that cell's value exactly.
    east, south = raster.directions
    own = np.rint([row + south * _ROUNDING, column + east * _ROUNDING])
    position = np.array([row, column])
    position = np.where(np.abs(position - own) < _ROUNDING, own, position)
    first = own.min(axis=1, keepdims=True).astype(int) - 1
    window = _padded(raster, first[:, 0], own.max(axis=1).astype(int) + 2, layer)
    values = window[tuple((own - first).astype(int))]
    if nearest:
        return values
    from scipy.ndimage import map_coordinates  # which is slow to import

    known = ~np.isnan(window)
    total = map_coordinates(np.where(known, window, 0.0), position - first, order=1)
    weight = map_coordinates(known.astype(float), position - first, order=1)
    return total / np.where(np.isnan(values), np.nan, weight)


def _padded(
    raster: Raster, start: np.ndarray, stop: np.ndarray, layer: int
) -> Float[np.ndarray, "rows columns"]:
    """A window that may reach past the edges, where it repeats them or goes on round the globe."""
    rows = np.arange(start[0], stop[0]).clip(0, raster.height - 1)
    wanted = np.arange(start[1], stop[1])
    columns, band = wanted.clip(0, raster.width - 1), slice(rows[0], rows[-1] + 1)
    window = raster.read(band, slice(columns[0], columns[-1] + 1), layer)[:, columns - columns[0]]
    if raster.goes_round:
        for k in np.flatnonzero(wanted != columns):
            other = wanted[k] % raster.width
            window[:, k] = raster.read(band, slice(other, other + 1), layer)[:, 0]
    return window[rows - rows[0]]
