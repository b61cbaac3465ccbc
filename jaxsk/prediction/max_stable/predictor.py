"""Predicts a max-stable field, through the tabulated distribution of each target's normal score."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri, ndtri_exp

from jaxsk._backend.batches import batches, map_batches, map_entries
from jaxsk._backend.memory import require_memory
from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import as_count
from jaxsk._core.errors import InputError
from jaxsk._core.progress import Progress
from jaxsk.conditioning.kernels import DependenceKernel
from jaxsk.data import Data, Sites
from jaxsk.data.places import same_gaps
from jaxsk.geometry.neighbors import search_tree
from jaxsk.latent.checks import check_values
from jaxsk.latent.observations import effect_and_exposure, normal_scores, values_at
from jaxsk.models import Model
from jaxsk.prediction.blocked_laws import Blocked, Rows
from jaxsk.prediction.latent.margin_laws import ContinuousLaws, TargetMargins
from jaxsk.prediction.latent.neighborhoods import observed_intervals
from jaxsk.prediction.laws import Law
from jaxsk.prediction.max_stable.conditional import conditional_cdf
from jaxsk.special.normal import normal_logpdf

NEIGHBORS, MOST_NEIGHBORS, POINTS = 3, 5, 128
_NODES, _FINER = 64, 8  # of a target's grid, and how much finer it is interpolated
_LOWEST, _HIGHEST = -4.0, 30.0  # Gumbel values that a grid reaches at the least
_REACH = 6.0  # the normal quantile up to which a table is trusted
_SAME = 1e-7  # the extremal coefficient less 1, below which a target is its neighbour
_JOBS = 32


class MaxStablePredictor:
    """Predicts from these data with a bound model. Its attributes are those of `Optimal`."""

    def __init__(
        self, model: Model, data: Data, neighbors: int | None, particles: int | None
    ) -> None:
        check_values(model, data)
        self._k = NEIGHBORS if neighbors is None else as_count(neighbors, "neighbors")
        if self._k > MOST_NEIGHBORS:
            raise InputError(
                f"A max-stable field is conditioned on up to {MOST_NEIGHBORS} neighbours, whose "
                f"partitions are all counted, and not on {self._k}: give fewer."
            )
        with own_settings():
            self._field = model.location_rule.dependence
        self._model, self._data, self._points = model, data, max(particles or POINTS, 2)
        self._values = observed_intervals(model, self._field, data).low
        self.neighbors = self._k if self._k < len(data.sites) else None
        self.particles, self.mc_error = None, None
        self.notes = [f"The chances were integrated over {self._points:,} quasi-random points."]

    def at(self, sites: Sites, bar: Progress) -> Law:
        """The distribution of a new observation at each site."""
        return self._law(sites, bar, drop=False)

    def drop_one(self, bar: Progress) -> Law:
        """The distribution of each observation, given those at its nearest other sites."""
        return self._law(self._data.sites, bar, drop=True)

    def _law(self, sites: Sites, bar: Progress, drop: bool) -> Law:
        data, shape = self._data, (self._data.n_replicates, len(sites))
        job = f"A max-stable prediction at {len(sites):,} targets in {shape[0]:,} replicates"
        require_memory(16 * _NODES * shape[0] * shape[1], job, "predict in parts")
        grids, ranks = np.empty((2, shape[0] * shape[1], _NODES))
        certain, done = np.full(len(grids), np.nan), 0
        for entries, *found in map_batches(self._solve, self._jobs(sites, drop)):
            grids[entries], ranks[entries], certain[entries] = found
            done += len(entries)
            bar.update(done / len(grids))
        margins = TargetMargins(self._model, *effect_and_exposure(self._model, sites, shape[0]))
        is_certain = ~np.isnan(certain)
        scores = normal_scores(self._field, certain[is_certain])
        certain[is_certain] = values_at(self._model, scores, *margins.at(is_certain))

        def block(entries: np.ndarray) -> ContinuousLaws:
            return ContinuousLaws(margins, RankTables.of(grids[entries], ranks[entries]), entries)

        own = data.shape_at(len(sites))
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            return Blocked.of(block, np.zeros(own), certain.reshape(own))

    def _jobs(self, sites: Sites, drop: bool) -> Any:
        """Some entries of the prediction, their points, and their neighbours' values."""
        ours, latent = self._data.sites, self._field.latent
        known, wanted = (latent.search_points(each.points, ours.space) for each in (ours, sites))
        for replicates in same_gaps(self._values) if len(sites) else ():
            seen = np.flatnonzero(~np.isnan(self._values[replicates[0]]))
            k = max(min(self._k, len(seen) - drop), 0)
            near = np.zeros((len(sites), 0), int)
            if k:
                near = seen[search_tree(known[seen]).query(wanted, range(1, k + drop + 1))[1]]
            if k and drop:
                others = np.argsort(near == np.arange(len(sites))[:, None], axis=1, kind="stable")
                near = np.take_along_axis(near, others[:, :k], axis=1)
            for part in batches(len(sites) * len(replicates), _JOBS):
                target, replicate = np.divmod(np.arange(part.start, part.stop), len(replicates))
                points = np.concatenate([ours.points[near[target]], sites.points[target, None]], 1)
                values = self._values[replicates[replicate, None], near[target]]
                yield replicates[replicate] * len(sites) + target, points, values

    def _solve(self, job: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        """The entries, their grids, the normal quantiles of F there, and any certain values."""
        entries, points, values = job
        field, space = self._field, self._data.sites.space
        apart, nearest = np.ones(len(entries)), np.zeros(len(entries))
        if values.shape[1]:
            h = field.latent.lag(points[:, 0], points[:, -1], space)
            apart, nearest = map_entries(_coefficients, field, h) - 1, values[:, 0]
        grid, spacing = _grids(nearest + apart * (0.4 - nearest), np.maximum(apart, _SAME))
        chances = np.exp(-np.exp(-grid))
        if values.shape[1]:
            table = DependenceKernel(field).among(points, space)
            with np.errstate(divide="ignore", over="ignore", under="ignore"):
                chances = conditional_cdf(field, table, values, grid, spacing, self._points)
        if not np.isfinite(chances).all():
            raise InputError(
                "The data are too far from what this max-stable field allows: fit it to them, or "
                "give it a nugget."
            )
        ranks = ndtri(np.minimum(chances, 1.0)).clip(-1.4 * _REACH, 1.3 * _REACH)
        return entries, grid, ranks, np.where(apart < _SAME, nearest, np.nan)


_coefficients = jax.jit(lambda field, h: field.extremal_coefficient(h))


def _grids(centre: np.ndarray, width: np.ndarray) -> tuple[Rows, Rows]:
    """Nodes that crowd within `width` of the `centre`, and the slope from node to node."""
    ends = np.minimum(_LOWEST, centre - 2), np.maximum(_HIGHEST, centre + 20)
    first, last = (np.arcsinh((end - centre) / width) for end in ends)
    t = np.linspace(first, last, _NODES, axis=1)
    spacing = np.cosh(t) * (width * (last - first) / (_NODES - 1))[:, None]
    return centre[:, None] + width[:, None] * np.sinh(t), spacing


@dataclasses.dataclass(frozen=True)
class RankTables:
    """`ScoreLaws` from each entry's rising `ranks` at some normal `scores`, joined by lines."""

    scores: Float[np.ndarray, "entries nodes"]
    ranks: Float[np.ndarray, "entries nodes"]

    @classmethod
    def of(cls, grids: Rows, ranks: Rows) -> "RankTables":
        """From Gumbel values and their ranks. Beyond the `_REACH`, ranks keep their last slope."""
        from scipy.interpolate import PchipInterpolator  # which is slow to import

        finer = np.linspace(0, _NODES - 1, (_NODES - 1) * _FINER + 1)
        coarse = ndtri_exp(-np.exp(-grids)), np.maximum.accumulate(ranks, axis=1)
        scores, ranks = (PchipInterpolator(range(_NODES), x, axis=1)(finer) for x in coarse)
        slopes = np.maximum(np.diff(ranks) / np.diff(scores), 1e-9)
        first = np.minimum(np.sum(ranks < -_REACH, axis=1), len(finer) - 2)[:, None]
        last = np.maximum(np.sum(ranks < _REACH, axis=1)[:, None] - 2, first)
        slopes = np.take_along_axis(slopes, np.clip(np.arange(len(finer) - 1), first, last), 1)
        rise = np.pad(np.cumsum(slopes * np.diff(scores), axis=1), ((0, 0), (1, 0)))
        return cls(scores, rise + np.take_along_axis(ranks - rise, first, 1))

    def cdf(self, g: Rows) -> Rows:
        return ndtr(self.rank(g))

    def exceedance(self, g: Rows) -> Rows:
        return ndtr(-self.rank(g))

    def logpdf(self, g: Rows) -> Rows:
        rank, slope = _along(self.scores, self.ranks, g)
        return normal_logpdf(rank) + np.log(slope)

    def at_rank(self, x: Rows) -> Rows:
        return _along(self.ranks, self.scores, x)[0]

    def rank(self, g: Rows) -> Rows:
        return _along(self.scores, self.ranks, g)[0]


def _along(nodes: Rows, values: Rows, x: Rows) -> tuple[Rows, Rows]:
    """Each row's broken line at its `x`, and its slope. The end pieces go on for ever."""
    x = np.broadcast_to(x, (len(nodes), x.shape[1]))
    piece = np.array([np.searchsorted(row[1:-1], at) for row, at in zip(nodes, x, strict=True)])
    (x0, x1), (y0, y1) = (
        [np.take_along_axis(each, piece + k, 1) for k in (0, 1)] for each in (nodes, values)
    )
    slope = (y1 - y0) / (x1 - x0)
    return y0 + slope * (x - x0), slope
