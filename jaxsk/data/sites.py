"""Where observations are made, or wanted."""

import math
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import cosdg, sindg

from jaxsk._core.arguments import as_names, counted
from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.modules import evolve
from jaxsk._core.parameters import is_traced
from jaxsk.data.arrays import as_numbers, as_selection, place_of, rounding, select
from jaxsk.data.exposure import as_exposure
from jaxsk.data.frames import axes_given, make_frame, site_columns
from jaxsk.data.times import as_times, to_dates, to_days
from jaxsk.geometry import Space

EARTH_RADIUS = 6371.0
_METRICS = ("great-circle", "chordal")
_DECIMALS = 12  # of a degree of longitude: a tenth of a micrometre on the Earth


class Sites(eqx.Module):
    """Points on a line, in a plane or a volume (`x`, `y`, `z`), or on a sphere (`lon`, `lat`).

    A row with a missing coordinate, covariate or exposure is kept, and `complete` marks the others.

    Args:
        x, y, z: One to three Cartesian axes, in one unit. A single number serves every site.
        lon, lat: Degrees. Longitudes may run from −180 to 180 or from 0 to 360.
        time: Numbers, or dates, which count in days. A site is then a place at one time.
        radius: That of the sphere, which sets the unit of distance: kilometres by default.
        metric: `"great-circle"`, or `"chordal"` for the straight line through the sphere.
        covariates: A dict or a frame of columns, or an array shaped (sites, covariates). Those
            that vary by replicate have a leading axis of replicates.
        axis_names: What a table calls the coordinates, in the order x, y, z or lon, lat, and
            then time.
        exposure: For counts, the area, time or number of trials at each site. It is shaped
            (sites,) or (replicates, sites), and is 1 where none is given.

    Attributes:
        points: Cartesian coordinates, which on the sphere have three axes. Any time is one more
            column: for a date, the days since 1970.
        space: What measures distance between `points`.
        covariates: Shaped (sites, k) or (replicates, sites, k), where k may be 0.
        exposure: As given, in float64, or `None`.
        has_dates: Whether the times were given as dates.
        radius, metric: As given on the sphere; `None` and `"euclidean"` elsewhere.
    """

    points: Float[np.ndarray, "sites dim"]
    covariates: Float[np.ndarray, "*replicates sites k"]
    exposure: Float[np.ndarray, "*replicates sites"] | None
    _degrees: Float[np.ndarray, "sites 2"] | None
    space: Space = eqx.field(static=True)
    radius: float | None = eqx.field(static=True)
    metric: str = eqx.field(static=True)
    covariate_names: tuple[str, ...] = eqx.field(static=True)
    axis_names: tuple[str, ...] = eqx.field(static=True)
    has_dates: bool = eqx.field(static=True)
    _axes: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        *,
        x: Any = None,
        y: Any = None,
        z: Any = None,
        lon: Any = None,
        lat: Any = None,
        time: Any = None,
        radius: float = EARTH_RADIUS,
        metric: str = "great-circle",
        covariates: Any = None,
        axis_names: Any = None,
        exposure: Any = None,
    ) -> None:
        axes = axes_given(x=x, y=y, z=z, lon=lon, lat=lat)
        dim, timed, self.has_dates = len(axes), time is not None, False
        if timed:
            time = as_times(time, "time")
            self.has_dates = time.dtype.kind == "M"
            axes["time"] = to_days(time) if self.has_dates else time
        table = _coordinate_table(axes)
        self._axes, self.axis_names = tuple(axes), as_names(axis_names, "axis") or tuple(axes)
        if len(self.axis_names) != len(axes):
            raise InputError(f"axis_names takes one name for each of {', '.join(axes)}.")
        if "lon" in axes:
            _check_degrees(table, axes)
            if metric not in _METRICS:
                raise unknown_name("metric", metric, _METRICS)
            self.radius, self.metric = _as_radius(radius), metric
            self._degrees, chordal = table[:, :2], metric == "chordal"
            self.points = np.hstack([self.radius * _unit_vectors(*self._degrees.T), table[:, 2:]])
            self.space = Space(3, None if chordal else self.radius, timed, chordal)
        else:
            if radius not in (EARTH_RADIUS, None) or metric not in ("great-circle", "euclidean"):
                raise InputError("radius and metric belong to the sphere: give lon= and lat=.")
            self.radius, self.metric = None, "euclidean"
            self.points, self._degrees = table, None
            self.space = Space(dim, timed=timed)
        self.covariate_names, self.covariates = _covariate_table(covariates, len(table))
        self.exposure = as_exposure(exposure, len(table))
        if len(self._replicate_counts()) > 1:
            raise InputError("The covariates and the exposure must have the same replicates.")

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        x: Any = None,
        y: Any = None,
        z: Any = None,
        lon: Any = None,
        lat: Any = None,
        time: Any = None,
        covariates: Any = None,
        radius: float = EARTH_RADIUS,
        metric: str = "great-circle",
        na_values: Any = None,
        exposure: Any = None,
    ) -> Self:
        """One site for each row, from the named columns. `na_values` lists codes for missing."""
        axes = {"x": x, "y": y, "z": z, "lon": lon, "lat": lat}
        columns = site_columns(frame, axes, time, covariates, exposure, na_values)
        return cls(**columns, radius=radius, metric=metric)

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """The coordinates as they were given, by name, and last any `time`."""
        table = self.positions if self._degrees is None else self._degrees
        columns = dict(zip(self._axes, table.T, strict=False))
        return columns if self.time is None else columns | {"time": self.time}

    @property
    def positions(self) -> Float[np.ndarray, "sites dim"]:
        """`points` without the time."""
        return self.points[:, :-1] if self.space.timed else self.points

    @property
    def without_time(self) -> Self:
        """The same sites, with no times."""
        if not self.space.timed:
            return self
        names = {"axis_names": self.axis_names[:-1], "_axes": self._axes[:-1], "has_dates": False}
        return evolve(self, points=self.positions, space=self.space.untimed, **names)

    @property
    def time(self) -> np.ndarray | None:
        """The times, as numbers or as dates, or `None` if the sites have none."""
        if not self.space.timed:
            return None
        days = self.points[:, -1]  # JAX has no dates, so traced ones stay numbers
        return to_dates(days) if self.has_dates and not is_traced(days) else days

    @property
    def unit(self) -> str:
        """A word for the unit of distance."""
        if self.radius is not None and 6350 <= self.radius <= 6400:
            return "km"
        return "radians" if self.radius == 1 else "coordinate units"

    @property
    def time_unit(self) -> str:
        """A word for the unit of time."""
        return "days" if self.has_dates else "time units"

    @property
    def resolution(self) -> float:
        """How far the rounding of the coordinates can move a distance."""
        if self.radius is not None:
            return 2 * self.radius * math.radians(10.0**-_DECIMALS)
        return rounding(self.positions)

    @property
    def complete(self) -> Bool[np.ndarray, " sites"]:
        """Which sites have their coordinates, and their covariates and exposure throughout."""
        return ~(self.gaps.any(axis=0) | np.isnan(self.points).any(axis=-1))

    @property
    def gaps(self) -> Bool[np.ndarray, "#replicates sites"]:
        """Where a covariate is missing, or the exposure is missing or 0."""
        gaps = np.isnan(self.covariates).any(axis=-1)
        if self.exposure is not None:
            gaps = gaps | ~(self.exposure > 0)
        return np.atleast_2d(gaps)

    @property
    def n_replicates(self) -> int | None:
        """Over how many replicates the covariates or the exposure vary; `None` if neither does."""
        return max(self._replicate_counts(), default=None)

    def _replicate_counts(self) -> set[int]:
        counts = {len(self.covariates)} if self.covariates.ndim == 3 else set()
        if self.exposure is not None and self.exposure.ndim == 2:
            counts.add(len(self.exposure))
        return counts

    def distance(self, i: Any, j: Any) -> Float[Any, "..."]:
        """The distances in space between the sites at these positions, which broadcast."""
        points = jnp.asarray(self.points) if is_traced((i, j)) else self.points
        return self.space.distance(points[i], points[j])

    def to_frame(self) -> pd.DataFrame:
        """Coordinates, covariates and exposure. If those vary, a row a replicate and site."""
        if self.n_replicates is None:
            return make_frame(self.columns())
        labels = np.repeat(np.arange(self.n_replicates), len(self))
        return make_frame([("replicate", labels), *self.columns(self.n_replicates)])

    def columns(self, replicates: int = 1) -> list[tuple[str, np.ndarray]]:
        """The named columns of a long table, in which sites run fastest."""
        covariates = zip(self.covariate_names, np.moveaxis(self.covariates, -1, 0), strict=True)
        exposure = [] if self.exposure is None else [("exposure", self.exposure)]
        return [
            (name, np.broadcast_to(column, (replicates, len(self))).flatten())
            for name, column in [*self.coordinates.items(), *covariates, *exposure]
        ]

    def __len__(self) -> int:
        return self.points.shape[-2]

    def __getitem__(self, index: Any) -> Self:
        index = as_selection(index, len(self))
        return evolve(
            self,
            points=select(self.points, index),
            covariates=select(self.covariates, index, axis=-2),
            exposure=None if self.exposure is None else select(self.exposure, index, axis=-1),
            _degrees=None if self._degrees is None else select(self._degrees, index),
        )

    def __repr__(self) -> str:
        size = counted(len(self), "site") if hasattr(self.points, "shape") else "sites"
        metric = "" if self.radius is None else f", {self.metric} distance in {self.unit}"
        names = f", covariates {', '.join(self.covariate_names)}" if self.covariate_names else ""
        exposure = "" if self.exposure is None else ", with exposure"
        return f"Sites({size} in ({', '.join(self._axes)}){metric}{names}{exposure})"


