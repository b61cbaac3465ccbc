"""Columns whose names say that they were given for the wrong axis."""

import re
from collections.abc import Mapping
from typing import Any

from jaxsk._core.errors import warn

_EAST = {"lon", "long", "lng", "longitude", "longitud", "x", "east", "easting", "eastings", "utme"}
_NORTH = {"lat", "latitude", "latitud", "y", "north", "northing", "northings", "utmn"}
_EAST |= {"xcoord", "coordx", "utmx", "rechtswert"}
_NORTH |= {"ycoord", "coordy", "utmy", "hochwert"}


def warn_of_swaps(names: Mapping[str, Any]) -> None:
    """`names` holds the name of the column of each axis."""
    east, north = ("lon", "lat") if "lon" in names else ("x", "y")
    if east not in names or north not in names:
        return
    first, second = _direction(names[east]), _direction(names[north])
    if second > first and (first < 0 or second > 0):
        warn(
            f"{east}= is the column {names[east]!r} and {north}= is {names[north]!r}, whose names "
            "say that they are swapped: if so, exchange them."
        )


def _direction(name: Any) -> int:
    """1 for a name such as `decimalLongitude` or `POINT_X`, −1 for its counterpart, and else 0."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    words = set(re.findall(r"[a-z]+", spaced.lower()))
    return bool(words & _EAST) - bool(words & _NORTH)
