"""What kriging conditions on: scaled residuals, averaged over the observations at each place.

The mean of m observations at a place holds all that they say about the signal, with noise/m.
Averaging first keeps the system regular when there is no nugget. Observations with known errors are
weighted by their precision.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsk._core.errors import InputError
from jaxsk.data import Data
from jaxsk.data.places import Places, same_gaps
from jaxsk.geometry.neighbors import Index, first_linked
from jaxsk.prediction.kriging.moments import Moments

_LEAST_NOISE = 1e-10  # beside known errors, which keeps every weight finite


class Signal(NamedTuple):
    """The best linear predictor of the scaled signal, and the covariance of its errors."""

    mean: Float[np.ndarray, "targets variables replicates"]
    error: Float[np.ndarray, "targets variables variables"]


@dataclasses.dataclass(frozen=True)
class ConditioningData:
    """One entry for each variable at each place, in replicates that have the same gaps.

    Entries are sorted by variable, and then by place. `noise` is the variance of each about the
    signal.
    """

    places: Places
    replicates: Index
    place: Int[np.ndarray, " entries"]
    variable: Int[np.ndarray, " entries"]
    noise: Float[np.ndarray, " entries"]
    values: Float[np.ndarray, "entries replicates"]
    stretch: Float[np.ndarray, "dim dim"] | None = None

    def __len__(self) -> int:
        return len(self.place)

    @functools.cached_property
    def points(self) -> Float[np.ndarray, "entries dim"]:
        return self.places.points[self.place]

    def search_points(self, points: Float[np.ndarray, "n dim"]) -> Float[np.ndarray, "n dim"]:
        """Coordinates in which the nearest entries are about the most correlated."""
        return points if self.stretch is None else points @ self.stretch

    def variances(self, moments: Moments) -> Float[np.ndarray, " entries"]:
        return 1 - (moments.noise[self.variable] - self.noise)


class ScaledResiduals:
    """The data as scaled residuals, with the place of each site.

    Attributes:
        residuals: NaN where a value is missing.
        exact_place: The place of each site, and −1 where nothing was observed.
        place: The same, but places that the model cannot tell apart count as one.
        patterns: Groups of replicates that have the same gaps.
        weight, noise: A site's observation of a variable varies about the signal by noise/weight.
    """

    def __init__(self, moments: Moments, data: Data) -> None:
        if not data.n_observed:
            raise InputError("Every value is missing: give data with at least one observation.")
        self.places, self._stretch = Places(data), moments.stretch
        scaled = (data.cube - moments.trend(data.sites)) / moments.sd
        self.residuals: Float[np.ndarray, "sites variables replicates"] = np.moveaxis(scaled, 0, -1)
        self.exact_place = _place_of_sites(self.places, data)
        self.place = np.append(_merged(self.places, moments), -1)[self.exact_place]
        self.patterns = same_gaps(data.cube)
        self.weight, self.noise = np.ones(len(data.sites)), moments.noise
        if data.sites.error is not None:
            own = moments.noise + (data.sites.error / moments.sd) ** 2
            self.weight, self.noise = 1 / np.maximum(own, _LEAST_NOISE), np.ones(1)

    def __iter__(self) -> Iterator[ConditioningData]:
        for replicates in self.patterns:
            variable, site = np.nonzero(~np.isnan(self.residuals[..., replicates[0]].T))
            keys = variable * len(self.places) + self.place[site]
            keys, entry = np.unique(keys, return_inverse=True)
            count = np.bincount(entry, self.weight[site], len(keys))
            own = self.residuals[site[:, None], variable[:, None], replicates]
            values = np.zeros((len(keys), len(replicates)))
            np.add.at(values, entry, own * self.weight[site, None])
            variable, place = np.divmod(keys, len(self.places))
            means, noise = values / count[:, None], self.noise[variable] / count
            yield ConditioningData(
                self.places, replicates, place, variable, noise, means, self._stretch
            )


def _place_of_sites(places: Places, data: Data) -> Index:
    seen = ~np.isnan(data.cube).all(axis=(0, 2))
    place = np.full(len(seen), -1)
    distinct = places.sizes is None
    place[seen] = range(len(places)) if distinct else places.tree.query(data.sites.points[seen])[1]
    return place


def _merged(places: Places, moments: Moments) -> Index:
    """For each place, the first of those from which it differs by no more than rounding.

    Otherwise a smooth field would read two values 1e-9 apart as a slope of 1e9.
    """
    each, space = np.arange(len(moments.sd)), dataclasses.replace(moments.space, radius=None)
    local = places.points[:, space.dim : space.dim + space.carried]
    if moments.stretch is not None:  # which leaves lengths along the first axis as they are
        places = places.moved(places.points @ moments.stretch, places.resolution)
    radii = np.ptp(places.points, axis=0).max() * np.logspace(-7, -12, 6)
    steps = np.tile(radii[:, None, None], (len(each), 1)) * np.eye(space.n_axes)[0]
    h = moments.model.latent.lag(np.zeros(space.n_axes), steps, space)
    gaps = 1 - moments.conditioner.kernel.entries(h, each, each)
    radii = radii[gaps.min(axis=1) < 1e-13]
    if not len(radii) or not len(pairs := places.tree.query_pairs(radii[0], output_type="ndarray")):
        return np.arange(len(places))
    pairs = pairs[np.all(np.abs(local[pairs[:, 0]] - local[pairs[:, 1]]) < 1e-7, axis=1)]
    return first_linked(pairs[:, 0], pairs[:, 1], len(places))
