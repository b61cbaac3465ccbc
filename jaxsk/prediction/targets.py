"""Checks that targets suit the data, and puts them in the data's terms."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxsk._backend.batches import batches
from jaxsk._core.arguments import counted
from jaxsk._core.errors import InputError, warn
from jaxsk._core.modules import evolve, in_units, surfaces_of
from jaxsk.data import Data, Sites
from jaxsk.data.classes import Classes, indicator_names
from jaxsk.data.covariates import CovariateTable
from jaxsk.data.frames import folded
from jaxsk.data.missing_sentinels import warn_of_codes
from jaxsk.data.trends import Trends, repeats
from jaxsk.models import Model
from jaxsk.prediction.grid_layout import fills_grid
from jaxsk.surfaces.evaluation import stationary, warn_of_extrapolation

_PART = 2**18  # targets at a time, while they are checked


class Targets:
    """Sites at which a model of these data is to predict, checked as a whole and matched in parts.

    Attributes:
        wanted: Which get a prediction. On a grid, cells under its mask or with no covariate do not.
    """

    def __init__(self, sites: Sites, data: Data, model: Model) -> None:
        self._sites, self._ours = sites, with_used_covariates(data.sites, model)
        self._needs_covariates = bool(self._ours.covariate_names)
        _check_axes(sites, data.sites)
        if sites.exposure is not None:
            _check_exposure(sites.exposure, data)
        if sites.error is not None:
            _refuse_gaps(np.isnan(sites.error), "The error")
        self._levels = self._ours.levels
        self._sources: dict[str, str | None] = {}
        self.wanted: Bool[np.ndarray, " sites"] = (
            np.ones(len(sites), bool) if sites.masked is None else ~sites.masked
        )
        if self._needs_covariates:
            self._trends = Trends(self._ours)
            self._check_covariates(data)
        if len(sites) and not self.wanted.any():
            raise InputError(
                "Every cell is masked or lacks a covariate: check the mask and rasters."
            )
        some = np.flatnonzero(self.wanted)[:: 1 + len(sites) // 1000]
        near = self._in_our_space(without_covariates(sites)[some])
        _warn_if_far(near, data.sites, stationary(model))
        if surfaces_of(model) and len(sites):
            warn_of_extrapolation(model, (part for _, part in self.parts(_PART)))

    def parts(self, size: int | None) -> Iterator[tuple[slice, Sites]]:
        """Runs of this many rows, each with its wanted targets in the data's terms."""
        for rows in batches(len(self._sites), size or len(self._sites) or 1) or [slice(0, 0)]:
            if self.wanted[rows].any() or not len(self._sites):
                yield rows, self.matched(rows)

    def matched(self, rows: slice) -> Sites:
        """The wanted targets among these rows."""
        given, wanted = self._sites[rows], self.wanted[rows]
        given = evolve(given if wanted.all() else given[wanted], masked=None, cells=None)
        sites = self._in_our_space(given)
        if not self._needs_covariates:
            return without_covariates(sites)
        theirs, trends = given.table.columns(), self._trends.at(sites)
        columns = {}
        for name, source in self._sources.items():
            column = trends[name] if source is None else theirs[source]
            if name in self._levels:
                column = _as_classes(column, name).led_by(self._levels[name])
            elif isinstance(column, Classes):
                column = column.numbers(f"The covariate {name!r}")
            columns[name] = column
        table = CovariateTable.of_columns(columns, len(sites))
        return sites.with_table(table._replace(levels=self._ours.table.levels))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values shaped (…, wanted targets, variables) at all the sites, with NaN at the others."""
        if self.wanted.all():
            return values
        whole = np.full((*values.shape[:-2], len(self.wanted), values.shape[-1]), np.nan)
        whole[..., self.wanted, :] = values
        return whole

    def _in_our_space(self, sites: Sites) -> Sites:
        ours = self._ours
        if is_in_another_crs(sites, ours):
            sites = sites.to_crs(ours.assumed_crs)
        if ours.radius is not None and (sites.radius, sites.metric) != (ours.radius, ours.metric):
            sphere = Sites(**sites.coordinates, radius=ours.radius, metric=ours.metric)
            sites = sites.moved_to(sphere)
        return sites

    def _check_covariates(self, data: Data) -> None:
        """Finds the targets' own column for each of the data's, or `None` for a coordinate."""
        sites = self._sites
        theirs, names = sites.table.columns(), self._ours.covariate_names
        if sites.covariate_names == tuple(f"covariate_{k}" for k in range(len(names))):
            theirs = dict(zip(names, theirs.values(), strict=True))  # an array goes by position
            self._sites = sites = sites.with_table(CovariateTable(names, sites.covariates))
        for name, levels in self._levels.copy().items():
            if name not in theirs and set(indicator_names(name, levels)) <= set(theirs):
                del self._levels[name]  # the indicators themselves are given
        ours = self._ours.table._replace(levels=tuple(self._levels.items())).columns()
        for name in ours:
            source = _source(name, list(theirs), may_lack=name in self._trends.axes)
            if source is not None and name in self._trends.axes:
                axes = sites.coordinates.items()
                is_number = not isinstance(theirs[source], Classes)
                if is_number and any(self._repeats(theirs[source], name, *each) for each in axes):
                    source = None
            self._sources[name] = source
            if source is not None:
                self._leave_out_gaps(theirs[source], name)
        for name, source in self._sources.items():
            if source is not None:
                self._check_values(theirs[source], ours[name], name)
        if sites.covariates.ndim == 3 and len(sites.covariates) != data.n_replicates:
            raise InputError(
                f"The targets' covariates have {counted(len(sites.covariates), 'replicate')} and "
                f"the data {data.n_replicates:,}: give both the same, or one row of covariates a "
                "target."
            )

    def _repeats(self, covariate: np.ndarray, name: str, axis: str, column: np.ndarray) -> bool:
        """Whether it is the targets' counterpart of the axis that the data's covariate repeats."""
        planar = {"lon": "x", "lat": "y"}
        ours = self._trends.axes[name]
        is_counterpart = planar.get(axis, axis) == planar.get(ours, ours)
        return is_counterpart and repeats(covariate, column, axis)

    def _leave_out_gaps(self, column: Any, name: str) -> None:
        gaps = column.codes < 0 if isinstance(column, Classes) else np.isnan(column)
        gaps = np.atleast_2d(gaps).any(axis=0) & self.wanted
        if gaps.any() and not fills_grid(self._sites):
            _refuse_gaps(gaps, f"The covariate {name!r}")
        self.wanted &= ~gaps

    def _check_values(self, column: Any, known: Any, name: str) -> None:
        if not isinstance(known, Classes):
            if not isinstance(column, Classes):
                warn_of_codes(column[..., self.wanted], name, known=known)
            return
        classes = _as_classes(column, name)
        classes = classes._replace(codes=classes.codes[..., self.wanted]).led_by(known.levels)
        new = classes.levels[len(known.levels) :]
        if new:
            raise InputError(
                f"The covariate {name!r} is {', '.join(map(repr, new[:5]))} at some targets, but "
                f"the data have only {', '.join(known.levels[:20])}: recode those targets, or mask "
                "them. A raster of classes is named in categorical=."
            )


def _as_classes(column: Any, name: str) -> Classes:
    return column if isinstance(column, Classes) else Classes.of(column, f"The covariate {name!r}")


def is_in_another_crs(sites: Sites, ours: Sites) -> bool:
    """Targets that state no CRS are in the data's, unless only they have longitudes."""
    if sites.crs_text is None and (sites.radius is None) == (ours.radius is None):
        return False
    return sites.assumed_crs is not None and ours.assumed_crs is not None


