"""The optimal predictor: the law of a new observation given its neighbours, under the field."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsk._backend.batches import batches, map_batches, map_entries
from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import counted
from jaxsk._core.errors import InputError, warn
from jaxsk._core.progress import Progress
from jaxsk.data import Data, Sites
from jaxsk.geometry.neighbors import Index
from jaxsk.latent.checks import check_errors
from jaxsk.models import Model
from jaxsk.models.class_checks import check_family
from jaxsk.models.model import defines
from jaxsk.prediction.blocked_laws import Blocked
from jaxsk.prediction.kriging.moments import mean_and_variance
from jaxsk.prediction.kriging.predictor import Kriging
from jaxsk.prediction.laws import Law, NormalLaw, Values
from jaxsk.prediction.particles.densities import n_nodes, tabulate
from jaxsk.prediction.particles.entries import Entries, Latent, fix_by_twins, fix_values, gather
from jaxsk.prediction.particles.neighbors import farthest_first, matrices
from jaxsk.prediction.particles.noise import Noise
from jaxsk.prediction.particles.sampler import NEIGHBORS, Jobs, ParticleSampler
from jaxsk.prediction.particles.tabulated import Tables, Tabulated, blank_tables
from jaxsk.prediction.transformed_laws import Transformed, from_gaussian, gaussian_pair
from jaxsk.simulation.integer_df import nearest_whole, rounding_notes

PARTICLES, RUNS = 256, 4
_WIDER = 2.0  # the far tails come from a small W, so its scale is drawn too wide and weighted back


class Optimal:
    """Predicts from these data with a bound model, as `Kriging` does.

    Attributes:
        neighbors: How many observations of each variable serve a target; `None` for all.
        particles: How many serve a target; `None` if the law is exact.
        mc_error: The standard error of each mean, once there is a law.
        notes: What the user should know.
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        neighbors: int | None,
        n_targets: int,
        rng: np.random.Generator,
        particles: int | None,
    ) -> None:
        self._model, self._data, self._rng = model, data, rng
        self.particles: int | None = None
        self.notes: list[str] = []
        self.mc_error: Values = np.zeros(())
        self._kriging: Kriging | None = None
        if model.is_gaussian:
            self._kriging = Kriging(model, data, neighbors, n_targets)
        else:
            check_errors(model, data)
            self._model, self.notes = conditionable(model)
            latent = Latent(model, data)
            self._patterns = list(gather(model, latent, data))
            if model.transforms_gaussian:
                pair = gaussian_pair(model, data, self._patterns)
                self._kriging = Kriging(*pair, neighbors, n_targets)
            else:
                self._sampler = ParticleSampler(self._model, latent, particles or PARTICLES, RUNS)
                self.particles, self._k = self._sampler.size * RUNS, neighbors or NEIGHBORS
        if self._kriging is not None:
            self.neighbors = self._kriging.neighbors
        else:
            most = max(max(entries.sizes(self._k + 1)) for entries in self._patterns)
            self.neighbors = self._k if most > self._k else None

    def at(self, sites: Sites, bar: Progress) -> Law:
        """The law of a new observation at each site."""
        normal = None if self._kriging is None else self._kriging.at(sites, bar)
        if self._kriging is not None:
            self.notes = list(dict.fromkeys(self.notes + self._kriging.notes))
        return self._law(normal, sites, bar, drop=False)

    def drop_one(self, bar: Progress) -> Law:
        """The law of each observation, given those at all other sites."""
        normal = None if self._kriging is None else self._kriging.drop_one(bar)
        return self._law(normal, self._data.sites, bar, drop=True)

    def _law(self, normal: NormalLaw | None, sites: Sites, bar: Progress, drop: bool) -> Law:
        model, data = self._model, self._data
        shape = data.shape_at(len(sites))
        self.mc_error = np.zeros(shape)
        if normal is not None and model.is_gaussian:
            return normal
        fixed = np.full((data.n_replicates, len(sites), data.n_variables), np.nan)
        effects = np.broadcast_to(model.location_rule.effect(sites), fixed.shape)
        for entries in self._patterns if len(sites) else ():
            if drop:
                fix_by_twins(entries, data, effects, fixed)
            else:
                fix_values(entries, sites.points, effects, fixed)
        effects, fixed = effects.reshape(shape), fixed.reshape(shape)
        if normal is not None:
            rounded = (normal.variance == 0) & np.isnan(fixed)
            certain = map_entries(from_gaussian, model, normal.mean[rounded])
            fixed[rounded] = effects[rounded] + certain
            return Blocked.of(functools.partial(Transformed.among, model, normal), effects, fixed)
        wanted = np.isnan(fixed).reshape(data.n_replicates, len(sites), data.n_variables)
        tables, alone = self._sample(sites.points, wanted, bar, drop)
        block = functools.partial(Tabulated.among, tables, self._sampler)
        law = Blocked.of(block, effects + self._sampler.loc, fixed)
        if not np.isfinite(law.mean + law.variance).all():
            raise InputError(
                f"The data are too far from what this {type(model).__name__} allows: fit it to "
                "them, or give it a nugget."
            )
        self._use_margin(law, effects, alone.reshape(shape))
        self._check_errors(law)
        return law

    def _check_errors(self, law: Blocked) -> None:
        poor = int(np.sum(self.mc_error**2 > law.variance / 4))
        if poor > 0.05 * np.count_nonzero(law.variance):
            self.notes.append(
                f"The Monte Carlo error is above half the sd in {counted(poor, 'law')}, as when "
                "the correlation is very smooth or does not suit the data: give more particles, "
                "fewer neighbors, or the model a nugget."
            )
            warn(self.notes[-1])

    def _use_margin(self, law: Blocked, effects: Values, alone: np.ndarray) -> None:
        """Where no observation is correlated with the target, the moments are known."""
        if alone.any() and defines(self._model, "variance"):
            mean, variance = mean_and_variance(self._model)
            np.copyto(law.mean, effects + mean, where=alone)
            np.copyto(law.variance, variance, where=alone)
            self.mc_error[alone] = 0.0

    def _sample(
        self, points: np.ndarray, wanted: np.ndarray, bar: Progress, drop: bool
    ) -> tuple[Tables, np.ndarray]:
        """The table of each entry that is wanted, and which of them have no neighbour."""
        sampler, done = self._sampler, 0
        tables, alone = (
            blank_tables(wanted.size, n_nodes(sampler), np.float32),
            np.zeros(wanted.size, bool),
        )
        noises, seed, total = {}, self._rng.integers(2**63), np.count_nonzero(wanted)

        def tasks() -> Iterator[tuple[Any, ...]]:
            for entries in self._patterns:
                count = max(1, sum(entries.sizes(self._k)))
                size = sampler.batch(count)
                # With the same numbers for all, a target's law does not depend on the others.
                if count not in noises:
                    noises[count] = sampler.noise(np.random.default_rng(seed), count, RUNS, _WIDER)
                flat = np.flatnonzero(wanted[entries.replicates].swapaxes(0, 1))
                for part in batches(len(flat), size):
                    yield entries, flat[part], noises[count]

        def solve(entries: Entries, flat: Index, noise: tuple[Noise, ...]) -> tuple[Any, ...]:
            sizes = len(points), len(entries.replicates), wanted.shape[-1]
            target, replicate, variable = np.unravel_index(flat, sizes)
            own = entries.of_site[target] if drop else None
            jobs = _jobs(entries, points[target], replicate, variable, self._k, own)
            cell = entries.replicates[replicate], target, variable
            where = np.ravel_multi_index(cell, wanted.shape)
            lone = np.abs(jobs.correlation[:, -1, :-1]).max(axis=1) < 1e-12
            return where, lone, *tabulate(sampler, jobs, noise)

        for where, lone, some, error in map_batches(lambda task: solve(*task), tasks()):
            alone[where], self.mc_error.flat[where] = lone, error
            for whole, part in zip(tables, some, strict=True):
                whole[where] = part
            done += len(where)
            bar.update(done / total)
        return tables, alone


