"""Which points lie in an area that is given by polygons or by a raster."""

import json
import os
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxsk._backend.batches import batches
from jaxsk._core.errors import InputError
from jaxsk.geometry.longitudes import spelt_near
from jaxsk.gis.crs import as_crs, is_geographic, transform
from jaxsk.gis.extra import require
from jaxsk.gis.raster import is_raster, open_raster
from jaxsk.gis.sampling import BATCH, Points, sample
from jaxsk.gis.vectors import VECTORS, read_vectors


def is_area(mask: Any) -> bool:
    """Whether a mask has coordinates of its own, as a plain array has not."""
    if isinstance(mask, list | tuple) and mask:
        mask = mask[0]
    is_shape = hasattr(mask, "geom_type") or (isinstance(mask, dict) and "type" in mask)
    return is_shape or isinstance(mask, str) or is_raster(mask)


def in_area(area: Any, points: Points, assumed: str | None) -> Bool[np.ndarray, " points"]:
    """Which points lie in polygons, or in the cells of a raster that are neither 0 nor nodata.

    `assumed` is the CRS of polygons that state none.
    """
    if isinstance(area, str | os.PathLike) and os.fspath(area).lower().endswith(VECTORS):
        area = read_vectors(area)
    if not isinstance(area, str) and not is_raster(area):
        return _in_polygons(area, points, assumed)
    with open_raster(area, "The mask") as raster:
        if raster.layers is not None:
            raise InputError(f"The mask varies along {raster.layers.name}: choose one entry.")
        values = sample(raster, points, nearest=True)[0]
    return (values != 0) & ~np.isnan(values)


def _in_polygons(area: Any, points: Points, assumed: str | None) -> Bool[np.ndarray, " points"]:
    shapely = require("shapely")
    crs = as_crs(getattr(area, "crs", None)) or assumed
    if isinstance(area, dict):
        area = shapely.from_geojson(json.dumps(area))
    shapes = np.ravel(np.array(getattr(area, "geometry", area), dtype=object))
    shapes = shapes[shapely.is_geometry(shapes)]
    if not len(shapes) or np.any(shapely.get_dimensions(shapes) != 2):
        raise InputError("A mask takes polygons: for points or lines, give a buffer round them.")
    whole = shapely.union_all(shapely.make_valid(shapes))
    shapely.prepare(whole)
    inside = np.empty(len(points.x), bool)
    for batch in batches(len(inside), BATCH):
        x, y = transform(*points.part(batch), crs)
        if is_geographic(crs):
            x = spelt_near(x, (whole.bounds[0] + whole.bounds[2]) / 2)
        inside[batch] = shapely.intersects_xy(whole, x, y)
    return inside
