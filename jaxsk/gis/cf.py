"""What a labelled array says of itself, by the CF conventions: its axes, CRS and missing values."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsk._core.errors import InputError, warn
from jaxsk.gis.crs import WGS84, as_crs, in_metres_times, is_geographic, unit_size
from jaxsk.gis.extra import MissingExtra, is_installed, require

# What marks a coordinate as an axis: its units or standard name in the CF conventions, or its name.
_MARKS = {
    "lon": ("degrees east", "degree east", "degrees e", "longitude", "lon", "long", "nav lon"),
    "lat": ("degrees north", "degree north", "degrees n", "latitude", "lat", "nav lat"),
    "x": ("projection x coordinate", "grid longitude", "x", "easting"),
    "y": ("projection y coordinate", "grid latitude", "y", "northing"),
    "z": ("z",),
}
_VERTICAL = ("z", "depth", "height", "altitude", "elevation", "level", "lev", "plev", "pressure")
_METRES = {
    **dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1.0),
    **dict.fromkeys(["km", "kilometre", "kilometres", "kilometer", "kilometers"], 1000.0),
    **dict.fromkeys(["ft", "foot", "feet"], 0.3048),
    **dict.fromkeys(["cm", "centimetres", "centimeters"], 0.01),
}
_FILLS = ("_FillValue", "missing_value", "nodata", "nodatavals")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")


def _word(text: Any) -> str:
    return " ".join(str(text).casefold().replace("_", " ").split())


def axis_of(coordinate: Any) -> str | None:
    """Which of `lon`, `lat`, `x`, `y` and `z` a coordinate is, if any."""
    attributes = coordinate.attrs
    words = {
        _word(coordinate.name),
        *(_word(attributes.get(k)) for k in ("units", "standard_name")),
    }
    for axis, marks in _MARKS.items():
        if words & set(marks):
            return axis
    stated = _word(attributes.get("axis"))
    return stated if stated in ("x", "y") else None


def is_vertical(coordinate: Any) -> bool:
    """Whether a coordinate's attributes say that it is a height or a depth."""
    attributes = coordinate.attrs
    return (
        _word(attributes.get("axis")) == "z"
        or _word(attributes.get("positive")) in ("up", "down")
        or _word(attributes.get("standard_name")) in _VERTICAL
    )


def looks_vertical(coordinate: Any) -> bool:
    """Whether its attributes or its name say so."""
    return is_vertical(coordinate) or _word(coordinate.name) in _VERTICAL


def metres_in(coordinate: Any) -> float | None:
    """How many metres the unit of a coordinate has, if it states a unit of length."""
    return _METRES.get(_word(coordinate.attrs.get("units")))


def stated_crs(array: Any, holder: Any, x: Any) -> str | None:
    """The CRS that an array states for its coordinate `x`, in that coordinate's unit.

    Args:
        array: A DataArray.
        holder: The array or its Dataset, in which the variable of the grid mapping stands.
        x: Its coordinate that runs east, or `None`.
    """
    mapping = _grid_mapping(array, holder)
    if not mapping:
        return None
    if not is_installed("pyproj"):
        return _without_pyproj(mapping, array.name)
    metres = None if x is None else metres_in(x)
    crs = _parse(mapping, metres or 1.0, array.name)
    if is_geographic(crs) or x is None:
        return crs
    if _word(x.attrs.get("units")).startswith("rad"):
        raise InputError(
            f"The grid_mapping of {array.name!r} has its axes in radians: multiply them by its "
            "perspective_point_height, and set their units to 'm'."
        )
    if metres is None:
        return crs
    return in_metres_times(crs, metres, "kilometre" if metres == 1000 else x.attrs["units"])


def _grid_mapping(array: Any, holder: Any) -> dict[str, Any]:
    named = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping")
    name = str(named).split(":")[0].strip()  # the long form is "crs: x y"
    variables = {**holder.coords, **getattr(holder, "data_vars", {})}
    for candidate in (name, "spatial_ref", "crs"):
        attributes = variables[candidate].attrs if candidate in variables else {}
        if attributes.keys() & {"crs_wkt", "spatial_ref", "grid_mapping_name"}:
            return dict(attributes)
    text = array.attrs.get("crs") or holder.attrs.get("crs")
    if text:
        return {"crs_wkt": text}
    if named and name not in variables:
        warn(
            f"{array.name!r} names the grid_mapping {name!r}, which is not with it, so that its "
            "CRS is unknown: open the file with decode_coords='all'."
        )
    return {}


