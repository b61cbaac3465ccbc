"""The coordinates of a GeoDataFrame's points. GeoPandas itself is never imported."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsk._core.errors import InputError, warn
from jaxsk.gis.crs import as_crs, is_geographic, is_same, name_of, parsed, unit_size


def has_geometry(frame: Any) -> bool:
    return isinstance(frame, pd.DataFrame) and hasattr(getattr(frame, "geometry", None), "crs")


def frame_crs(frame: Any, given: Any) -> str | None:
    """The CRS of the frame's points. One that is given serves a frame that has none."""
    own, stated = as_crs(frame.geometry.crs), as_crs(given)
    if own is not None and stated is not None and not is_same(own, stated):
        raise InputError(
            f"The points are in {name_of(own)}, but crs= says {name_of(stated)}: leave it out, "
            "and to reproject them use .to_crs(…)."
        )
    return own or stated


def point_columns(frame: Any, crs: str | None, with_z: bool) -> dict[str, pd.Series]:
    """`lon` and `lat` in degrees for a geographic CRS, and else `x` and `y` in the CRS's unit."""
    points = _points(frame)
    columns = {"x": points.x, "y": points.y}
    if with_z and not points.has_z.any():
        raise InputError("The points have no z of their own: name a column of heights in z=.")
    if with_z or (crs is not None and parsed(crs).is_geocentric):
        return columns | {"z": points.z}
    if crs is not None and is_geographic(crs):
        return {"lon": points.x * unit_size(crs), "lat": points.y * unit_size(crs)}
    if crs is None and points.x.abs().max() <= 360 and points.y.abs().max() <= 90:
        warn("The frame has no CRS, so its points are taken as planar: for degrees, set_crs(4326).")
    return columns


def warn_of_unused_heights(frame: Any) -> None:
    """Samples down a borehole would pass for repeats at one place."""
    if not frame.geometry.has_z.any():
        return
    points = _points(frame)
    table = pd.DataFrame({"x": points.x, "y": points.y, "z": points.z}).drop_duplicates()
    if table.duplicated(["x", "y"]).any():
        warn(f"Some points differ only in their z, which is not used: give z={points.name!r}.")


def are_its_points(frame: Any, east: pd.Series, north: pd.Series) -> bool:
    """Whether two columns repeat the coordinates of the frame's points, and so share their CRS."""
    corners = frame.geometry.bounds
    pairs = (east, corners["minx"]), (north, corners["miny"])
    return all(np.allclose(*pair, rtol=1e-6, atol=0, equal_nan=True) for pair in pairs)


def _points(frame: Any) -> Any:
    shapes = frame.geometry
    absent = (shapes.isna() | shapes.is_empty).to_numpy()
    is_multipoint = (shapes.geom_type == "MultiPoint").to_numpy()
    if is_multipoint.any() and shapes.count_geometries().max() == 1:
        shapes = shapes.get_geometry(0).rename(shapes.name)
    others = ~absent & (shapes.geom_type != "Point").to_numpy()
    if others.any():
        row = others.argmax()
        raise InputError(
            f"Row {frame.index[row]} is a {shapes.geom_type.iloc[row]}, but sites are points: "
            f"pass frame.set_geometry(frame.centroid), or frame.explode() for multipoints."
        )
    return shapes.where(~absent)
