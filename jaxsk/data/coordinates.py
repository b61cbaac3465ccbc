"""The coordinates of sites: their checks, their CRS, and their points on a sphere."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import cosdg, sindg

from jaxsk._backend.batches import batches
from jaxsk._core.errors import InputError
from jaxsk.data.arrays import as_numbers, place_of
from jaxsk.gis.crs import WGS84, as_crs, in_degrees, is_geographic, name_of, parsed, unit_size

EARTH_RADIUS = 6371.0
DECIMALS = 12  # of a degree of longitude: a tenth of a micrometre on the Earth


def with_crs(axes: dict[str, Any], given: Any) -> tuple[dict[str, Any], str | None]:
    """The axes and the CRS as sites keep them. In a geographic CRS, x and y are lon and lat."""
    crs = as_crs(given)
    if crs is None:
        return axes, None
    if not is_geographic(crs):
        if "lon" in axes:
            raise InputError(
                f"crs says what the coordinates are, and {name_of(crs)} has no lon and lat: give "
                "x= and y= in it, or leave it out and project the sites with .to_crs(…)."
            )
        return axes, crs
    if "lon" not in axes:
        if set(axes) != {"x", "y"}:
            raise InputError(
                "A geographic CRS takes a longitude and a latitude, and no z: for depths, project "
                "the points first."
            )
        degrees = unit_size(crs)
        x, y = (axes[k] if degrees == 1 else as_numbers(axes[k], k) * degrees for k in "xy")
        axes = {"lon": x, "lat": y}
    return axes, in_degrees(crs)


def as_radius(radius: Any, crs: str | None) -> float:
    """Unless told, that of the Earth in km, or that of another body on which the CRS lies."""
    value = as_numbers(radius, "radius")
    if value.ndim or not value > 0:
        raise InputError(f"radius must be one positive number, not {radius!r}.")
    if value == EARTH_RADIUS and crs is not None and crs != WGS84:
        body = parsed(crs).ellipsoid
        own = (2 * body.semi_major_metre + body.semi_minor_metre) / 3000
        return own if abs(own / EARTH_RADIUS - 1) > 0.01 else EARTH_RADIUS
    return float(value)


def coordinate_table(axes: dict[str, Any]) -> Float[np.ndarray, "sites axes"]:
    """One column an axis."""
    columns = {name: as_numbers(values, name) for name, values in axes.items()}
    for name, column in columns.items():
        if column.ndim > 1:
            raise InputError(
                f"{name} has shape {column.shape}, but takes one number a site: "
                f"give each axis its own argument, and flatten a grid with .ravel()."
            )
    if len({len(column) for column in columns.values() if column.ndim}) > 1:
        sizes = " and ".join(f"{name} has {column.size:,}" for name, column in columns.items())
        raise InputError(f"Each coordinate takes one number a site, but {sizes}.")
    return np.column_stack(np.broadcast_arrays(*columns.values()))


def check_degrees(table: Float[np.ndarray, "sites axes"], axes: dict[str, Any]) -> None:
    """Refuses what cannot be a longitude or a latitude."""
    # np.arange(-90, 90.1, 0.1) overshoots the pole by rounding alone.
    for name, column, limit in [("lat", table[:, 1], 90 + 1e-9), ("lon", table[:, 0], 720)]:
        beyond = np.abs(column) > limit
        if beyond.any():
            row = int(beyond.argmax())
            raise InputError(
                f"{name} is {column[row]:.12g} in {place_of(axes[name], column.shape, row)}, "
                f"beyond ±{limit:.0f} degrees: lon and lat may be swapped, or be projected "
                f"coordinates, which go in x= and y=. A missing-value code goes in na_values=."
            )


def on_sphere(
    table: Float[np.ndarray, "sites axes"], radius: float
) -> Float[np.ndarray, "sites n"]:
    """Three Cartesian axes in place of the first two columns, which are degrees."""
    points = np.empty((len(table), table.shape[1] + 1))
    points[:, 3:] = table[:, 2:]
    for part in batches(len(table), 2**18):
        points[part, :3] = radius * _unit_vectors(table[part, 0], table[part, 1])
    return points


def _unit_vectors(
    lon: Float[np.ndarray, " sites"], lat: Float[np.ndarray, " sites"]
) -> Float[np.ndarray, "sites 3"]:
    """Every spelling of one place, such as −0.1° and 359.9° or a pole, gives the same vector."""
    lon = np.round(lon % 360, DECIMALS) % 360
    lat = np.where(np.abs(lat) > 90 - 1e-11, np.copysign(90.0, lat), lat)
    ring = cosdg(lat)
    return np.column_stack([ring * cosdg(lon), ring * sindg(lon), sindg(lat)]) + 0.0