def _check_axes(sites: Sites, ours: Sites) -> None:
    wanted, theirs = list(ours.coordinates), sites.coordinates
    is_alike = list(theirs) == wanted
    if is_in_another_crs(sites, ours):
        is_alike = len(theirs) == len(wanted) and list(theirs)[2:] == wanted[2:]
    if not is_alike:
        has_other_kind = len(theirs) > 1 and (sites.radius is None) != (ours.radius is None)
        planar = "targets" if sites.radius is None else "data"
        raise InputError(
            f"The data have the coordinates ({', '.join(wanted)}), but the targets have "
            f"({', '.join(theirs)}): give the targets {'= and '.join(wanted)}="
            + (f", or the {planar} their crs=." if has_other_kind else ".")
        )
    if sites.has_dates != ours.has_dates and len(sites):
        kinds = ["numbers", "dates"]
        raise InputError(
            f"The data's times are {kinds[ours.has_dates]}, but the targets' are "
            f"{kinds[sites.has_dates]}: give the targets {kinds[ours.has_dates]} too."
        )
    for name, column in theirs.items():
        _refuse_gaps(np.isnan(column), f"The coordinate {name}")


def _warn_if_far(targets: Sites, ours: Sites, model: Model) -> None:
    """Targets in another unit or CRS would give a flat map of the mean, and no other sign."""
    if not len(targets) or not len(ours):
        return
    low, high = (np.array([end(axis) for axis in ours.positions.T]) for end in (np.min, np.max))
    across = float(np.linalg.norm(high - low))
    gaps = np.linalg.norm(targets.positions - targets.positions.clip(low, high), axis=1)
    reach = 3 * max(map(np.max, in_units(model.latent, "distance").values()), default=0.0)
    if across and np.mean(gaps > np.clip(reach, across, 10 * across)) >= 0.9:
        warn(
            f"The targets lie far outside the data, typically by {np.median(gaps):.3g} "
            f"{ours.unit} where the data span {across:.3g}: check that both have the same unit "
            "and order of axes, or give each its crs=."
        )


