"""The coordinates of a GeoDataFrame's points. GeoPandas itself is never imported."""

import math
from typing import Any

import pandas as pd

from jaxsk._core.errors import InputError, warn


def has_geometry(frame: Any) -> bool:
    return isinstance(frame, pd.DataFrame) and hasattr(getattr(frame, "geometry", None), "crs")


def point_columns(frame: Any) -> dict[str, pd.Series]:
    """`lon` and `lat` in degrees for a geographic CRS, and else `x` and `y` in the CRS's unit."""
    shapes, crs = frame.geometry, frame.geometry.crs
    absent = (shapes.isna() | shapes.is_empty).to_numpy()
    if (others := ~absent & (shapes.geom_type != "Point").to_numpy()).any():
        row = others.argmax()
        raise InputError(
            f"Row {frame.index[row]} is a {shapes.geom_type.iloc[row]}, but sites are points: "
            f"pass frame.set_geometry(frame.centroid), or frame.explode() for multipoints."
        )
    points = shapes.where(~absent)
    if crs is not None and crs.is_geographic:
        degrees = round(math.degrees(crs.axis_info[0].unit_conversion_factor), 12)  # as for grads
        return {"lon": points.x * degrees, "lat": points.y * degrees}
    if crs is not None and crs.is_geocentric:
        return {"x": points.x, "y": points.y, "z": points.z}
    if crs is None and points.x.abs().max() <= 360 and points.y.abs().max() <= 90:
        warn("The frame has no CRS, so its points are taken as planar: for degrees, set_crs(4326).")
    return {"x": points.x, "y": points.y}
