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


def as_polygons(area: Any, name: str, skips_empty: bool = False) -> np.ndarray:
    """Valid shapely polygons, from one or more of those, from GeoPandas, or from GeoJSON."""
    shapely = require("shapely")
    if isinstance(area, dict):
        area = shapely.from_geojson(json.dumps(area))
    shapes = np.ravel(np.array(getattr(area, "geometry", area), dtype=object))
    is_shape = shapely.is_geometry(shapes)
    is_shape[is_shape] = ~shapely.is_empty(shapes[is_shape])
    if not is_shape.any() or np.any(shapely.get_dimensions(shapes[is_shape]) != 2):
        raise InputError(f"{name} takes polygons: for points or lines, give a buffer round them.")
    if not (skips_empty or is_shape.all()):
        raise InputError(f"Row {is_shape.argmin()} of {name} has no polygon: leave it out.")
    return shapely.make_valid(shapes[is_shape])


def _in_polygons(area: Any, points: Points, assumed: str | None) -> Bool[np.ndarray, " points"]:
    shapely = require("shapely")
    crs = as_crs(getattr(area, "crs", None)) or assumed
    whole = shapely.union_all(as_polygons(area, "A mask", skips_empty=True))
    shapely.prepare(whole)
    inside = np.empty(len(points.x), bool)
    for batch in batches(len(inside), BATCH):
        x, y = transform(*points.part(batch), crs)
        if is_geographic(crs):
            x = spelt_near(x, (whole.bounds[0] + whole.bounds[2]) / 2)
        inside[batch] = shapely.intersects_xy(whole, x, y)
    return inside
