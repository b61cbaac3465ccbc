"""The columns that a surface reads from sites, and what it keeps of those that it first met."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.parameters import is_traced


class SiteInputs(Protocol):
    """What a surface may read of `Sites`."""

    @property
    def coordinates(self) -> dict[str, np.ndarray]: ...

    @property
    def points(self) -> Float[np.ndarray, "sites axes"]: ...

    @property
    def positions(self) -> Float[np.ndarray, "sites dim"]: ...

    @property
    def covariates(self) -> Float[np.ndarray, "*replicates sites k"]: ...

    @property
    def covariate_names(self) -> tuple[str, ...]: ...

    @property
    def axis_names(self) -> tuple[str, ...]: ...

    @property
    def levels(self) -> dict[str, tuple[str, ...]]: ...


class Column(NamedTuple):
    """A covariate, or a coordinate such as `x`, which the user may have called by its `label`."""

    name: str
    is_covariate: bool
    label: str


class Extent(NamedTuple):
    """The mean, sd, least and greatest value of each column. Tuples, unless they are traced."""

    centre: Any
    spread: Any
    low: Any
    high: Any

    @classmethod
    def of(cls, inputs: Float[Any, "replicates sites k"]) -> Self:
        xp: Any = jnp if is_traced(inputs) else np
        table = inputs.reshape(-1, inputs.shape[-1])
        if xp is np and np.isnan(table).all(axis=0).any():
            raise InputError("An input of a surface is missing at every site: give it values.")
        low, high = xp.nanmin(table, axis=0), xp.nanmax(table, axis=0)
        spread = xp.where(high > low, xp.nanstd(table, axis=0), 1.0)
        figures = xp.nanmean(table, axis=0), spread, low, high
        return cls(*figures) if xp is jnp else cls(*(tuple(each.tolist()) for each in figures))

    def moved(self, offsets: Float[np.ndarray, " k"]) -> Self:
        """That of the inputs less these offsets."""
        names = "centre", "low", "high"
        return self._replace(**{n: tuple((getattr(self, n) - offsets).tolist()) for n in names})


def find_columns(names: Sequence[str], sites: SiteInputs) -> tuple[Column, ...]:
    """What each name means. A covariate comes first, and one of classes gives its indicators."""
    axes = list(sites.coordinates)
    coordinates = dict(zip(sites.axis_names, axes, strict=True)) | {axis: axis for axis in axes}
    columns = []
    for name in names:
        if name in sites.covariate_names:
            columns.append(Column(name, True, name))
        elif name in sites.levels:
            indicators = [each for each in sites.covariate_names if each.startswith(f"{name}[")]
            columns += [Column(each, True, each) for each in indicators]
        elif name in coordinates:
            columns.append(Column(coordinates[name], False, name))
        else:
            known = dict.fromkeys([*sites.levels, *sites.covariate_names, *coordinates])
            raise InputError(
                f"{unknown_name('input', name, known)} A surface reads the sites' coordinates, "
                f"and the covariates that they were given, as with covariates=[{name!r}]."
            )
    return tuple(columns)


def read_columns(
    columns: Sequence[Column], sites: SiteInputs, extent: Extent | None
) -> Float[Any, "#replicates sites k"]:
    """The inputs at these sites. Dates count in days, and longitudes lie around the `extent`."""
    xp: Any = jnp if is_traced(sites) else np
    found = []
    for k, (name, is_covariate, _) in enumerate(columns):
        if name not in (sites.covariate_names if is_covariate else sites.coordinates):
            way_out = f"covariates={{{name!r}: …}}" if is_covariate else f"{name}="
            raise InputError(f"A surface reads {name!r}, which the sites lack: give {way_out}.")
        if is_covariate:
            column = sites.covariates[..., sites.covariate_names.index(name)]
        else:
            column = sites.points[:, -1] if name == "time" else sites.coordinates[name]
        if name == "lon" and not is_covariate and extent is not None:
            middle = (extent.low[k] + extent.high[k]) / 2
            column = column - 360 * xp.round((column - middle) / 360)
        found.append(xp.atleast_2d(column))
    return xp.stack(xp.broadcast_arrays(*found), axis=-1)


def offsets_of(columns: Sequence[Column], covariates: Mapping[str, float]) -> np.ndarray:
    """What each column loses when these are taken from the covariates."""
    return np.array([covariates.get(c.name, 0.0) if c.is_covariate else 0.0 for c in columns])
