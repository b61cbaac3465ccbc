"""Points that stand for polygons and for the cells of a grid."""

import math
import os
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsk._core.errors import InputError
from jaxsk._core.modules import evolve
from jaxsk.data import Data, Sites
from jaxsk.geometry.longitudes import in_one_piece
from jaxsk.gis.cells import is_map
from jaxsk.gis.crs import as_crs, is_geographic
from jaxsk.gis.extra import require
from jaxsk.gis.masks import as_polygons
from jaxsk.gis.vectors import read_vectors
from jaxsk.models import Model
from jaxsk.prediction.grid_values import with_covariates
from jaxsk.prediction.targets import Targets, without_covariates

_IN_POLYGON, _IN_CELL = 144, 16  # points, unless told
_MOST_CANDIDATES = 2**22  # in a polygon's bounding box


class BlockPoints(NamedTuple):
    """The points of one block after those of another, in the terms of the data.

    Attributes:
        places: One site for each block, which the result shows.
        wanted: Which blocks have points. The others are masked, or lack a covariate throughout.
        points: Those of the wanted blocks.
        starts: Where each of those begins among the points, and last their number.
        weights: Each point's share of its block's area.
    """

    places: Sites
    wanted: Bool[np.ndarray, " blocks"]
    points: Sites
    starts: Int[np.ndarray, " wanted+1"]
    weights: Float[np.ndarray, " points"]

    @classmethod
    def of(
        cls, blocks: Any, model: Model, data: Data, given: Data, count: int | None, covariates: Any
    ) -> "BlockPoints":
        """For a model of `data`, which the user has `given` perhaps in another CRS."""
        if isinstance(blocks, Sites):
            places, (points, block) = blocks, _in_cells(blocks, count or _IN_CELL)
            area = _areas(points)
        elif (
            isinstance(blocks, list | tuple)
            and blocks
            and all(isinstance(b, Sites) for b in blocks)
        ):
            points = _joined(blocks)
            block = np.repeat(np.arange(len(blocks)), [len(each) for each in blocks])
            places, area = _centres(points, block), np.ones(len(block))
        else:
            points, block = _in_polygons(blocks, given.sites, count or _IN_POLYGON)
            places, area = _centres(points, block), _areas(points)
        if covariates is not None:
            points = with_covariates(points, given, covariates, (len(points),))
        is_kept = points.complete
        if not is_kept.any():
            raise InputError("Every block is masked or lacks a covariate: check the rasters.")
        points, block, area = points[is_kept], block[is_kept], area[is_kept]
        sizes = np.bincount(block, minlength=len(places))
        starts = np.append(0, np.cumsum(sizes[sizes > 0]))
        matched = evolve(Targets(points, data, model).matched(slice(None)), error=None)
        return cls(places, sizes > 0, matched, starts, area / np.bincount(block, area)[block])

    @property
    def n_wanted(self) -> int:
        return len(self.starts) - 1

    def rows(self, first: int, last: int) -> slice:
        """The points of the wanted blocks from `first` up to `last`."""
        return slice(self.starts[first], self.starts[last])


def _joined(blocks: Any) -> Sites:
    kinds = {jax.tree.structure(evolve(each, cells=None)) for each in blocks}
    if len(kinds) > 1 or any(each.n_replicates or not len(each) for each in blocks):
        raise InputError(
            "Each block must have some points, with the same axes, CRS, covariates and levels, "
            "of which none varies by replicate: cut them from one Sites, as in sites[rows]."
        )
    return Sites.joined(blocks)


def _areas(points: Sites) -> Float[np.ndarray, " points"]:
    """Points that are evenly spaced in degrees stand for less area towards the poles."""
    latitude = points.coordinates.get("lat", np.zeros(len(points)))
    return np.cos(np.radians(latitude))


def _moved(sites: Sites, x: np.ndarray, y: np.ndarray) -> Sites:
    """The sites with these first two coordinates."""
    columns: dict[str, Any] = sites.coordinates
    columns |= dict(zip(list(columns), (x, y), strict=False))
    if sites.radius is not None:
        columns |= {"lat": np.clip(y, -90, 90), "radius": sites.radius, "metric": sites.metric}
    return sites.moved_to(Sites(**columns, crs=sites.crs_text))


def _in_cells(cells: Sites, count: int) -> tuple[Sites, np.ndarray]:
    """Each cell keeps its own covariates."""
    if cells.cells is None:
        raise InputError(
            "These sites have no cells: give a whole grid from sk.grid, polygons, or a list of "
            "Sites with the points of each block."
        )
    side = max(round(math.sqrt(count)), 1)
    column, row = (
        each.ravel() for each in np.meshgrid(*[(np.arange(side) + 0.5) / side - 0.5] * 2)
    )
    a, b, _, d, e, _ = cells.cells.affine
    block = np.repeat(np.arange(len(cells)), side**2)
    x, y, *_ = (axis[:, None] for axis in cells.coordinates.values())
    x, y = x + a * column + b * row, y + d * column + e * row
    return _moved(cells[block], x.ravel(), y.ravel()), block


def _in_polygons(given: Any, ours: Sites, count: int) -> tuple[Sites, np.ndarray]:
    axes = list(ours.coordinates)
    if axes not in (["x", "y"], ["lon", "lat"]):
        raise InputError(
            f"Polygons are blocks of a map, but the data have ({', '.join(axes)}): give a list of "
            "Sites with the points of each block."
        )
    given = read_vectors(given) if isinstance(given, str | os.PathLike) else given
    crs = as_crs(getattr(given, "crs", None)) or ours.crs_text
    if is_geographic(crs) and ours.assumed_crs is None:
        raise InputError("The polygons are in degrees, but the data have no CRS: give them crs=.")
    inside = [_lattice_in(polygon, count) for polygon in as_polygons(given, "blocks")]
    block = np.repeat(np.arange(len(inside)), [len(each) for each in inside])
    names = ["x", "y"] if crs is not None else axes
    columns: dict[str, Any] = dict(zip(names, np.vstack(inside).T, strict=True))
    return Sites(**columns, crs=crs), block


def _lattice_in(polygon: Any, count: int) -> Float[np.ndarray, "points 2"]:
    """The centres, inside the polygon, of equal cells that tile its bounding box."""
    shapely = require("shapely")
    low, high = np.reshape(polygon.bounds, (2, 2))
    step = max(math.sqrt(polygon.area / count), math.sqrt(np.prod(high - low) / _MOST_CANDIDATES))
    sides = np.clip(np.round((high - low) / (step or 1.0)), 1, 16 * count).astype(int)
    axes = [
        a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(low, high, sides, strict=True)
    ]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    points = points[shapely.intersects_xy(polygon, *points.T)]
    return points if len(points) else shapely.get_coordinates(polygon.representative_point())


def _centres(points: Sites, block: np.ndarray) -> Sites:
    """The first point of each block, moved to the mean of its points where that is a map."""
    first, sizes = np.unique(block, return_index=True, return_counts=True)[1:]
    places = without_covariates(points[first])
    if not is_map(points.coordinates):
        return places
    x, y, *_ = points.coordinates.values()
    x = x if points.radius is None else in_one_piece(x)
    return _moved(places, np.bincount(block, x) / sizes, np.bincount(block, y) / sizes)
