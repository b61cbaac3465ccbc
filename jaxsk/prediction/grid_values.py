"""The covariates and the mask of a grid, from rasters, polygons, functions and arrays."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxsk._core.errors import InputError
from jaxsk.data import Data, Sites
from jaxsk.data.arrays import as_numbers
from jaxsk.data.rasters import RasterReader
from jaxsk.data.trends import Trends
from jaxsk.gis.cells import is_map
from jaxsk.gis.cf import unpacked
from jaxsk.gis.masks import in_area, is_area
from jaxsk.gis.raster import is_labelled, is_raster
from jaxsk.gis.sampling import Points

# On more cells, a raster's classes stay one column of codes, since an indicator for each would fill
# the memory. `predict` expands them a part at a time.
_LARGE = 2**20


def with_covariates(
    targets: Sites, where: Sites | Data, given: Any, shape: tuple[int, ...]
) -> Sites:
    """The cells of a grid of this shape, with what `grid` takes as its covariates."""
    sites = where.sites if isinstance(where, Data) else where
    trends, columns = Trends(sites), targets.coordinates.values()
    given = given(*columns) if callable(given) else {} if given is None else given
    if is_raster(given) or not hasattr(given, "items") or getattr(given, "ndim", 2) == 1:
        names = [name for name in sites.table.columns() if name not in trends.axes]
        if len(names) != 1:
            return targets.with_covariates(given)
        given = {names[0]: given}
    table: dict[str, Any] = {}
    if trends.axes:
        has_own_crs = targets.crs_text not in (None, sites.crs_text) and sites.assumed_crs
        table = trends.at(targets.to_crs(sites.assumed_crs) if has_own_crs else targets)
    labels = where.replicate_labels if isinstance(where, Data) else None
    reader = RasterReader(targets.coordinates, targets.assumed_crs, labels, is_grid=True)
    levels = {name: own for name, own in sites.levels.items() if name in given}
    for name, values in given.items():
        values = _flattened(values(*columns) if callable(values) else values, targets, shape)
        table[name] = reader.read(values, str(name), has_classes=name in levels)
        if is_raster(values) and len(targets) > _LARGE:
            levels.pop(name, None)
    order = [name for name in sites.table.columns() if name in table]
    table = {name: table[name] for name in (*order, *table)}
    return targets.with_covariates(table, levels)


def _flattened(values: Any, targets: Sites, shape: tuple[int, ...]) -> Any:
    """An array shaped like the grid as a column. What has coordinates of its own is left."""
    if is_raster(values) or np.isscalar(values) or getattr(values, "ndim", 2) < 2:
        return values
    if is_labelled(values):
        axes = list(targets.coordinates)[::-1]
        values = values.transpose(..., *axes) if set(axes) <= set(values.dims) else values
        values = unpacked(values.values, values)
    try:
        cells = np.asanyarray(values)
    except ValueError:
        return values  # which is then refused, as rows of unequal length
    if cells.shape[-len(shape) :] == shape:
        return cells.reshape(*cells.shape[: -len(shape)], -1)
    return cells[:, 0] if cells.shape == (len(targets), 1) else values


def unmasked(
    mask: Any, targets: Sites, sites: Sites, shape: tuple[int, ...]
) -> Bool[np.ndarray, " targets"]:
    """Which cells the mask keeps."""
    if is_area(mask):
        if not is_map(targets.coordinates):
            raise InputError("A polygon or a raster masks a map: for other grids, give an array.")
        area = math.prod(shape[-2:])
        x, y, *_ = (column[:area] for column in targets.coordinates.values())
        kept = in_area(mask, Points(x, y, targets.assumed_crs), sites.assumed_crs)
    else:
        flags = as_numbers(_flattened(mask, targets, shape[-2:]), "mask")
        kept = (flags != 0) & ~np.isnan(flags)
        area = math.prod(shape[-2:])
        if kept.shape not in [(len(targets),), (area,), (*shape[:-2], area)]:
            raise InputError(f"mask has shape {np.shape(mask)}, but the grid has {shape}, y first.")
    if not kept.any():
        raise InputError("The mask keeps no cell of the grid: check its place and its CRS.")
    return np.resize(kept, len(targets))
