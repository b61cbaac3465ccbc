"""Observations at sites, with replicates, several variables and gaps."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int8

from jaxsk._core.arguments import as_list, as_names, counted
from jaxsk._core.errors import InputError
from jaxsk._core.modules import evolve
from jaxsk._core.parameters import is_traced
from jaxsk.data.arrays import as_numbers, as_selection, select
from jaxsk.data.censoring import as_flags, as_sides, read_limits, where_observed
from jaxsk.data.coordinates import EARTH_RADIUS
from jaxsk.data.copies import merge_copies
from jaxsk.data.exposure import check_exposed
from jaxsk.data.frames import column_of, make_frame, site_columns, value_columns
from jaxsk.data.geoframes import has_geometry
from jaxsk.data.gridded import read_gridded
from jaxsk.data.incomplete import without_incomplete, without_unseen_levels
from jaxsk.data.labels import replicate_numbers
from jaxsk.data.missing_sentinels import warn_of_codes
from jaxsk.data.replicates import LongTable
from jaxsk.data.sites import Sites
from jaxsk.data.times import warn_of_date_numbers
from jaxsk.data.trends import warn_of_jumps
from jaxsk.gis.crs import warn_of_distortion
from jaxsk.gis.raster import is_raster


class Data(eqx.Module):
    """Values at sites. NaN, `None` or a masked entry is a missing value.

    Sites that lack a coordinate, a covariate or their exposure are left out, with a warning. One
    that is missing in only some replicates makes those values missing.

    Args:
        values: Shaped (sites,) or (replicates, sites), with a last axis if `variables` is given.
            Under a JAX transformation only the shape is checked.
        sites: Where the values were observed.
        variables: The names of several variables.
        name: What plots and tables call a single variable.
        replicate_labels: One label a replicate, such as its date.
        censored: Shaped like the values: −1 or true where the value is at most the one given, +1
            where it is at least that, and 0 where it is exact. `True` reads text such as `<0.5`.

    Attributes:
        censored: Those numbers in int8, with 0 at missing values; `None` if no value is censored.

    Example:
        >>> sk.Data(["<0.5", 1.2, 3.0], sk.Sites(x=[0, 1, 2]), censored=True).censored.tolist()
        [-1, 0, 0]
    """

    values: Float[np.ndarray, "..."]
    sites: Sites
    censored: Int8[np.ndarray, "..."] | None
    variables: tuple[str, ...] | None = eqx.field(static=True)
    name: str = eqx.field(static=True)
    replicate_labels: tuple[Any, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        values: Any,
        sites: Sites,
        variables: Any = None,
        *,
        name: str = "value",
        replicate_labels: Any = None,
        censored: Any = None,
    ) -> None:
        if not isinstance(sites, Sites):
            raise InputError(
                f"Data takes the values and then their Sites, such as Sites(x=…, y=…), "
                f"not a {type(sites).__name__}."
            )
        self.variables = None if variables is None else as_names(variables, "variable")
        self.name = str(name)
        if censored is True:
            values, censored = read_limits(_in_order(values, self.variables), "values")
        values = _as_values(values, sites, self.variables)
        censored = as_sides(
            None if censored is False else _in_order(censored, self.variables), values
        )
        cube = _as_cube(values, self.variables)
        self.replicate_labels = _as_labels(replicate_labels, len(cube))
        if not is_traced((values, sites)) and sites.exposure is not None:
            check_exposed(sites.exposure, ~np.isnan(cube).all(axis=-1))
        if not is_traced(sites) and not sites.complete.all():
            cube, sites, kept = without_incomplete(cube, sites)
            values = _from_cube(cube, values.ndim, self.variables)
            censored = _sides_at(censored, np.flatnonzero(kept), values, self.variables)
        self.values, self.sites, self.censored = values, sites, censored
        if not is_traced((values, sites, censored)):
            self.sites = merge_copies(sites, cube)
            self._warn_of_doubts()

    def _warn_of_doubts(self) -> None:
        """Of numbers that were used, but may not mean what they seem to."""
        sites, censored = self.sites, self.censored
        exact = self.values if censored is None else np.where(censored == 0, self.values, np.nan)
        for k, variable in enumerate(self.variables or [self.name]):
            warn_of_codes(_as_cube(exact, self.variables)[..., k], variable)
        for k, covariate in enumerate(sites.covariate_names):
            warn_of_codes(sites.covariates[..., k], covariate)
        coordinates = sites.coordinates
        for axis, column in zip(sites.axis_names, coordinates.values(), strict=True):
            if column.dtype.kind == "f" and axis not in sites.covariate_names:
                warn_of_codes(column, axis, least=999)  # a lone site may well be at 99°
        if sites.space.timed and not sites.has_dates:
            warn_of_date_numbers(sites.points[:, -1], sites.axis_names[-1])
        if sites.crs_text is not None and {"x", "y"} <= set(coordinates):
            warn_of_distortion(coordinates["x"], coordinates["y"], sites.crs_text)
        warn_of_jumps(sites)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        value: Any,
        x: Any = None,
        y: Any = None,
        z: Any = None,
        lon: Any = None,
        lat: Any = None,
        time: Any = None,
        covariates: Any = None,
        replicate: Any = None,
        radius: float = EARTH_RADIUS,
        metric: str = "great-circle",
        na_values: Any = None,
        exposure: Any = None,
        censored: Any = None,
        crs: Any = None,
        categorical: Any = None,
        error: Any = None,
    ) -> Self:
        """Data from the named columns of a table with one row for each site and replicate.

        Args:
            frame: A pandas frame, or a dict of columns.
            value: A column, or a list of two or more for several variables.
            x, y, z, lon, lat: The columns of the coordinates. A GeoDataFrame needs none, and
                `z="geometry"` takes the heights of its points.
            time: The column of numbers or dates, for data that are correlated in time.
            covariates: The columns of the covariates. The list may hold a dict of rasters too, as
                in `["soil", {"elevation": "dem.tif"}]`.
            replicate: The column that tells independent replicates apart. Rows at one place are
                then one site, and an absent row is a missing value.
            radius, metric: As for `Sites`.
            na_values: Numbers or text that stand for a missing value.
            exposure: The column of the area, time or number of trials of each count.
            censored: `True` reads values such as `<0.5` and `>100`. Or a column of flags for each
                column of values: true, 1 or `<` marks a value below its limit, and `>` one above.
            crs, categorical: As for `Sites`. A GeoDataFrame brings its own CRS.
            error: The column of each value's known measurement error, as a standard deviation.
        """
        names = as_names(value, "value column")
        if not names:
            raise InputError("value= names no column: give one, or a list for several variables.")
        table, sides = value_columns(frame, names, censored, na_values)
        axes = {"x": x, "y": y, "z": z, "lon": lon, "lat": lat}
        sizes = {"exposure": exposure, "error": error}
        columns = site_columns(frame, axes, time, covariates, sizes, na_values, crs, categorical)
        sites, labels = _without_rasters(columns, radius, metric), None
        if exposure is not None:
            check_exposed(columns["exposure"], ~np.isnan(table).all(axis=-1))
        if replicate is not None:
            numbers, labels = replicate_numbers(column_of(frame, replicate), na_values)
            rows = LongTable(merge_copies(sites, table, numbers), numbers, len(labels))
            table, sites = rows.arrange(table), rows.sites
            sides = None if sides is None else rows.arrange(sides, absent=0)
        sites = _with_rasters(sites, columns["covariates"], categorical, labels)
        return cls._from_table(table, sides, sites, names, labels)

    @classmethod
    def from_geodataframe(cls, frame: Any, *, value: Any, **options: Any) -> Self:
        """Data at the points of a GeoDataFrame. The other arguments are those of `from_frame`.

        A geographic CRS gives `lon` and `lat`, and a projected one `x` and `y` in its own unit.
        """
        if not has_geometry(frame):
            raise InputError(f"This {type(frame).__name__} has no geometry: use Data.from_frame.")
        return cls.from_frame(frame, value=value, **options)

    @classmethod
    def from_xarray(
        cls,
        source: Any,
        *,
        value: Any = None,
        x: Any = None,
        y: Any = None,
        z: Any = None,
        lon: Any = None,
        lat: Any = None,
        time: Any = None,
        covariates: Any = None,
        replicate: Any = None,
        radius: float = EARTH_RADIUS,
        metric: str = "great-circle",
        na_values: Any = None,
        exposure: Any = None,
        censored: Any = None,
        crs: Any = None,
        categorical: Any = None,
    ) -> Self:
        """Data from a grid, or from stations along one dimension. NaN cells are missing values.

        Args:
            source: A DataArray or a Dataset.
            value: The variable, or a list of several, if the Dataset has more than one.
            x, y, z, lon, lat: The coordinates, unless they have usual names or CF attributes.
            time: The coordinate of numbers or dates, for data that are correlated in time.
            covariates: Names of variables or coordinates, or a dict of rasters on any grids.
            replicate: The dimension of replicates. By default it is the one beside space, if any.
            radius, metric, na_values: As for `from_frame`.
            exposure: The variable that holds the area, time or number of trials of each count.
            censored: The variable of flags, which are those of `from_frame`.
            crs, categorical: As for `Sites`. By default the CRS is that of the `grid_mapping`.
        """
        axes = {"x": x, "y": y, "z": z, "lon": lon, "lat": lat, "time": time}
        others = {
            "exposure": exposure,
            "censored": censored,
            "crs": crs,
            "categorical": categorical,
        }
        found = read_gridded(source, value, axes, covariates, replicate, na_values, **others)
        sites = _without_rasters(found.sites, radius, metric)
        sites = _with_rasters(sites, found.sites["covariates"], categorical, found.labels)
        return cls._from_table(found.values, found.sides, sites, found.names, found.labels)

    @classmethod
    def _from_table(
        cls, table: Any, sides: Any, sites: Sites, names: tuple[str, ...], labels: Any
    ) -> Self:
        sites = without_unseen_levels(sites, ~np.isnan(table).all(axis=-1))
        if len(names) > 1:
            return cls(table, sites, names, replicate_labels=labels, censored=sides)
        sides = None if sides is None else sides[..., 0]
        return cls(table[..., 0], sites, name=names[0], replicate_labels=labels, censored=sides)

    @property
    def cube(self) -> Float[np.ndarray, "replicates sites variables"]:
        """A view of the values with all three axes."""
        return _as_cube(self.values, self.variables)

    @property
    def n_replicates(self) -> int:
        """How many independent replicates there are."""
        return self.cube.shape[0]

    @property
    def n_variables(self) -> int:
        """How many variables there are."""
        return self.cube.shape[2]

    @property
    def n_missing(self) -> int:
        """How many values are missing."""
        return int(np.count_nonzero(np.isnan(self.values)))

    @property
    def n_observed(self) -> int:
        """How many values are not missing."""
        return self.values.size - self.n_missing

    @property
    def n_censored(self) -> int:
        """How many values are known only to lie beyond a limit."""
        return 0 if self.censored is None else int(np.count_nonzero(self.censored))

    def shape_at(self, n_sites: int) -> tuple[int, ...]:
        """The shape that the values would have at this many sites."""
        shape = list(self.values.shape)
        shape[-1 if self.variables is None else -2] = n_sites
        return tuple(shape)

    def at(self, index: Any) -> Self:
        """The data at some of the sites, chosen by positions, a slice or a mask."""
        index = as_selection(index, len(self.sites))
        values = select(self.values, index, axis=-1 if self.variables is None else -2)
        censored = _sides_at(self.censored, index, values, self.variables)
        return evolve(self, values=values, sites=self.sites[index], censored=censored)

    def to_crs(self, crs: Any) -> Self:
        """The same data with their sites in another coordinate system: see `Sites.to_crs`."""
        data = evolve(self, sites=self.sites.to_crs(crs))
        data._warn_of_doubts()
        return data

    def with_values(self, values: Any) -> Self:
        """Other values of the same variables and sites, in any replicates. None is censored."""
        values = _as_values(values, self.sites, self.variables)
        same = len(_as_cube(values, self.variables)) == self.n_replicates
        labels = self.replicate_labels if same else None
        return evolve(self, values=values, replicate_labels=labels, censored=None)

    def to_frame(self) -> pd.DataFrame:
        """The long table that `from_frame` reads.

        It has the columns `replicate`, `exposure` and `censored` where there are such. With several
        variables, the flags of `a` are in `a_censored`.
        """
        cube, sites = np.asarray(self.cube), self.sites
        unseen = np.isnan(cube).all(axis=-1)  # where stand-ins fill the gaps, which are hidden here
        if sites.covariates.ndim == 3:
            sites = evolve(sites, covariates=np.where(unseen[..., None], np.nan, sites.covariates))
        if sites.exposure is not None and sites.exposure.ndim == 2:
            sites = evolve(sites, exposure=np.where(unseen, np.nan, sites.exposure))
        columns = sites.columns(len(cube))
        columns += [(v, cube[..., k].ravel()) for k, v in enumerate(self.variables or [self.name])]
        if self.censored is not None:
            sides = np.asarray(self.censored).reshape(-1, self.n_variables)
            names = [f"{v}_censored" for v in self.variables] if self.variables else ["censored"]
            columns += [(name, as_flags(sides[:, k])) for k, name in enumerate(names)]
        if self.values.ndim > 1 + (self.variables is not None):
            labels = pd.Series(self.replicate_labels or range(len(cube)))
            columns.insert(0, ("replicate", labels.repeat(len(sites)).to_numpy()))
        return make_frame(columns)

    def __repr__(self) -> str:
        parts = [" and ".join(self.variables or [self.name]), repr(self.sites)]
        if isinstance(self.values, np.ndarray):
            parts += [counted(self.n_replicates, "replicate")] if self.n_replicates > 1 else []
            parts += [f"{self.n_missing:,} missing"] if self.n_missing else []
        if isinstance(self.censored, np.ndarray):
            parts.append(f"{self.n_censored:,} censored")
        return f"Data({', '.join(parts)})"


def _without_rasters(arguments: dict[str, Any], radius: float, metric: str) -> Sites:
    """The sites of a reader. Rasters are read later, once the replicates are known."""
    columns = {k: x for k, x in arguments["covariates"].items() if not is_raster(x)}
    return Sites(**arguments | {"covariates": columns}, radius=radius, metric=metric)


def _with_rasters(sites: Sites, covariates: dict[str, Any], categorical: Any, labels: Any) -> Sites:
    if not categorical and not any(map(is_raster, covariates.values())):
        return sites
    return sites.with_covariates(covariates | sites.table.columns(), categorical, labels)


def _as_cube(values: Any, variables: tuple[str, ...] | None) -> Any:
    values = values[..., None] if variables is None else values
    return values[None] if values.ndim == 2 else values


def _from_cube(cube: Any, ndim: int, variables: tuple[str, ...] | None) -> Any:
    values = cube[..., 0] if variables is None else cube
    return values[0] if values.ndim > ndim else values


def _in_order(table: Any, variables: tuple[str, ...] | None) -> Any:
    """A frame whose columns are the variables is read by name."""
    if isinstance(table, pd.DataFrame) and variables and set(variables) == set(table.columns):
        return table[list(variables)]
    return table


def _sides_at(censored: Any, index: Any, values: Any, variables: tuple[str, ...] | None) -> Any:
    """The sides at the chosen sites, which have these values."""
    if censored is None:
        return None
    return where_observed(select(censored, index, axis=-1 if variables is None else -2), values)


def _as_values(values: Any, sites: Sites, variables: tuple[str, ...] | None) -> Any:
    if variables == ():
        raise InputError("variables is empty: name each one, or leave it out for a single one.")
    values = _in_order(values, variables)
    values = jnp.asarray(values) * 1.0 if is_traced(values) else as_numbers(values, "values")
    values = values if values.ndim else values[None]
    shape = (len(sites),) if variables is None else (len(sites), len(variables))
    if shape not in (values.shape, values.shape[1:]):
        hint = "" if variables else " Several variables go on a last axis, named by variables=."
        raise InputError(
            f"values has shape {values.shape}, but for {counted(len(sites), 'site')} it must be "
            f"{shape} or (replicates, {', '.join(map(str, shape))}).{hint}"
        )
    replicates = len(_as_cube(values, variables))
    if sites.n_replicates is not None and sites.n_replicates != replicates:
        what = "covariates" if sites.covariates.ndim == 3 else "exposures"
        raise InputError(
            f"The {what} have {counted(sites.n_replicates, 'replicate')} and the values "
            f"{replicates:,}: give both the same, or one row of {what} a site."
        )
    return values


def _as_labels(labels: Any, replicates: int) -> tuple[Any, ...] | None:
    if labels is None:
        return None
    labels = tuple(pd.Series(as_list(labels)).tolist())
    if not len(labels) == len(set(labels)) == replicates:
        raise InputError(f"replicate_labels must hold {counted(replicates, 'different label')}.")
    return labels