def _check_exposure(exposure: np.ndarray, data: Data) -> None:
    _refuse_gaps(~(exposure > 0), "A positive exposure")
    if exposure.ndim == 2 and len(exposure) != data.n_replicates:
        raise InputError(
            f"The targets' exposure has {counted(len(exposure), 'replicate')} and the data "
            f"{data.n_replicates:,}: give both the same, or one exposure a target."
        )


def without_covariates(sites: Sites) -> Sites:
    return sites.with_table(CovariateTable((), np.zeros((len(sites), 0))))


def with_used_covariates(sites: Sites, model: Model) -> Sites:
    """The sites with those covariates alone that a bound model reads."""
    if model.location_rule.uses_covariates:
        return sites
    surfaces = surfaces_of(model).values()
    used = {
        column.name for each in surfaces for column in each.columns or () if column.is_covariate
    }
    kept = [k for k, name in enumerate(sites.covariate_names) if name in used]
    if not kept:
        return without_covariates(sites)
    names = tuple(sites.covariate_names[k] for k in kept)
    levels = tuple(each for each in sites.table.levels if {*indicator_names(*each)} <= used)
    return sites.with_table(CovariateTable(names, sites.covariates[..., kept], levels))


def _source(name: str, given: list[str], may_lack: bool) -> str | None:
    """The column of this name, spelt loosely if need be."""
    loose = [each for each in given if folded(each) == folded(name)]
    if name in given or len(loose) == 1:
        return name if name in given else loose[0]
    if may_lack:
        return None
    have = f"only {', '.join(given)}" if given else "none"
    raise InputError(
        f"The model uses the covariate {name!r}, but the targets have {have}: "
        f"give them covariates={{{name!r}: …}}."
    )


def _refuse_gaps(gaps: Bool[np.ndarray, "*replicates sites"], name: str) -> None:
    gaps = np.asarray(np.atleast_2d(gaps).any(axis=0))
    if gaps.any():
        raise InputError(
            f"{name} is missing at {counted(int(gaps.sum()), 'target')}, first in row "
            f"{gaps.argmax()} (counted from 0): fill it in, or leave those targets out."
        )
