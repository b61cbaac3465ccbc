"""The grid that sites lie on, in any order and any spelling of their longitudes."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxsk._core.errors import InputError
from jaxsk.data import Sites
from jaxsk.geometry.longitudes import without_jump
from jaxsk.geometry.regular_grid import find_grid
from jaxsk.gis.cells import RasterCells, is_map

_CELLS_A_SITE = 50  # an island may fill so little of its raster, but scattered points fill less


class GridLayout(NamedTuple):
    """The rising axes of a grid, the slowest first, and the site in each of its cells."""

    axes: dict[str, np.ndarray]
    site: Int[np.ndarray, "..."]


def full_grid(sites: Sites) -> GridLayout | None:
    """The layout, if the sites fill a grid along their axes. Its steps may be uneven."""
    cells = sites.cells
    is_one_map = cells and len(sites) == cells.width * cells.height and len(sites.coordinates) == 2
    if cells and is_one_map and not cells.is_rotated:
        return _of_cells(sites, cells)
    columns = dict(reversed(sites.coordinates.items()))
    nodes = {name: _nodes(column, name) for name, column in columns.items()}
    shape = [len(axis) for axis, _ in nodes.values()]
    if math.prod(shape) != len(sites) or sum(n > 1 for n in shape) < min(2, len(shape)):
        return None
    site = np.full(shape, -1)
    site[tuple(position for _, position in nodes.values())] = np.arange(len(sites))
    axes = {name: axis for name, (axis, _) in nodes.items()}
    return GridLayout(axes, site) if site.min() >= 0 else None


def _of_cells(sites: Sites, cells: RasterCells) -> GridLayout | None:
    """With no sorting, which a large map would feel."""
    (east, x), (north, y) = sites.coordinates.items()
    if min(cells.width, cells.height) < 2:
        return None
    x, y = x[: cells.width], y[:: cells.width]
    across, up = (1 if axis[0] < axis[-1] else -1 for axis in (x, y))
    site = np.arange(len(sites), dtype=np.int32).reshape(cells.height, cells.width)
    return GridLayout({north: y[::up].copy(), east: x[::across].copy()}, site[::up, ::across])


def _nodes(column: np.ndarray, name: str) -> tuple[np.ndarray, Int[np.ndarray, " sites"]]:
    """The distinct values and each one's position. Those that differ by rounding alone are one."""
    values, position = np.unique(
        without_jump(column) if name == "lon" else column, return_inverse=True
    )
    if values.dtype.kind != "f" or len(values) < 2:
        return values, position
    gaps = np.diff(values)
    is_new = np.append(True, ~(gaps <= min(1e-12 * np.abs(values).max(), 1e-3 * gaps.max())))
    return values[is_new], (np.cumsum(is_new) - 1)[position]


def fills_grid(sites: Sites) -> bool:
    """Whether the sites are the cells of a map, of which some may then be left empty."""
    if sites.cells is not None:
        return True
    return len(sites.coordinates) > 1 and full_grid(sites) is not None


class RasterLayout(NamedTuple):
    """Equal cells, a label for each time or level of z, and the site in each cell or −1."""

    cells: RasterCells
    labels: list[str]
    site: Int[np.ndarray, "layers height width"]


def raster_layout(sites: Sites) -> RasterLayout:
    """Refuses sites that are not the centres of a raster's cells. Some cells may have none."""
    columns = sites.coordinates
    if not is_map(columns) or not len(sites):
        raise InputError("A GeoTIFF holds a map: give targets with x and y, or lon and lat.")
    (east, x), (_, y), *others = columns.items()
    if sites.cells is not None:
        shape = -1, sites.cells.height, sites.cells.width
        site = np.arange(len(sites), dtype=np.int32).reshape(shape)
        return RasterLayout(sites.cells, _labels(others, site[:, 0, 0]), site)
    refusal = InputError(
        "A GeoTIFF holds equal cells with one target each, and these targets are not such a grid: "
        "predict on a grid, or write them as points."
    )
    x = without_jump(x) if east == "lon" else x
    found = find_grid(np.column_stack([x, y]))
    if found is None or len(found.shape) < 2 or math.prod(found.shape) > _CELLS_A_SITE * len(x):
        raise refusal
    axes = (
        np.linspace(each.min(), each.max(), n) for each, n in zip((x, y), found.shape, strict=True)
    )
    layer = np.zeros(len(x), int)
    if others:
        layer = (
            pd.DataFrame(dict(others))
            .groupby([name for name, _ in others[::-1]])
            .ngroup()
            .to_numpy()
        )
    if (layer.max() + 1) * math.prod(found.shape) > _CELLS_A_SITE * len(x):
        raise refusal
    site = np.full((layer.max() + 1, *found.shape[::-1]), -1)
    site[layer, found.nodes[1], found.nodes[0]] = np.arange(len(x))
    cells = RasterCells.around(*axes)
    if cells is None or np.count_nonzero(site >= 0) < len(x):
        raise refusal
    return RasterLayout(cells, _labels(others, site.max(axis=(1, 2))), site)


def _labels(axes: list[tuple[str, np.ndarray]], rows: Int[np.ndarray, " layers"]) -> list[str]:
    """Such as "z=5 time=2020-01-01", for the layer that holds each of these sites."""
    return [" ".join(f"{name}={as_text(column[row])}" for name, column in axes) for row in rows]


def as_text(label: object) -> str:
    """A number, a date or a label in its shortest form."""
    if isinstance(label, np.datetime64 | pd.Timestamp):
        moment = pd.Timestamp(label)
        return str(moment.date()) if moment == moment.normalize() else moment.isoformat()
    return f"{label:.12g}" if isinstance(label, float) else str(label)
