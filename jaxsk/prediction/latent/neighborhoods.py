"""The observations as latent points and intervals, and those of them that are near a target."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsk._core.errors import InputError
from jaxsk._core.modules import evolve
from jaxsk.conditioning.jitter import JITTERS
from jaxsk.data import Data
from jaxsk.data.arrays import places_of
from jaxsk.geometry.neighbors import Index
from jaxsk.latent.observations import Observed, latent_intervals
from jaxsk.models import Model
from jaxsk.models.latent_intervals import LatentInterval
from jaxsk.prediction.particles.entries import Entries, Latent, gather
from jaxsk.prediction.particles.neighbors import matrices
from jaxsk.prediction.targets import without_covariates


class LatentJobs(NamedTuple):
    """For each job, some neighbours and last the target.

    A neighbour that is absent is a point at 0, and is correlated with nothing.
    """

    correlation: Float[np.ndarray, "jobs rows rows"]
    low: Float[np.ndarray, "jobs neighbors"]
    high: Float[np.ndarray, "jobs neighbors"]


@dataclasses.dataclass(frozen=True)
class LatentEntries:
    """The `entries` of replicates that have the same gaps, with their ends in the latent field."""

    entries: Entries
    low: Float[np.ndarray, "entries replicates"]
    high: Float[np.ndarray, "entries replicates"]

    def __len__(self) -> int:
        return len(self.low)

    def around(self, points: np.ndarray, k: int, without: Index | None = None) -> Index:
        """The `k` nearest entries, and −1 where there are too few. `without` are withheld."""
        found = np.full((len(points), k), -1)
        (size,) = self.entries.sizes(k)
        found[:, :size] = self.entries.nearest(points, 0, size, without)[1]
        return found


def observed_intervals(model: Model, field: Model, data: Data) -> LatentInterval:
    """The data in a standard field, shaped (replicates, sites) and with NaN in their gaps."""
    if not data.n_observed:
        raise InputError("Every value is missing: give data with at least one observation.")
    observed = Observed.of(model, data)
    seen = ~np.isnan(observed.z)
    found = np.full((4, *seen.shape), np.nan)
    found[:, seen] = latent_intervals(model, field, observed.at(seen))
    intervals = LatentInterval(*found)
    is_beyond = (seen & ~np.isfinite(intervals.log_density)).reshape(data.values.shape)
    if is_beyond.any():
        raise InputError(
            f"This {type(model).__name__} cannot take the value in "
            f"{places_of(data.values, is_beyond)}: fit it to these data, or leave such values out."
        )
    return intervals


def latent_data(data: Data, values: Float[np.ndarray, "replicates sites"]) -> Data:
    """Latent values at the data's sites, with no limits, covariates or exposure."""
    sites = evolve(without_covariates(data.sites), exposure=None)
    shape = data.values.shape if values.size == data.values.size else values.shape
    variables = data.variables if values.size == data.values.size else None
    changes = {"censored": None, "replicate_labels": None, "variables": variables}
    return evolve(data, values=values.reshape(shape), sites=sites, **changes)


def latent_entries(field: Model, data: Data, intervals: LatentInterval) -> list[LatentEntries]:
    """Those of each pattern of gaps.

    With no nugget, the observations at one place become the interval that they share or, if there
    is none, the mean of their points that are nearest to 0.
    """
    nearest = latent_data(data, np.clip(0.0, intervals.low, intervals.high))
    patterns = []
    for entries in gather(field, Latent(field, nearest), nearest):
        site = np.flatnonzero(entries.of_site[:, 0] >= 0)
        low, high = np.full(entries.values.shape, -np.inf), np.full(entries.values.shape, np.inf)
        np.maximum.at(
            low, entries.of_site[site, 0], intervals.low[entries.replicates, site[:, None]]
        )
        np.minimum.at(
            high, entries.of_site[site, 0], intervals.high[entries.replicates, site[:, None]]
        )
        low, high = (np.where(low < high, end, entries.values) for end in (low, high))
        patterns.append(LatentEntries(entries, low, high))
    return patterns


def correlations(
    latent: Latent, points: np.ndarray, found: Int[np.ndarray, "jobs n"], targets: np.ndarray
) -> Float[np.ndarray, "jobs rows rows"]:
    """Those of the `points` that were `found` and then of the target, with the nugget."""
    zeros = np.zeros(len(points), int), np.zeros(len(targets), int)
    matrix = matrices(latent, points, zeros[0], found, targets, zeros[1])[0]
    matrix *= 1 - latent.nugget[0]
    matrix[:, range(matrix.shape[1]), range(matrix.shape[1])] = 1 + JITTERS[2].added
    return matrix


def neighbor_ends(
    ends: Float[np.ndarray, "points columns"], found: Index, column: Index
) -> np.ndarray:
    """The ends of each job's neighbours in its own column, and 0 for those that are absent."""
    return np.where(found < 0, 0.0, ends[found, column[:, None]])
