"""Joint draws of a sampled family: each target from its optimal law, given those before it.

Targets go from coarse to fine, and each is conditioned on the nearest among the data and the
targets already drawn (Vecchia, 1988). So the cost does not depend on the amount of data.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float, Int

from jaxsk._backend.batches import map_batches
from jaxsk.conditioning.sets import LANES
from jaxsk.geometry.neighbors import Index, first_equal, search_tree
from jaxsk.geometry.ordering import coarse_to_fine, earlier_neighbors
from jaxsk.prediction.particles.densities import on_host
from jaxsk.prediction.particles.entries import Entries
from jaxsk.prediction.particles.neighbors import farthest_first, matrices
from jaxsk.prediction.particles.noise import Noise
from jaxsk.prediction.particles.proposals import LatentPrior
from jaxsk.prediction.particles.sampler import Jobs, ParticleSampler
from jaxsk.prediction.particles.sweep import Cloud

_NOISES = 16  # sets of the particles' random numbers, which batches take in turn


class Sequence:
    """Draws one variable after another, for replicates that have the same gaps.

    A column is one draw of one replicate. Entries that are drawn are numbered after the data's.
    """

    def __init__(
        self,
        sampler: ParticleSampler,
        entries: Entries,
        k: int,
        draws: int,
        rng: np.random.Generator,
    ) -> None:
        self._sampler, self._entries, self._k, self._rng = sampler, entries, k, rng
        self._points, self._variable = entries.points, entries.variable
        self._given = entries.values - entries.effects
        self._drawn = np.zeros((0, draws * len(entries.replicates)))

    def draw(
        self, points: Float[np.ndarray, "n axes"], variable: int, report: Callable[[int], None]
    ) -> Float[np.ndarray, "n columns"]:
        """Values less any covariate effect. `report` hears how many each batch adds."""
        place = None if self._sampler.latent.nugget[variable] else first_equal(points)
        distinct, place = np.unique(range(len(points)) if place is None else place, False, True)
        order = coarse_to_fine(self._sampler.latent.searchable(points[distinct]))
        points, first, columns = points[distinct[order]], len(self._drawn), self._drawn.shape[1]
        found = self._neighbors(points, variable)
        self._points = np.vstack([self._points, points])
        self._variable = np.append(self._variable, np.full(len(points), variable))
        self._drawn = np.vstack([self._drawn, np.zeros((len(points), columns))])
        count, size = found.shape[1], self._sampler.batch(found.shape[1])
        fresh = (self._sampler.noise(self._rng, count, LANES, 1.0) for _ in range(_NOISES))
        noises = itertools.cycle(fresh)

        def solve(
            wave: Index, start: int, noise: tuple[Noise, ...], rng: np.random.Generator
        ) -> int:
            row, column = np.divmod(
                np.arange(start, min(start + size, wave.size * columns)), columns
            )
            jobs = self._jobs(found, wave[row], column, points, variable)
            self._drawn[first + wave[row], column] = _new_values(self._sampler, jobs, noise, rng)
            return len(row)

        for wave in _waves(found - len(self._given) - first):
            starts = range(0, len(wave) * columns, size)
            tasks = ((wave, start, next(noises), *self._rng.spawn(1)) for start in starts)
            for done in map_batches(lambda task: solve(*task), tasks):
                report(done)
        return self._drawn[first + np.argsort(order)[place]]

    def _neighbors(self, points: np.ndarray, variable: int) -> Int[np.ndarray, "n neighbors"]:
        """For each variable, the nearest among the data and what will have been drawn."""
        searchable, k = self._sampler.latent.searchable, self._k
        located, parts = searchable(points), []
        for b, size in enumerate(self._entries.sizes(k)):
            distance, found = self._entries.nearest(points, b, size)
            if b == variable:
                pool = len(self._points) + np.arange(len(points))
                near = (
                    earlier_neighbors(located, min(k, len(points) - 1)) if len(pool) > 1 else None
                )
                others = located
            else:
                pool = len(self._given) + np.flatnonzero(self._variable[len(self._given) :] == b)
                others, asked = searchable(self._points[pool]), range(1, 1 + min(k, len(pool)))
                near = search_tree(others).query(located, asked)[1] if len(pool) else None
            if near is not None:
                gaps = np.sqrt(
                    sum(
                        (p[near] - q[:, None]) ** 2
                        for p, q in zip(others.T, located.T, strict=True)
                    )
                )
                distance = np.hstack([distance, np.where(near < 0, np.inf, gaps)])
                found = np.hstack([found, np.where(near < 0, -1, pool[near])])
            kept = np.argsort(distance, axis=1, kind="stable")[:, :k]
            parts.append(tuple(np.take_along_axis(part, kept, 1) for part in (distance, found)))
        return farthest_first(parts)

    def _jobs(
        self, found: np.ndarray, target: Index, column: Index, points: np.ndarray, variable: int
    ) -> Jobs:
        some, which = np.unique(target, return_inverse=True)
        ends = self._points, self._variable, found[some], points[some], np.full(len(some), variable)
        correlation, kinds = matrices(self._sampler.latent, *ends)
        entry, (n, replicates) = found[target], self._given.shape
        values = self._drawn[np.maximum(entry - n, 0), column[:, None]]
        job, row = np.nonzero((entry >= 0) & (entry < n))
        values[job, row] = self._given[entry[job, row], column[job] % replicates]
        return Jobs(correlation[which], kinds[which], np.where(entry < 0, np.nan, values))


def _waves(earlier: Int[np.ndarray, "n neighbors"]) -> Iterator[Index]:
    """Groups of targets that wait only for earlier groups. Negative neighbours are known."""
    depth = np.zeros(len(earlier) + 1, int)
    for target, row in enumerate(np.maximum(earlier, -1)):
        depth[target] = 1 + depth[row].max()
    order = np.argsort(depth[:-1], kind="stable")
    yield from np.split(order, 1 + np.flatnonzero(np.diff(depth[order])))


def _new_values(
    sampler: ParticleSampler, jobs: Jobs, noise: tuple[Noise, ...], rng: np.random.Generator
) -> np.ndarray:
    """Chooses one particle for each job, and builds a value from a draw of its latent fields."""
    n, variable, df = len(jobs.values), jobs.variable[:, -1], sampler.df

    def chosen(cloud: Cloud) -> LatentPrior:
        prior, log_weights = on_host(sampler, cloud, n)
        index = np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=2)[:, 0]
        return LatentPrior(*(part[np.arange(n), 0, index % part.shape[2]] for part in prior))

    prior, *sided = map(chosen, sampler.clouds(jobs, noise))
    value = rng.normal(prior.y, prior.tau) + prior.slant * np.abs(rng.normal(prior.x, prior.sigma))
    if sampler.shape.mixed:
        value /= prior.sigma * np.sqrt(
            (rng.normal(prior.length) ** 2 + rng.chisquare(df - 1, n)) / df
        )
    if not sided:
        return sampler.loc[variable] + sampler.scale[variable] * value
    above = rng.normal(sided[0].y, sided[0].tau) < sampler.threshold
    return sampler.loc[variable] + sampler.factor(above) * sampler.stretch(np.abs(value))
