"""Joint draws of a latent field, one point after another from its nearest neighbours.

Points whose neighbours have all been drawn go together, in every draw at once.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxsk._backend.batches import batches, map_batches
from jaxsk._core.progress import Progress
from jaxsk.geometry.neighbors import Index, first_equal
from jaxsk.geometry.ordering import coarse_to_fine, earlier_neighbors
from jaxsk.latent.observations import normal_scores
from jaxsk.prediction.kriging.spread import as_neighbors
from jaxsk.prediction.latent.intervals import BATCH, condition, draw_within
from jaxsk.prediction.latent.neighborhoods import LatentEntries, LatentJobs, neighbor_ends
from jaxsk.prediction.latent.setting import LatentSetting
from jaxsk.prediction.latent.squares import draw_squares

_NEIGHBORS = 24


def draw_at_data(
    setting: LatentSetting, draws: int, rng: np.random.Generator
) -> Float[np.ndarray, "draws replicates sites"]:
    """The Gaussian field at the data's sites, given all their intervals.

    Each interval in turn gets a value, given the values of those before it and the intervals of
    the others (Cao and Katzfuss, 2024).
    """
    values = np.full((draws, *setting.intervals.low.shape), np.nan)
    for known in filter(len, setting.patterns):
        entry, replicates = known.entries.of_site[:, 0], known.entries.replicates
        site = np.flatnonzero(entry >= 0)
        drawn = _draw_entries(setting, known, draws, rng)[entry[site]]
        values[:, replicates[:, None], site] = drawn.T.reshape(draws, -1, len(site))
    return values


def _draw_entries(
    setting: LatentSetting, known: LatentEntries, draws: int, rng: np.random.Generator
) -> Float[np.ndarray, "entries draws*replicates"]:
    points, low, high = known.entries.points, np.tile(known.low, draws), np.tile(known.high, draws)
    order = rng.permutation(np.flatnonzero(np.any(low < high, axis=1)))
    found = known.around(points[order], _NEIGHBORS, order)

    def draw(job: tuple[Index, Index, np.ndarray]) -> np.ndarray:
        row, column, uniform = job
        own = order[row], column
        jobs = _jobs(setting, known, points, (low, high), found[row], *own)
        return draw_within(condition(jobs), low[own], high[own], uniform)

    for rows in _levels(order, found, len(known)):
        among, column = np.nonzero(low[order[rows]] < high[order[rows]])
        row, uniform = rows[among], rng.uniform(2**-53, 1, len(among))
        tasks = [(row[part], column[part], uniform[part]) for part in batches(len(row), BATCH)]
        drawn = np.concatenate(list(map_batches(draw, tasks)))
        low[order[row], column] = high[order[row], column] = drawn
    return low


def draw_squares_at(
    setting: LatentSetting,
    targets: np.ndarray,
    draws: int,
    neighbors: int | None,
    rng: np.random.Generator,
    bar: Progress,
) -> Float[np.ndarray, "draws replicates targets"]:
    """The normal scores of a chi-square field at these points, given the data and each other."""
    values = np.empty((draws, len(setting.intervals.low), len(targets)))
    k, done = as_neighbors(neighbors, kriges=False) or _NEIGHBORS, 0
    for known in setting.patterns:
        entries, n = known.entries, len(known)
        # With no nugget, a target at the place of a datum or of another target has its value.
        source, (hit, entry) = np.arange(len(targets)), entries.at_place(targets, 0)
        if not entries.latent.nugget[0] and (first := first_equal(targets)) is not None:
            source = first
        free = np.flatnonzero((source == np.arange(len(targets))) & ~hit)
        free = free[coarse_to_fine(entries.latent.searchable(targets[free]))] if len(free) else free
        points, order = np.vstack([entries.points, targets[free]]), n + np.arange(len(free))
        found = earlier_neighbors(entries.latent.searchable(points), k)[n:]
        drawn = np.vstack(
            [np.tile(known.low, draws), np.zeros((len(free), known.low.shape[1] * draws))]
        )
        for rows in _levels(order, found, len(points)):
            row, column = np.divmod(np.arange(len(rows) * drawn.shape[1]), drawn.shape[1])
            for part in batches(len(row), 4 * BATCH if setting.df else BATCH):
                own = order[rows[row[part]]], column[part]
                jobs = _jobs(setting, known, points, (drawn, drawn), found[rows[row[part]]], *own)
                if setting.df:
                    drawn[own] = draw_squares(jobs, setting.df, rng)
                else:
                    mean, variance = condition(jobs)[:2]
                    drawn[own] = mean + np.sqrt(variance) * rng.standard_normal(len(mean))
            done += len(row)
            bar.update(done / values.size)
        position = np.empty(len(targets), int)
        position[free], position[hit] = order, entry
        values[:, entries.replicates] = drawn[position[source]].T.reshape(draws, -1, len(targets))
    return normal_scores(setting.field, values) if setting.df else values


def _levels(order: Index, found: Int[np.ndarray, "drawn k"], n_points: int) -> list[Index]:
    """The rows of `order` in groups, each of which needs only earlier groups.

    A point also comes after any earlier one that has it for a neighbour, and so meets it undrawn.
    """
    level, least = np.zeros((2, n_points + 1), int)
    for point, neighbors in zip(order, found, strict=True):
        level[point] = max(level[neighbors].max(), least[point]) + 1
        least[neighbors] = np.maximum(least[neighbors], level[point])
    rows = np.argsort(level[order], kind="stable")
    return np.split(rows, np.flatnonzero(np.diff(level[order][rows])) + 1) if len(rows) else []


def _jobs(
    setting: LatentSetting,
    known: LatentEntries,
    points: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray],
    found: Int[np.ndarray, "jobs k"],
    point: Index,
    column: Index,
) -> LatentJobs:
    """The jobs of these points in these draws. Those of one point share its matrix."""
    some, first, each = np.unique(point, return_index=True, return_inverse=True)
    matrix = setting.correlations(known, points, found[first], points[some])[each]
    return LatentJobs(matrix, *(neighbor_ends(end, found, column) for end in ends))
