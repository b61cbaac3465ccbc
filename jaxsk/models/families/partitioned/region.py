"""The box in which knots fall, and the cells that they cut it into."""

import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.parameters import is_traced
from jaxsk.geometry import Space
from jaxsk.models.model import SiteView

Limits = tuple[float, float]
_AXES = ("x", "y", "z", "lon", "lat")


class Region(eqx.Module):
    """The box in which the knots of a `PartitionedSkewT` fall. An axis may have no width.

    Args:
        x, y, z: `(low, high)` on one to three Cartesian axes.
        lon, lat: In their place, `(low, high)` in degrees. Longitudes run eastwards, so that
            `lon=(170, -170)` crosses the date line.
        radius, metric: As for `Sites`. They count on the sphere only.

    Example:
        >>> sk.Region.around(sk.Sites(x=[0.0, 4.0], y=[1.0, 2.0])).x
        (0.0, 4.0)
    """

    x: Limits | None = eqx.field(static=True)
    y: Limits | None = eqx.field(static=True)
    z: Limits | None = eqx.field(static=True)
    lon: Limits | None = eqx.field(static=True)
    lat: Limits | None = eqx.field(static=True)
    radius: float | None = eqx.field(static=True)
    metric: str = eqx.field(static=True)

    def __init__(
        self,
        *,
        x: Any = None,
        y: Any = None,
        z: Any = None,
        lon: Any = None,
        lat: Any = None,
        radius: float | None = 6371.0,
        metric: str = "great-circle",
    ) -> None:
        limits = map(_as_limits, _AXES, (x, y, z, lon, lat))
        self.x, self.y, self.z, self.lon, self.lat = limits
        if not self.limits or ((self.lon or self.lat) and list(self.limits) != ["lon", "lat"]):
            raise InputError("A region takes one to three of x=, y= and z=, or lon= and lat=.")
        if self.lon is None:
            self.radius, self.metric = None, "euclidean"
            return
        if metric not in ("great-circle", "chordal"):
            raise unknown_name("metric", metric, ["great-circle", "chordal"])
        if not isinstance(radius, int | float | np.number) or not 0 < radius < math.inf:
            raise InputError(f"radius must be one positive number, not {radius!r}.")
        self.radius, self.metric = float(radius), metric

    @classmethod
    def around(cls, sites: SiteView) -> Self:
        """The smallest box that holds the sites. On the sphere it may cross the date line."""
        axes = {name: column for name, column in sites.coordinates.items() if name in _AXES}
        table = np.column_stack(list(axes.values()))
        table = table[~np.isnan(table).any(axis=1)]
        if not len(table):
            raise InputError("No site has coordinates, so they span no region: give region=.")
        ends = zip(table.min(axis=0), table.max(axis=0), strict=True)
        limits = dict(zip(axes, ends, strict=True))
        if "lon" in limits:
            limits["lon"] = _shortest_arc(table[np.abs(table[:, 1]) < 90, 0])
            limits["lat"] = tuple(np.clip(limits["lat"], -90, 90))
        return cls(**limits, radius=sites.radius, metric=sites.metric)

    @property
    def limits(self) -> dict[str, Limits]:
        """`(low, high)` by the name of the axis."""
        return {name: ends for name in _AXES if (ends := getattr(self, name)) is not None}

    @property
    def space(self) -> Space:
        """What measures distance between the points that `place` gives."""
        if self.radius is None:
            return Space(len(self.limits))
        return Space(3, self.radius if self.metric == "great-circle" else None)

    def place(self, unit: Float[Any, "*batch axes"]) -> Float[Any, "*batch dim"]:
        """Maps the unit cube, with one axis for each of `limits`, onto the region.

        Uniform numbers give points that are uniform by area, in the Cartesian coordinates of
        `Sites.points`. In NumPy, unless `unit` is traced.
        """
        xp: Any = jnp if is_traced(unit) else np
        low, high = np.array(list(self.limits.values())).T
        if self.radius is None:
            return low + (high - low) * unit
        (west, south), (east, north) = np.radians(low), np.radians(high)
        lon = west + (east - west) * unit[..., 0]
        height = np.sin(south) + (np.sin(north) - np.sin(south)) * unit[..., 1]
        ring = xp.sqrt(xp.maximum((1 - height) * (1 + height), 0))
        return self.radius * xp.stack([ring * xp.cos(lon), ring * xp.sin(lon), height], axis=-1)

    def holds(self, sites: SiteView) -> Bool[np.ndarray, " sites"]:
        """Which sites lie in the box, to within rounding. They must have its axes."""
        inside = []
        for name, (low, high) in self.limits.items():
            slack = 1e-9 * (360 if name == "lon" else max(abs(low), abs(high)))
            offset = sites.coordinates[name] - low + slack
            offset = offset % 360 if name == "lon" else offset
            inside.append((offset >= 0) & (offset <= high - low + 2 * slack))
        return np.all(inside, axis=0)

    def __repr__(self) -> str:
        axes = (f"{name}=({low:.8g}, {high:.8g})" for name, (low, high) in self.limits.items())
        return f"Region({', '.join(axes)})"


def nearest_knot(
    points: Float[Any, "sites dim"], knots: Float[Any, "*days knots dim"]
) -> Int[Any, "*days sites"]:
    """The cell of each point. On the sphere the nearest by chord is the nearest by arc too."""
    gaps = (points[:, None, k] - knots[..., None, :, k] for k in range(points.shape[-1]))
    squares: Any = sum(gap * gap for gap in gaps)
    return squares.argmin(axis=-1)


def as_region(value: Any) -> Region | None:
    """From a `Region`, a dict of its arguments, `(low, high)` for each of x, y, z, or sites."""
    if value is None or isinstance(value, Region):
        return value
    if hasattr(value, "coordinates"):
        return Region.around(value)
    if isinstance(value, dict):
        for name in value.keys() - {*_AXES, "radius", "metric"}:
            raise unknown_name("axis", name, _AXES)
        return Region(**value)
    try:
        rows = np.atleast_2d(np.asarray(value, float))
    except (TypeError, ValueError):
        rows = np.zeros((0, 0))
    if rows.shape not in [(1, 2), (2, 2), (3, 2)] or np.all(rows[:, 0] == rows[:, 1]):
        raise InputError(
            f"region={value!r:.60} is not a box: give (low, high) for each axis, as in "
            "Region(x=(0, 1), y=(0, 1)) or Region(lon=(-100, -70), lat=(25, 50))."
        )
    return Region(**dict(zip("xyz", rows.tolist(), strict=False)))


def _as_limits(name: str, value: Any) -> Limits | None:
    if value is None:
        return None
    try:
        low, high = map(float, value)
    except (TypeError, ValueError):
        low = high = math.nan
    if name == "lon" and high < low:
        high += 360
    too_wide = {"lon": high - low > 360, "lat": low < -90 or high > 90}.get(name, False)
    if too_wide or not -math.inf < low <= high < math.inf:
        bound = {"lon": ", at most 360 degrees apart", "lat": ", within ±90"}.get(name, "")
        raise InputError(f"A region's {name} is (low, high){bound}, not {value!r:.60}.")
    return low, high


def _shortest_arc(lon: Float[np.ndarray, " sites"]) -> Limits:
    """From west to east, leaving out the widest gap between the longitudes."""
    if not len(lon):
        return 0.0, 0.0
    lon = np.sort(np.round((lon + 180) % 360 - 180, 12))
    gaps = np.round(np.diff(lon, prepend=lon[-1] - 360), 9)
    first = int(gaps.argmax())
    return lon[first], lon[first - 1]
