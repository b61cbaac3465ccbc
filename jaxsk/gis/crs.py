"""Coordinate reference systems. Here one is text that pyproj reads, or `None` if unknown."""

import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsk._core.errors import InputError, warn
from jaxsk.gis.extra import require

WGS84 = "EPSG:4326"
_UNIT_WORDS = {"metre": "metres", "meter": "metres", "kilometre": "km", "kilometer": "km"}
_TOLERATED_SCALE = 1.1  # the maps of whole continents that are made for measuring stay within it

Column = Float[np.ndarray, " points"]


def as_crs(given: Any) -> str | None:
    """The well-known text of anything that pyproj takes for a CRS."""
    if given is None or (isinstance(given, str) and given == WGS84):  # which needs no pyproj
        return given
    pyproj = require("pyproj")
    try:
        return pyproj.CRS.from_user_input(given).to_wkt()
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"{given!r:.60} is not a coordinate system: give a code such as 'EPSG:32633', a PROJ "
            "string or well-known text."
        ) from None


@functools.lru_cache(maxsize=64)
def parsed(crs: str) -> Any:
    """The CRS as pyproj's object."""
    return require("pyproj").CRS.from_user_input(crs)


def is_geographic(crs: str | None) -> bool:
    """Whether the coordinates are longitudes and latitudes."""
    return crs == WGS84 or (crs is not None and parsed(crs).is_geographic)


def is_same(first: str, second: str) -> bool:
    """Whether coordinates mean the same in both."""
    return first == second or parsed(first).equals(parsed(second), ignore_axis_order=True)


def name_of(crs: str) -> str:
    """What a message calls the CRS."""
    name = "WGS 84" if crs == WGS84 else parsed(crs).name
    return parsed(crs).type_name if name in ("unknown", "undefined") else name


def unit_size(crs: str) -> float:
    """The unit of the horizontal axes, in degrees for a geographic CRS and else in metres."""
    if crs == WGS84:
        return 1.0
    size = parsed(crs).axis_info[0].unit_conversion_factor
    return round(math.degrees(size), 12) if is_geographic(crs) else size


def unit_word(crs: str) -> str:
    """The unit of a CRS that is not geographic, as in "300 metres"."""
    name = parsed(crs).axis_info[0].unit_name
    return _UNIT_WORDS.get(name.lower(), name.replace("foot", "feet"))


def in_degrees(crs: str) -> str:
    """A geographic CRS with its angles in degrees, as a few have them in grads."""
    if unit_size(crs) == 1:
        return crs
    return _with_unit(crs, "degree")


def in_metres_times(crs: str, metres: float, name: str) -> str:
    """A projected CRS with its axes in a unit of so many metres."""
    if math.isclose(unit_size(crs), metres, rel_tol=1e-5):  # which both kinds of foot pass
        return crs
    return _with_unit(crs, {"type": "LinearUnit", "name": name, "conversion_factor": metres})


def _with_unit(crs: str, unit: Any) -> str:
    whole = parsed(crs).to_2d().to_json_dict()
    own = whole["source_crs"] if whole["type"] == "BoundCRS" else whole
    own.pop("id", None)
    for axis in own["coordinate_system"]["axis"]:
        axis["unit"] = unit
    return require("pyproj").CRS.from_json_dict(whole).to_wkt()


def transform(
    x: Column, y: Column, source: str | None, target: str | None
) -> tuple[Column, Column]:
    """Eastings and northings in another CRS, with NaN where it has none.

    An unknown CRS is taken to be the other one.
    """
    if source is None or target is None or is_same(source, target):
        return x, y
    # pyproj takes an array of one entry for a number, with a warning from NumPy.
    given = (x.tolist(), y.tolist()) if len(x) == 1 else (x, y)
    x, y = map(np.asarray, _transformer(source, target).transform(*given))
    is_placed = np.isfinite(x) & np.isfinite(y)
    return np.where(is_placed, x, np.nan), np.where(is_placed, y, np.nan)


@functools.lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Any:
    pyproj = require("pyproj")
    refusal = InputError(
        f"Coordinates in {name_of(source)} cannot be turned into {name_of(target)}: give "
        "everything in one of them."
    )
    if parsed(source).is_geocentric or parsed(target).is_geocentric:
        raise refusal
    try:
        return pyproj.Transformer.from_crs(parsed(source), parsed(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise refusal from None


def warn_of_distortion(x: Column, y: Column, crs: str) -> None:
    """Warns if lengths in a projection, at these points, are far from those on the ground."""
    if not parsed(crs).is_projected or not len(x):
        return
    name, metres = name_of(crs), unit_size(crs)
    if metres <= 1 and np.abs(x).max() <= 360 and np.abs(y).max() <= 90 and x.min() != 0:
        warn(
            f"The coordinates look like degrees, but those of {name} are in {unit_word(crs)}: "
            "if they are degrees, give them as lon= and lat=."
        )
        return
    ends = [x.argmin(), x.argmax(), y.argmin(), y.argmax()]
    some = np.append(ends, np.arange(0, len(x), 1 + len(x) // 50))
    scales = _scales(x[some], y[some], crs)
    if np.isnan(scales).any():
        warn(f"Some sites lie outside the region of {name}: check the CRS, and the unit.")
        return
    worst = scales.flat[np.abs(np.log(scales)).argmax()]
    if max(worst, 1 / worst) > _TOLERATED_SCALE:
        warn(
            f"{name} distorts distances here: they are up to {worst:.2f} times those on the "
            "ground. Use data.to_crs(4326) for great-circle distances, or a local projection."
        )


def _scales(x: Column, y: Column, crs: str) -> Float[np.ndarray, "directions points"]:
    """The length on the map of a short step, over its length on the ground."""
    globe, step = in_degrees(parsed(crs).geodetic_crs.to_wkt()), 10.0  # metres
    start, scales = transform(x, y, crs, globe), []
    for turn in np.radians([0, 45, 90, 135]):
        east, north = np.array([np.sin(turn), np.cos(turn)]) * step / unit_size(crs)
        ground = parsed(crs).get_geod().inv(*start, *transform(x + east, y + north, crs, globe))[2]
        scales.append(step / np.where(ground > 0, ground, np.nan))
    return np.array(scales)