def _coordinate_table(axes: dict[str, Any]) -> Float[np.ndarray, "sites axes"]:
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


def _check_degrees(table: Float[np.ndarray, "sites 2"], axes: dict[str, Any]) -> None:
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


def _as_radius(radius: Any) -> float:
    value = as_numbers(radius, "radius")
    if value.ndim or not value > 0:
        raise InputError(f"radius must be one positive number, not {radius!r}.")
    return float(value)


def _unit_vectors(
    lon: Float[np.ndarray, " sites"], lat: Float[np.ndarray, " sites"]
) -> Float[np.ndarray, "sites 3"]:
    """Every spelling of one place, such as −0.1° and 359.9° or a pole, gives the same vector."""
    lon = np.round(lon % 360, _DECIMALS) % 360
    lat = np.where(np.abs(lat) > 90 - 1e-11, np.copysign(90.0, lat), lat)
    ring = cosdg(lat)
    return np.column_stack([ring * cosdg(lon), ring * sindg(lon), sindg(lat)]) + 0.0


def _covariate_table(covariates: Any, n: int) -> tuple[tuple[str, ...], np.ndarray]:
    if covariates is None:
        return (), np.zeros((n, 0))
    if isinstance(covariates, pd.Series) and covariates.name is not None:
        covariates = covariates.to_frame()
    if isinstance(covariates, Mapping | pd.DataFrame):
        names = as_names(list(covariates), "covariate")
        return names, _stack_covariates(names, [column for _, column in covariates.items()], n)
    table = as_numbers(covariates, "covariates")
    if table.ndim < 2:
        table = table.reshape((1, -1) if n == 1 else (-1, 1))
    if table.ndim > 3 or table.shape[-2] != n:
        raise InputError(
            f"covariates has shape {np.shape(covariates)}, but there are {counted(n, 'site')}: "
            f"give ({n}, covariates), (replicates, {n}, covariates), or a dict of columns."
        )
    return tuple(f"covariate_{k}" for k in range(table.shape[-1])), table


def _stack_covariates(names: tuple[str, ...], given: list[Any], n: int) -> np.ndarray:
    columns = [as_numbers(v, f"The covariate {k!r}") for k, v in zip(names, given, strict=True)]
    replicates = next(((len(column),) for column in columns if column.ndim == 2), ())
    table = np.empty((*replicates, n, len(columns)))
    for k, (name, column) in enumerate(zip(names, columns, strict=True)):
        by_replicate = column.ndim == 2 and column.shape in [(*replicates, n), (*replicates, 1)]
        if not by_replicate and column.shape not in [(), (n,)]:
            raise InputError(
                f"The covariate {name!r} has shape {column.shape}, but there are "
                f"{counted(n, 'site')}: give ({n},), or (replicates, {n}) with the same "
                f"replicates for every covariate."
            )
        table[..., k] = column
    return table
