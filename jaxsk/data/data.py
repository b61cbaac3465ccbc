"""Observations at sites, with replicates, several variables and gaps."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsk._core.arguments import as_list, as_names, counted
from jaxsk._core.errors import InputError, warn
from jaxsk._core.modules import evolve
from jaxsk._core.parameters import is_traced
from jaxsk.data.arrays import as_numbers, as_selection, select
from jaxsk.data.frames import (
    column_of,
    make_frame,
    number_column,
    site_columns,
    site_numbers,
)
from jaxsk.data.geoframes import has_geometry
from jaxsk.data.gridded import read_gridded
from jaxsk.data.labels import replicate_numbers
from jaxsk.data.missing_sentinels import warn_of_codes
from jaxsk.data.sites import EARTH_RADIUS, Sites
from jaxsk.data.times import warn_of_date_numbers


class Data(eqx.Module):
    """Values at sites. NaN, `None` or a masked entry is a missing value.

    Sites that lack a coordinate or a covariate are left out, with a warning. A covariate that is
    missing in only some replicates makes those values missing.

    Args:
        values: Shaped (sites,) or (replicates, sites), with a last axis if `variables` is given.
            Under a JAX transformation only the shape is checked.
        sites: Where the values were observed.
        variables: The names of several variables.
        name: What plots and tables call a single variable.
        replicate_labels: One label a replicate, such as its date.
    """

    values: Float[np.ndarray, "..."]
    sites: Sites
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
    ) -> None:
        if not isinstance(sites, Sites):
            raise InputError(
                f"Data takes the values and then their Sites, such as Sites(x=…, y=…), "
                f"not a {type(sites).__name__}."
            )
        self.variables = None if variables is None else as_names(variables, "variable")
        self.name = str(name)
        values = _as_values(values, sites, self.variables)
        cube = _as_cube(values, self.variables)
        self.replicate_labels = _as_labels(replicate_labels, len(cube))
        if not is_traced(sites) and not sites.complete.all():
            cube, sites = _without_incomplete(cube, sites)
            values = _from_cube(cube, values.ndim, self.variables)
        self.values, self.sites = values, sites
        if not is_traced((values, sites)):
            for k, variable in enumerate(self.variables or [self.name]):
                warn_of_codes(cube[..., k], variable)
            for k, covariate in enumerate(sites.covariate_names):
                warn_of_codes(sites.covariates[..., k], covariate)
            for axis, column in zip(sites.axis_names, sites.coordinates.values(), strict=True):
                if column.dtype.kind == "f" and axis not in sites.covariate_names:
                    warn_of_codes(column, axis, least=999)  # a lone site may well be at 99°
            if sites.space.timed and not sites.has_dates:
                warn_of_date_numbers(sites.points[:, -1], sites.axis_names[-1])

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
    ) -> Self:
        """Data from the named columns of a table with one row for each site and replicate.

        Args:
            frame: A pandas frame, or a dict of columns.
            value: A column, or a list of two or more for several variables.
            x, y, z, lon, lat: The columns of the coordinates. A GeoDataFrame needs none.
            time: The column of numbers or dates, for data that are correlated in time.
            covariates: The columns of the covariates.
            replicate: The column that tells independent replicates apart. Rows at one place are
                then one site, and an absent row is a missing value.
            radius, metric: As for `Sites`.
            na_values: Numbers or text that stand for a missing value.
        """
        names = as_names(value, "value column")
        if not names:
            raise InputError("value= names no column: give one, or a list for several variables.")
        table = np.column_stack([number_column(frame, name, na_values) for name in names])
        axes = {"x": x, "y": y, "z": z, "lon": lon, "lat": lat}
        columns = site_columns(frame, axes, time, covariates, na_values)
        sites, labels = Sites(**columns, radius=radius, metric=metric), None
        if replicate is not None:
            numbers, labels = replicate_numbers(column_of(frame, replicate), na_values)
            table, sites = _by_replicate(table, sites, numbers, len(labels))
        return cls._from_table(table, sites, names, labels)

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
    ) -> Self:
        """Data from a grid, or from stations along one dimension. NaN cells are missing values.

        Args:
            source: A DataArray or a Dataset.
            value: The variable, or a list of several, if the Dataset has more than one.
            x, y, z, lon, lat: The coordinates, unless they have usual names or CF attributes.
            time: The coordinate of numbers or dates, for data that are correlated in time.
            covariates: Names of variables or coordinates, or a dict of DataArrays.
            replicate: The dimension of replicates. By default it is the one beside space, if any.
            radius, metric, na_values: As for `from_frame`.
        """
        axes = {"x": x, "y": y, "z": z, "lon": lon, "lat": lat, "time": time}
        found = read_gridded(source, value, axes, covariates, replicate, na_values)
        sites = Sites(**found.sites, radius=radius, metric=metric)
        return cls._from_table(found.values, sites, found.names, found.labels)

    @classmethod
    def _from_table(cls, table: Any, sites: Sites, names: tuple[str, ...], labels: Any) -> Self:
        if len(names) > 1:
            return cls(table, sites, names, replicate_labels=labels)
        return cls(table[..., 0], sites, name=names[0], replicate_labels=labels)

    @property
    def cube(self) -> Float[np.ndarray, "replicates sites variables"]:
        """A view of the values with all three axes."""
        return _as_cube(self.values, self.variables)

    @property
    def n_replicates(self) -> int:
        return self.cube.shape[0]

    @property
    def n_variables(self) -> int:
        return self.cube.shape[2]

    @property
    def n_missing(self) -> int:
        return int(np.count_nonzero(np.isnan(self.values)))

    @property
    def n_observed(self) -> int:
        return self.values.size - self.n_missing

    def at(self, index: Any) -> Self:
        """The data at some of the sites, chosen by positions, a slice or a mask."""
        index = as_selection(index, len(self.sites))
        values = select(self.values, index, axis=-1 if self.variables is None else -2)
        return evolve(self, values=values, sites=self.sites[index])

    def with_values(self, values: Any) -> Self:
        """Other values of the same variables at the same sites, in any number of replicates."""
        values = _as_values(values, self.sites, self.variables)
        same = len(_as_cube(values, self.variables)) == self.n_replicates
        return evolve(self, values=values, replicate_labels=self.replicate_labels if same else None)

    def to_frame(self) -> pd.DataFrame:
        """The long table that `from_frame` reads; replicates are in a column `replicate`."""
        cube, sites = np.asarray(self.cube), self.sites
        if sites.covariates.ndim == 3:  # hide the stand-ins for covariates that were missing
            unseen = np.isnan(cube).all(axis=-1, keepdims=True)
            sites = evolve(sites, covariates=np.where(unseen, np.nan, sites.covariates))
        columns = sites.columns(len(cube))
        columns += [(v, cube[..., k].ravel()) for k, v in enumerate(self.variables or [self.name])]
        if self.values.ndim > 1 + (self.variables is not None):
            labels = pd.Series(self.replicate_labels or range(len(cube)))
            columns.insert(0, ("replicate", labels.repeat(len(sites)).to_numpy()))
        return make_frame(columns)

    def __repr__(self) -> str:
        parts = [" and ".join(self.variables or [self.name]), repr(self.sites)]
        if isinstance(self.values, np.ndarray):
            parts += [counted(self.n_replicates, "replicate")] if self.n_replicates > 1 else []
            parts += [f"{self.n_missing:,} missing"] if self.n_missing else []
        return f"Data({', '.join(parts)})"


def _as_cube(values: Any, variables: tuple[str, ...] | None) -> Any:
    values = values[..., None] if variables is None else values
    return values[None] if values.ndim == 2 else values


def _from_cube(cube: Any, ndim: int, variables: tuple[str, ...] | None) -> Any:
    values = cube[..., 0] if variables is None else cube
    return values[0] if values.ndim > ndim else values


def _as_values(values: Any, sites: Sites, variables: tuple[str, ...] | None) -> Any:
    if variables == ():
        raise InputError("variables is empty: name each one, or leave it out for a single one.")
    if isinstance(values, pd.DataFrame) and variables and set(variables) == set(values.columns):
        values = values[list(variables)]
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
    if sites.covariates.ndim == 3 and len(sites.covariates) != replicates:
        raise InputError(
            f"The covariates have {counted(len(sites.covariates), 'replicate')} and the values "
            f"{replicates:,}: give both the same, or one row of covariates a site."
        )
    return values


def _as_labels(labels: Any, replicates: int) -> tuple[Any, ...] | None:
    if labels is None:
        return None
    labels = tuple(pd.Series(as_list(labels)).tolist())
    if not len(labels) == len(set(labels)) == replicates:
        raise InputError(f"replicate_labels must hold {counted(replicates, 'different label')}.")
    return labels


def _without_incomplete(cube: Any, sites: Sites) -> tuple[Any, Sites]:
    """Drops the sites that no replicate can use, and blanks the values that lack a covariate."""
    gaps = np.atleast_2d(np.isnan(sites.covariates).any(axis=-1))
    usable = ~(gaps.all(axis=0) | np.isnan(sites.points).any(axis=-1))
    _report_left_out(usable, "a coordinate or covariate")
    cube, sites, gaps = cube[:, usable], sites[usable], gaps[:, usable, None]
    if not gaps.any():
        return cube, sites
    xp: Any = jnp if is_traced(cube) else np
    if xp is np and (lost := int(np.sum(gaps & ~np.isnan(cube)))):
        warn(f"Left out {counted(lost, 'observation')} for which a covariate is missing.")
    # The stand-in meets only missing values, but a NaN there would spoil every gradient.
    typical = np.nanmedian(sites.covariates, axis=(0, 1))
    filled = np.where(np.isnan(sites.covariates), typical, sites.covariates)
    return xp.where(gaps, np.nan, cube), evolve(sites, covariates=filled)


def _report_left_out(usable: Bool[np.ndarray, " rows"], cause: str) -> None:
    if usable.all():
        return
    if not usable.any():
        raise InputError(f"In every row {cause} is missing: check those columns.")
    warn(f"Left out {counted(int(np.sum(~usable)), 'row')} in which {cause} is missing.")


def _by_replicate(
    table: Float[np.ndarray, "rows variables"],
    rows: Sites,
    replicate: Int[np.ndarray, " rows"],
    n_replicates: int,
) -> tuple[Float[np.ndarray, "replicates sites variables"], Sites]:
    """Arranges a long table. Covariates get an axis of replicates only if they vary."""
    usable = (replicate >= 0) & ~np.isnan(rows.points).any(axis=-1)
    _report_left_out(usable, "a coordinate or the replicate")
    table, rows, replicate = table[usable], rows[usable], replicate[usable]
    site = site_numbers(rows.points, replicate)
    sites = rows[np.unique(site, return_index=True)[1]]
    if n_replicates * len(sites) > max(50_000_000, 20 * len(rows)):
        raise InputError(
            f"The {len(rows):,} rows spread over {n_replicates:,} replicates and {len(sites):,} "
            f"sites, so that nearly every value would be missing: check the replicate column."
        )

    def arranged(columns: np.ndarray) -> np.ndarray:
        cube = np.full((n_replicates, len(sites), columns.shape[-1]), np.nan)
        cube[replicate, site] = columns
        return cube

    if not np.array_equal(sites.covariates[site], rows.covariates, equal_nan=True):
        sites = evolve(sites, covariates=arranged(rows.covariates))
    return arranged(table), sites