def conditionable(model: Model) -> tuple[Model, list[str]]:
    """The model at a whole df, and a note if that differs. Refuses one with no known form."""
    check_family(model, ("latent_form", "mean", "variance"))
    with own_settings():
        if not model.transforms_gaussian and model.latent_form is None:
            raise InputError(
                f"{type(model).__name__} does not say how to condition it on data, since it has "
                "no `latent_form` and is no TransformedGaussian: use method='linear', or another "
                "family."
            )
    return with_whole_df(model)


def with_whole_df(model: Model) -> tuple[Any, list[str]]:
    """The nearest model whose field exists, and a note, with a warning, if that differs."""
    with own_settings():
        whole = nearest_whole(model)
    notes = rounding_notes(model, whole)
    for note in notes:
        warn(f"{note} Fit with integer_df=True to have one.")
    return whole, notes


def _jobs(
    entries: Entries,
    points: np.ndarray,
    replicate: Index,
    variable: Index,
    k: int,
    without: np.ndarray | None,
) -> Jobs:
    """`without` holds an entry of each variable that is withheld from each job."""
    found = farthest_first(
        [
            entries.nearest(points, a, size, None if without is None else without[:, a])
            for a, size in enumerate(entries.sizes(k))
        ]
    )
    values, (job, row) = np.full(found.shape, np.nan), np.nonzero(found >= 0)
    where = found[job, row], replicate[job]
    values[job, row] = entries.values[where] - entries.effects[where]
    sets = matrices(entries.latent, entries.points, entries.variable, found, points, variable)
    return Jobs(*sets, values)
