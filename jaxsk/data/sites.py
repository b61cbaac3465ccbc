"""Where observations are made, or wanted."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsk._core.arguments import as_names, counted
from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.modules import evolve
from jaxsk._core.parameters import is_traced
from jaxsk.data.arrays import as_selection, rounding, select
from jaxsk.data.classes import Classes
from jaxsk.data.coordinates import (
    DECIMALS,
    EARTH_RADIUS,
    as_radius,
    check_degrees,
    coordinate_table,
    on_sphere,
    with_crs,
)
from jaxsk.data.covariates import CovariateTable, Levels, declared_levels
from jaxsk.data.exposure import as_exposure
from jaxsk.data.frames import axes_given, make_frame, site_columns
from jaxsk.data.measurement import as_error
from jaxsk.data.rasters import RasterReader
from jaxsk.data.swaps import warn_of_swaps
from jaxsk.data.times import as_times, to_dates, to_days
from jaxsk.geometry import Space
from jaxsk.gis.cells import RasterCells
from jaxsk.gis.crs import (
    WGS84,
    as_crs,
    in_degrees,
    is_geographic,
    is_same,
    name_of,
    parsed,
    transform,
    unit_size,
    unit_word,
)
from jaxsk.gis.raster import is_raster

_METRICS = ("great-circle", "chordal")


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
            that vary by replicate have a leading axis of replicates. A column of text, or a pandas
            categorical, becomes indicators such as `soil[clay]`. A raster in the dict, as a path
            or a DataArray, is read at the sites' coordinates.
        axis_names: What a table calls the coordinates, in the order x, y, z or lon, lat, and
            then time.
        exposure: For counts, the area, time or number of trials at each site. It is shaped
            (sites,) or (replicates, sites), and is 1 where none is given.
        crs: The coordinate reference system of the coordinates, in any form that pyproj takes,
            such as `"EPSG:32633"`. In a geographic one, `x` and `y` mean `lon` and `lat`.
        categorical: The names of covariates whose numbers are the codes of classes. A dict gives
            each the levels that come first, of which the very first is the reference.
        error: The known standard deviation of each site's measurement, in the unit of the values.
            It adds to the nugget.

    Attributes:
        points: Cartesian coordinates, which on the sphere have three axes. Any time is one more
            column: for a date, the days since 1970.
        space: What measures distance between `points`.
        covariates: Shaped (sites, k) or (replicates, sites, k), where k may be 0.
        exposure, error: As given, in float64, or `None`.
        masked: On a grid with a mask, which cells get no prediction; else `None`.
        cells: On a grid, the raster whose cells the sites are, row by row; else `None`.
        crs_text: The CRS as text, which is how the package passes it on.
        has_dates: Whether the times were given as dates.
        radius, metric: As given on the sphere; `None` and `"euclidean"` elsewhere.

    Example:
        >>> sites = sk.Sites(x=[0, 30], y=[0, 40], covariates={"soil": ["clay", "peat"]})
        >>> float(sites.distance(0, 1)), sites.covariate_names
        (50.0, ('soil[peat]',))
    """

    points: Float[np.ndarray, "sites dim"]
    covariates: Float[np.ndarray, "*replicates sites k"]
    exposure: Float[np.ndarray, "*replicates sites"] | None
    error: Float[np.ndarray, " sites"] | None
    masked: Bool[np.ndarray, " sites"] | None
    _degrees: Float[np.ndarray, "sites 2"] | None
    space: Space = eqx.field(static=True)
    radius: float | None = eqx.field(static=True)
    metric: str = eqx.field(static=True)
    covariate_names: tuple[str, ...] = eqx.field(static=True)
    axis_names: tuple[str, ...] = eqx.field(static=True)
    has_dates: bool = eqx.field(static=True)
    crs_text: str | None = eqx.field(static=True)
    cells: RasterCells | None = eqx.field(static=True)
    _axes: tuple[str, ...] = eqx.field(static=True)
    _levels: Levels = eqx.field(static=True)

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
        crs: Any = None,
        categorical: Any = None,
        error: Any = None,
    ) -> None:
        given = axes_given(x=x, y=y, z=z, lon=lon, lat=lat)
        axes, self.crs_text = with_crs(given, crs)
        dim, timed, self.has_dates = len(axes), time is not None, False
        if timed:
            time = as_times(time, "time")
            self.has_dates = time.dtype.kind == "M"
            axes["time"] = to_days(time) if self.has_dates else time
        table = coordinate_table(axes)
        self._axes, self.axis_names = tuple(axes), as_names(axis_names, "axis") or tuple(axes)
        if len(self.axis_names) != len(axes):
            raise InputError(f"axis_names takes one name for each of {', '.join(axes)}.")
        labels = (getattr(column, "name", None) for column in given.values())
        warn_of_swaps(dict(zip(given, as_names(axis_names, "axis") or labels, strict=False)))
        if "lon" in axes:
            check_degrees(table, axes)
            if metric not in _METRICS:
                raise unknown_name("metric", metric, _METRICS)
            self.radius, self.metric = as_radius(radius, self.crs_text), metric
            self._degrees, chordal = table[:, :2], metric == "chordal"
            self.points = on_sphere(table, self.radius)
            self.space = Space(3, None if chordal else self.radius, timed, chordal)
        else:
            if radius not in (EARTH_RADIUS, None) or metric not in ("great-circle", "euclidean"):
                raise InputError("radius and metric belong to the sphere: give lon= and lat=.")
            self.radius, self.metric = None, "euclidean"
            self.points, self._degrees = table, None
            self.space = Space(dim, timed=timed)
        self.masked = self.cells = None
        covariates = self._with_rasters_read(covariates, categorical)
        found = CovariateTable.of(covariates, len(table), categorical)
        self.covariate_names, self.covariates, self._levels = found
        self.exposure = as_exposure(exposure, len(table))
        self.error = as_error(error, len(table))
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
        crs: Any = None,
        categorical: Any = None,
        error: Any = None,
    ) -> Self:
        """One site for each row, from the named columns. See `Data.from_frame`."""
        axes = {"x": x, "y": y, "z": z, "lon": lon, "lat": lat}
        sizes = {"exposure": exposure, "error": error}
        columns = site_columns(frame, axes, time, covariates, sizes, na_values, crs, categorical)
        return cls(**columns, radius=radius, metric=metric, categorical=categorical)

    def _with_rasters_read(self, covariates: Any, categorical: Any, labels: Any = None) -> Any:
        if isinstance(covariates, pd.Series) and covariates.name is not None:
            return covariates.to_frame()
        if is_raster(covariates):
            raise InputError("A raster needs a name: give covariates={'elevation': raster}.")
        if not isinstance(covariates, Mapping) or not covariates:
            return covariates
        reader = RasterReader(self.coordinates, self.assumed_crs, labels)
        declared = declared_levels(categorical)
        return {k: reader.read(x, str(k), str(k) in declared) for k, x in covariates.items()}

    def with_covariates(self, covariates: Any, categorical: Any = None, labels: Any = None) -> Self:
        """The same sites with these covariates alone. `labels` are those of the replicates."""
        covariates = self._with_rasters_read(covariates, categorical, labels)
        return self.with_table(CovariateTable.of(covariates, len(self), categorical))

    @property
    def table(self) -> CovariateTable:
        """The covariates with their names and levels."""
        return CovariateTable(self.covariate_names, self.covariates, self._levels)

    def with_table(self, table: CovariateTable) -> Self:
        """The same sites with this `table`."""
        names, values, levels = table
        return evolve(self, covariate_names=names, covariates=values, _levels=levels)

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """The levels of each categorical covariate. The first is the reference."""
        return dict(self._levels)

    @property
    def crs(self) -> Any:
        """The coordinate reference system as a `pyproj.CRS`, or `None` if none was given."""
        return None if self.crs_text is None else parsed(self.crs_text)

    @property
    def assumed_crs(self) -> str | None:
        """`crs_text`, or else WGS 84 for longitudes and latitudes on what may be the Earth."""
        radius = self.radius or 0
        on_earth = radius == 1 or 6350 <= radius <= 6400 or 6350e3 <= radius <= 6400e3
        return self.crs_text or (WGS84 if on_earth or 3940 <= radius <= 3980 else None)

    def to_crs(self, crs: Any) -> Self:
        """The same sites in another coordinate reference system.

        Args:
            crs: Any form that pyproj takes. A geographic one gives `lon` and `lat`.

        Returns:
            Sites with the same times, covariates and exposure. Any `z` changes to the new unit.
        """
        source, target = self.assumed_crs, as_crs(crs)
        columns: dict[str, Any] = self.coordinates
        east, north = ("lon", "lat") if "lon" in columns else ("x", "y")
        if source is None or target is None or not {east, north} <= set(columns):
            raise InputError("To reproject sites, give them two axes and their own crs=.")
        if is_geographic(target):
            target = in_degrees(target)
        if is_same(source, target):
            return evolve(self, crs_text=target)
        x, y = transform(columns.pop(east), columns.pop(north), source, target)
        lost = np.isnan(x) & ~np.isnan(self.positions).any(axis=1)
        if lost.any():
            raise InputError(
                f"{counted(int(lost.sum()), 'site')} in {name_of(source)}, first in row "
                f"{lost.argmax()}, cannot be placed in {name_of(target)}: check the CRS."
            )
        if "z" in columns:
            columns["z"] = columns["z"] * (unit_size(source) / unit_size(target))
        if self.radius is not None and is_geographic(target):
            columns |= {"radius": self.radius, "metric": self.metric}
        return self.moved_to(type(self)(x=x, y=y, **columns, crs=target))

    def moved_to(self, places: Self) -> Self:
        """What these sites hold, at as many other places."""
        held = {"exposure": self.exposure, "error": self.error, "masked": self.masked}
        return evolve(places.with_table(self.table), **held)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Sites that are alike, one after another. If only some have errors, the others' are 0."""
        parts = [evolve(each, cells=None) for each in parts]
        if any(each.error is not None for each in parts):
            parts = [evolve(s, error=np.zeros(len(s))) if s.error is None else s for s in parts]
        columns = zip(*map(jax.tree.leaves, parts), strict=True)
        return jax.tree.unflatten(jax.tree.structure(parts[0]), map(np.concatenate, columns))

    def placed_as(self, rows: Int[np.ndarray, " sites"]) -> Self:
        """Each site at the place of the one in these rows, and at its own time."""
        points = np.column_stack([self.positions[rows], self.points[:, self.space.dim :]])
        degrees = None if self._degrees is None else self._degrees[rows]
        return evolve(self, points=points, _degrees=degrees)

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """The coordinates as they were given, by name, and last any `time`."""
        table = self.positions if self._degrees is None else self._degrees
        columns = dict(zip(self._axes, table.T, strict=False))
        return columns if self.time is None else columns | {"time": self.time}

    @property
    def positions(self) -> Float[np.ndarray, "sites dim"]:
        """`points` without the time."""
        return (
            self.points if self.space.n_axes == self.space.dim else self.points[:, : self.space.dim]
        )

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
        if self.radius is None and self.crs_text is not None:
            return unit_word(self.crs_text)
        return "radians" if self.radius == 1 else "coordinate units"

    @property
    def time_unit(self) -> str:
        """A word for the unit of time."""
        return "days" if self.has_dates else "time units"

    @property
    def resolution(self) -> float:
        """How far the rounding of the coordinates can move a distance."""
        if self.radius is not None:
            return 2 * self.radius * math.radians(10.0**-DECIMALS)
        return rounding(self.positions)

    @property
    def complete(self) -> Bool[np.ndarray, " sites"]:
        """Which sites have their coordinates, and their covariates and exposure throughout."""
        return ~(self.gaps.any(axis=0) | np.isnan(self.points).any(axis=-1))

    @property
    def gaps(self) -> Bool[np.ndarray, "#replicates sites"]:
        """Where a covariate, an error or a positive exposure is missing, or a mask lies."""
        gaps = np.isnan(self.covariates).any(axis=-1)
        if self.exposure is not None:
            gaps = gaps | ~(self.exposure > 0)
        if self.error is not None:
            gaps = gaps | np.isnan(self.error)
        return np.atleast_2d(gaps if self.masked is None else gaps | self.masked)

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

    def columns(self, replicates: int = 1) -> list[tuple[str, Any]]:
        """The named columns of a long table, in which sites run fastest."""
        given = [*self.coordinates.items(), *self.table.columns().items()]
        if self.exposure is not None:
            given.append(("exposure", self.exposure))
        if self.error is not None:
            given.append(("error", self.error))
        shape = replicates, len(self)

        def spread(column: Any) -> Any:
            if isinstance(column, Classes):
                return column._replace(codes=np.broadcast_to(column.codes, shape)).labels()
            return np.broadcast_to(column, shape).flatten()

        return [(name, spread(column)) for name, column in given]

    def __len__(self) -> int:
        return self.points.shape[-2]

    def __getitem__(self, index: Any) -> Self:
        index = as_selection(index, len(self))
        return evolve(
            self,
            points=select(self.points, index),
            covariates=select(self.covariates, index, axis=-2),
            exposure=None if self.exposure is None else select(self.exposure, index, axis=-1),
            error=None if self.error is None else select(self.error, index),
            masked=None if self.masked is None else select(self.masked, index),
            cells=self.cells if isinstance(index, slice) and index == slice(None) else None,
            _degrees=None if self._degrees is None else select(self._degrees, index),
        )

    def __repr__(self) -> str:
        size = counted(len(self), "site") if hasattr(self.points, "shape") else "sites"
        metric = "" if self.radius is None else f", {self.metric} distance in {self.unit}"
        if self.radius is None and self.crs_text is not None:
            metric = f", {name_of(self.crs_text)} in {self.unit}"
        names = f", covariates {', '.join(self.covariate_names)}" if self.covariate_names else ""
        exposure = "" if self.exposure is None else ", with exposure"
        error = "" if self.error is None else ", with known errors"
        return f"Sites({size} in ({', '.join(self._axes)}){metric}{names}{exposure}{error})"
