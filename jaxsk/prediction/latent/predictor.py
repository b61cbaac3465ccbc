"""Predicts a model that has a margin, or censored data, through its latent field."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from jaxsk._backend.batches import batches, map_batches
from jaxsk._core.errors import InputError
from jaxsk._core.progress import Progress
from jaxsk.data import Data, Sites
from jaxsk.geometry.neighbors import Index
from jaxsk.latent.checks import check_targets
from jaxsk.latent.observations import effect_and_exposure, normal_scores, values_at
from jaxsk.models import Model
from jaxsk.prediction.blocked_laws import Blocked
from jaxsk.prediction.kriging.predictor import Kriging
from jaxsk.prediction.kriging.spread import as_neighbors
from jaxsk.prediction.kriging.universal import UniversalKriging
from jaxsk.prediction.latent.count_laws import CountLaws
from jaxsk.prediction.latent.intervals import BATCH, N_NODES, tabulate_intervals
from jaxsk.prediction.latent.margin_laws import ContinuousLaws, TargetMargins
from jaxsk.prediction.latent.neighborhoods import (
    LatentEntries,
    LatentJobs,
    neighbor_ends,
)
from jaxsk.prediction.latent.scores import FieldScores, NormalScores, ScoreLaws
from jaxsk.prediction.latent.setting import LatentSetting, pinned_values
from jaxsk.prediction.latent.squares import KEPT, N_SQUARE_NODES, tabulate_squares
from jaxsk.prediction.latent.widened import RankWarp, WidenedScores
from jaxsk.prediction.laws import Law, Values
from jaxsk.prediction.optimal import PARTICLES, Optimal
from jaxsk.prediction.particles.tabulated import Tables, Tabulated, blank_tables
from jaxsk.prediction.request import PLAIN, Request

_INTERVAL_NEIGHBORS, _SQUARE_NEIGHBORS = 40, 20
Scores: TypeAlias = Callable[[Index], ScoreLaws]  # those of some entries


class LatentPredictor:
    """Predicts from these data with a bound model. Its attributes are those of `Optimal`."""

    def __init__(
        self,
        model: Model,
        data: Data,
        neighbors: int | None,
        n_targets: int,
        rng: np.random.Generator,
        particles: int | None,
        request: Request = PLAIN,
    ) -> None:
        self._model, self._data, self._setting = model, data, LatentSetting(model, data)
        setting, self._request = self._setting, request
        self.notes, self.mc_error = list(setting.notes), np.zeros(())
        self.particles: int | None = None
        self._inner: Optimal | Kriging | UniversalKriging | None = None
        self._trend: UniversalKriging | None = None
        if not setting.is_local:
            neighbors = as_neighbors(neighbors, setting.field.is_gaussian)
            points = setting.nearest_to_zero(data)
            if setting.field.is_gaussian:
                self._inner = request.kriging(setting.field, points, neighbors, n_targets)
                self.neighbors = self._inner.neighbors
                return
            self._inner = Optimal(setting.field, points, neighbors, n_targets, rng, particles)
            self.neighbors, self.particles = self._inner.neighbors, self._inner.particles
            return
        self._k = setting.count_neighbors(
            neighbors, _SQUARE_NEIGHBORS if setting.df else _INTERVAL_NEIGHBORS
        )
        self.neighbors = self._k if self._k < max(map(len, setting.patterns)) else None
        if setting.df:
            self._chains, self._seed = (
                max(2, -(-(particles or PARTICLES) // KEPT)),
                int(rng.integers(2**63)),
            )
            self.particles = self._chains * KEPT
        elif setting.has_intervals:
            self.notes.append(
                "Counts, zeros and limits were conditioned on by expectation propagation."
            )
        if request.design is not None:
            points = setting.nearest_to_zero(data)
            self._trend = UniversalKriging(
                setting.field, points, None, n_targets, request.noise, request.design
            )

    def at(self, sites: Sites, bar: Progress) -> Law:
        """The distribution of a new observation at each site."""
        check_targets(self._model, sites)
        if (
            self._model.location_rule.uses_exposure
            and sites.exposure is None
            and self._data.sites.exposure is not None
        ):
            self.notes.append(
                "The targets have no exposure, so these are counts at an exposure of 1."
            )
        return self._law(
            sites, bar, pinned_values(self._model, self._data, self._setting, sites), drop=False
        )

    def drop_one(self, bar: Progress) -> Law:
        """The distribution of each observation, given those at all other sites."""
        return self._law(
            self._data.sites, bar, np.full(self._data.cube.shape[:2], np.nan), drop=True
        )

    def _law(self, sites: Sites, bar: Progress, fixed: Values, drop: bool) -> Law:
        model, data = self._model, self._data
        shape = data.shape_at(len(sites))
        columns = effect_and_exposure(model, sites, data.n_replicates)
        margins, fixed = TargetMargins(model, *columns), fixed.ravel()
        margins.warn_of_missing_moments()
        if self._inner is None:
            scores, errors, variance = self._local_scores(sites, bar, drop)
        else:
            scores, errors, variance, certain = self._inner_scores(self._inner, sites, bar, drop)
            self.notes = list(dict.fromkeys(self.notes + self._inner.notes))
            rounded = ~np.isnan(certain) & np.isnan(fixed)
            fixed[rounded] = values_at(model, certain[rounded], *margins.at(rounded))
        scores = self._widened(scores, None if drop else sites, variance.reshape(margins.shape))
        kind = CountLaws if margins.margin.is_discrete else ContinuousLaws
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            law = Blocked.of(
                lambda entries: kind(margins, scores(entries), entries),
                np.zeros(shape),
                fixed.reshape(shape),
            )
        if not np.isfinite(law.mean).all() or np.isnan(law.variance).any():
            raise InputError(
                "The predicted values are not finite: check the model's parameters, and that the "
                "targets' covariates are in the units of the data's."
            )
        self.mc_error = errors.reshape(shape) * np.sqrt(
            np.where(errors.reshape(shape) > 0, law.variance, 0.0)
        )
        return law

    def _widened(self, scores: Scores, sites: Sites | None, variance: Values) -> Scores:
        """With the request's calibration, and with what an unknown trend adds to intervals.

        That is the share which it would add to exact values at the same sites.
        """
        widening = self._request.widening
        if widening is None and self._trend is None:
            return scores
        slopes = np.ones((2, *variance.shape))
        if widening is not None:
            slopes *= widening(sites, variance)
        if self._trend is not None:
            simple, _, added = self._trend.parts(sites, Progress("", False))
            slopes *= np.sqrt(1 + added / np.where(simple.variance > 0, simple.variance, np.inf))
        near, far = slopes.reshape(2, -1, 1)
        return lambda entries: WidenedScores(scores(entries), RankWarp(near[entries], far[entries]))

    def _inner_scores(
        self, inner: Optimal | Kriging | UniversalKriging, sites: Sites, bar: Progress, drop: bool
    ) -> tuple[Scores, Values, Values, Values]:
        """Those of the field's own predictor, their errors in sds, variances, and certain ones."""
        field = self._setting.field
        law: Any = inner.drop_one(bar) if drop else inner.at(sites, bar)
        is_certain = law.variance.ravel() == 0
        certain = np.full(is_certain.shape, np.nan)
        certain[is_certain] = normal_scores(field, law.mean.ravel()[is_certain])
        if not isinstance(inner, Optimal):
            errors = np.zeros(is_certain.shape)
            return functools.partial(NormalScores.among, law), errors, law.variance, certain
        self.notes += inner.notes
        errors = inner.mc_error.ravel() / np.sqrt(np.where(is_certain, 1.0, law.variance.ravel()))
        return lambda some: FieldScores(law.block(some), field), errors, law.variance, certain

    def _local_scores(
        self, sites: Sites, bar: Progress, drop: bool
    ) -> tuple[Scores, Values, Values]:
        """Those from each target's nearest neighbours, their errors in sds, and rough variances."""
        setting, total, done = self._setting, self._data.n_replicates * len(sites), 0
        tables = blank_tables(total, N_SQUARE_NODES if setting.df else N_NODES, np.float64)
        errors, k = np.zeros(total), self._k

        def solve(task: tuple[LatentEntries, slice]) -> tuple[Index, Tables, Any]:
            known, part = task
            entries = known.entries
            target, replicate = np.divmod(np.arange(part.start, part.stop), len(entries.replicates))
            some, each = np.unique(target, return_inverse=True)
            found = known.around(sites.points[some], k, entries.of_site[some, 0] if drop else None)
            found = np.pad(found, ((0, 0), (0, -k % 8)), constant_values=-1)  # few sizes to compile
            matrix = setting.correlations(known, entries.points, found, sites.points[some])[each]
            if not self._request.noise:
                own = entries.latent.moments.noise_at(sites.points[some])[each, 0]
                matrix[:, -1, -1] -= self._model.nugget + own
            jobs = LatentJobs(
                matrix,
                *(neighbor_ends(end, found[each], replicate) for end in (known.low, known.high)),
            )
            where = entries.replicates[replicate] * len(sites) + target
            if setting.df:
                return where, *tabulate_squares(jobs, setting.df, self._chains, self._seed)
            return where, tabulate_intervals(jobs), 0.0

        tasks = (
            (known, part)
            for known in setting.patterns
            for part in batches(len(sites) * len(known.entries.replicates), BATCH)
        )
        for where, some, errors_here in map_batches(solve, tasks):
            for whole, part in zip(tables, some, strict=True):
                whole[where] = part
            errors[where], done = errors_here, done + len(where)
            bar.update(done / total)
        field = setting.field if setting.df else setting.gaussian

        def scores(entries: Index) -> ScoreLaws:
            return FieldScores(Tabulated.among(tables, None, entries), field, bool(setting.df))

        return scores, errors, tables.spread**2