def _parse(mapping: dict[str, Any], metres: float, name: Any) -> str:
    pyproj = require("pyproj")
    text = mapping.get("crs_wkt") or mapping.get("spatial_ref")
    if text:
        return str(as_crs(text))
    if mapping.keys() == {"grid_mapping_name"} and _is_lon_lat(mapping):
        return WGS84
    shifts = {k: mapping[k] * metres for k in ("false_easting", "false_northing") if k in mapping}
    try:
        return pyproj.CRS.from_cf(mapping | shifts).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError, ValueError):
        raise InputError(
            f"The grid_mapping of {name!r}, {mapping.get('grid_mapping_name')!r}, is unknown or "
            "incomplete: state the CRS with .rio.write_crs(…)."
        ) from None


def _is_lon_lat(mapping: dict[str, Any]) -> bool:
    return mapping.get("grid_mapping_name") == "latitude_longitude"


def _without_pyproj(mapping: dict[str, Any], name: Any) -> str | None:
    """Distances need no more than to know degrees from lengths."""
    if _is_lon_lat(mapping):
        return WGS84
    try:
        require("pyproj")
    except MissingExtra as error:
        warn(f"The grid_mapping of {name!r} is ignored. {error}")
    return None


def unpacked(cells: np.ndarray, array: Any) -> Float[np.ndarray, "..."]:
    """Cells of this array with NaN for its fill values, and with its scale and offset applied."""
    attributes = array.attrs
    if cells.dtype.kind not in "iuf" or not attributes.keys() & {*_FILLS, *_PACKING}:
        return cells
    missing = np.zeros(cells.shape, bool)
    for fill in _fill_values(attributes):
        with np.errstate(over="ignore"):
            missing |= cells == (cells.dtype.type(fill) if cells.dtype.kind == "f" else fill)
    if cells.dtype.kind == "i" and _word(attributes.get("_Unsigned")) == "true":
        cells = cells.astype(f"u{cells.dtype.itemsize}")
    numbers = np.where(missing, np.nan, cells)
    if not is_packed(array):
        return numbers
    if cells.dtype.kind == "f" and not array.encoding and np.any(np.nan_to_num(numbers) % 1):
        raise InputError(
            f"{array.name!r} has a scale_factor or add_offset, but its values have fractions, as "
            "if it had been applied: apply it with xarray.decode_cf, or take it out of .attrs."
        )
    scale, offset = _packing(array)
    return numbers.astype(np.float64) * scale + offset


def _packing(array: Any) -> tuple[float, float]:
    scale, offset = array.attrs.get("scale_factor", 1), array.attrs.get("add_offset", 0)
    return float(np.ravel(scale)[0]), float(np.ravel(offset)[0])


def is_packed(array: Any) -> bool:
    """Whether the array's cells have a scale or an offset that is still to be applied."""
    return _packing(array) != (1, 0)


def _fill_values(attributes: dict[str, Any]) -> Iterable[float]:
    for name in attributes.keys() & set(_FILLS):
        for fill in np.ravel(attributes[name]).tolist():
            try:
                yield float(fill)
            except (TypeError, ValueError):
                continue  # such as None, for a band with no nodata


def axis_attributes(axis: str, crs: str | None) -> dict[str, str]:
    """The CF attributes of a coordinate of sites."""
    if axis == "time":
        return {"long_name": "time", "axis": "T"}
    if axis in ("lon", "lat"):
        name, units = (
            ("longitude", "degrees_east") if axis == "lon" else ("latitude", "degrees_north")
        )
        return {"standard_name": name, "long_name": name, "units": units}
    attributes = {"long_name": axis, "axis": axis.upper()}
    if crs is None:
        return attributes
    metres = unit_size(crs)
    attributes["units"] = {1: "m", 1000: "km", 0.3048: "ft"}.get(metres, f"{metres!r} m")
    if abs(metres - 1200 / 3937) < 1e-12:
        attributes["units"] = "US_survey_foot"
    if axis != "z":
        attributes["standard_name"] = f"projection_{axis}_coordinate"
    return attributes
