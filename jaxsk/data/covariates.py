"""The table of covariates at sites, from columns of numbers or classes, and from rasters."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsk._backend.memory import require_memory
from jaxsk._core.arguments import as_list, as_names, counted
from jaxsk._core.errors import InputError, unknown_name
from jaxsk.data.arrays import as_numbers
from jaxsk.data.classes import Classes, indicator_names, label_of, read_covariate

Levels = tuple[tuple[str, tuple[str, ...]], ...]


class CovariateTable(NamedTuple):
    """Columns of numbers, of which some are the indicators of categorical covariates."""

    names: tuple[str, ...]
    values: Float[np.ndarray, "*replicates sites k"]
    levels: Levels = ()

    @classmethod
    def of(cls, covariates: Any, n_sites: int, categorical: Any = None) -> Self:
        """From a dict or a frame of columns, or from an array. See `Sites` for the arguments."""
        if covariates is None:
            covariates = {}
        if not isinstance(covariates, Mapping | pd.DataFrame):
            if categorical:
                raise InputError("categorical names covariates: give them as a dict of columns.")
            return cls._of_array(covariates, n_sites)
        names = as_names(list(covariates), "covariate")
        given = dict(zip(names, (column for _, column in covariates.items()), strict=True))
        declared = declared_levels(categorical)
        # A saved file, for one, holds the indicators themselves.
        expanded = {
            name: levels
            for name, levels in declared.items()
            if name not in given and levels and set(indicator_names(name, levels)) <= set(given)
        }
        for name in declared.keys() - given.keys() - expanded.keys():
            raise unknown_name("covariate", name, names)
        for name, values in given.items():
            column = read_covariate(values, f"The covariate {name!r}", name in declared)
            if declared.get(name):
                is_empty = not isinstance(column, Classes)
                column = Classes(np.full(column.shape, -1), ()) if is_empty else column
                column = column.led_by(declared[name])
            given[name] = column
        table = cls.of_columns(given, n_sites)
        return table._replace(levels=(*table.levels, *expanded.items()))

    @classmethod
    def _of_array(cls, covariates: Any, n: int) -> Self:
        table = as_numbers(covariates, "covariates")
        if table.ndim < 2:
            table = table.reshape((1, -1) if n == 1 else (-1, 1))
        if table.ndim > 3 or table.shape[-2] != n:
            raise InputError(
                f"covariates has shape {np.shape(covariates)}, but there are {counted(n, 'site')}: "
                f"give ({n}, covariates), (replicates, {n}, covariates), or a dict of columns."
            )
        return cls(tuple(f"covariate_{k}" for k in range(table.shape[-1])), table)

    @classmethod
    def of_columns(cls, columns: dict[str, Any], n: int) -> Self:
        """From float64 arrays and `Classes`, by name."""
        shapes = {name: _cells(column).shape for name, column in columns.items()}
        replicates = next((shape[:1] for shape in shapes.values() if len(shape) == 2), ())
        for name, shape in shapes.items():
            by_replicate = len(shape) == 2 and shape in [(*replicates, n), (*replicates, 1)]
            if not by_replicate and shape not in [(), (n,)]:
                raise InputError(
                    f"The covariate {name!r} has shape {shape}, but there are "
                    f"{counted(n, 'site')}: give ({n},), or (replicates, {n}) with the same "
                    f"replicates for every covariate."
                )
        levels = {k: column.levels for k, column in columns.items() if isinstance(column, Classes)}
        own = {k: indicator_names(k, levels[k]) if k in levels else [k] for k in columns}
        names = as_names([name for each in own.values() for name in each], "covariate")
        if levels:
            job = f"{len(names):,} columns of covariates at {counted(n, 'site')}"
            require_memory(8 * n * len(names), job, "give fewer classes or sites")
        table = np.empty((*replicates, n, len(names)))
        for name, column in columns.items():
            start = names.index(own[name][0])
            if name in levels:
                column.fill_indicators(table[..., start : start + len(own[name])])
            else:
                table[..., start] = column
        return cls(names, table, tuple(levels.items()))

    def columns(self) -> dict[str, Any]:
        """The inverse of `of_columns`."""
        owners = {
            indicator: (name, levels)
            for name, levels in self.levels
            for indicator in indicator_names(name, levels)
        }
        columns: dict[str, Any] = {}
        for k, each in enumerate(self.names):
            name, levels = owners.get(each, (each, ()))
            if not levels:
                columns[name] = self.values[..., k]
            elif name not in columns:
                indicators = self.values[..., k : k + len(indicator_names(name, levels))]
                columns[name] = Classes.from_indicators(indicators, levels)
        return columns


def _cells(column: Any) -> np.ndarray:
    return column.codes if isinstance(column, Classes) else column


def declared_levels(categorical: Any) -> dict[str, tuple[str, ...]]:
    """For each covariate that is declared categorical, the levels that are to come first."""
    if not isinstance(categorical, Mapping):
        return dict.fromkeys(as_names(categorical, "categorical covariate"), ())
    return {
        str(name): as_names([label_of(level) for level in as_list(levels)], "level")
        for name, levels in categorical.items()
    }


def covariate_sources(covariates: Any) -> dict[str, Any]:
    """What a reader's `covariates` says of each: the name of its column, or else its values.

    That argument is a name, a dict, or a list of names and dicts.
    """
    items: list[tuple[Any, Any]] = []
    for entry in [covariates] if isinstance(covariates, Mapping) else as_list(covariates):
        items += entry.items() if isinstance(entry, Mapping) else [(entry, None)]
    names = as_names([name for name, _ in items], "covariate")
    sources = (source for _, source in items)
    return {name: name if x is None else x for name, x in zip(names, sources, strict=True)}
