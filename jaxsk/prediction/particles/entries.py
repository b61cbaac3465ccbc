"""The observations that a law is conditioned on, and their latent correlations."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsk._backend.settings import own_settings
from jaxsk.data import Data
from jaxsk.data.binding import bind_to_data
from jaxsk.geometry.neighbors import Index, NeighborIndex
from jaxsk.models import Gaussian, Model, MultivariateGaussian
from jaxsk.prediction.kriging.conditioning_data import ScaledResiduals
from jaxsk.prediction.kriging.moments import Moments

_SAME = 1 - 1e-13  # a latent correlation above which two sites count as one place

Points = Float[np.ndarray, "... axes"]


class Latent:
    """The correlations of a model's latent fields, free of the nugget.

    Attributes:
        nugget: That of each variable.
    """

    def __init__(self, model: Any, data: Data) -> None:
        with own_settings():
            if model.is_multivariate:
                twin: Model = MultivariateGaussian(model.latent, cross=model.cross)
            else:
                twin = Gaussian(model.latent)
            self.moments = Moments(bind_to_data(twin, data), data.sites.space)
        self.nugget = np.broadcast_to(model.nugget, data.n_variables)

    def searchable(self, points: Points) -> Points:
        """Coordinates in which the nearest points are the most correlated."""
        with own_settings():
            return self.moments.model.latent.search_points(points, self.moments.space)

    def among(
        self, points: Float[np.ndarray, "sets n axes"], variable: Int[np.ndarray, "sets n"]
    ) -> Float[np.ndarray, "sets n n"]:
        i, j = np.tril_indices(points.shape[1], -1)
        pairs = self.moments.conditioner.between(
            points[:, i], points[:, j], variable[:, i], variable[:, j]
        )
        matrices = np.ones((*variable.shape, variable.shape[1]))
        matrices[:, i, j] = matrices[:, j, i] = pairs
        return matrices


@dataclasses.dataclass
class Entries:
    """The observations of replicates that have the same gaps, sorted by variable.

    The values of a variable with no nugget at one place make one entry, which holds their mean.

    Attributes:
        values, effects: The values, and their covariate effects.
        count: How many values each entry stands for.
        of_site: The entry of each site and variable, and −1 in a gap.
    """

    latent: Latent
    replicates: Index
    points: Float[np.ndarray, "entries axes"]
    variable: Int[np.ndarray, " entries"]
    values: Float[np.ndarray, "entries replicates"]
    effects: Float[np.ndarray, "entries replicates"]
    count: Int[np.ndarray, " entries"]
    of_site: Int[np.ndarray, "sites variables"]

    def __post_init__(self) -> None:
        located = self.latent.searchable(self.points)
        self._index = NeighborIndex(located, self.variable, len(self.latent.nugget))

    def sizes(self, k: int) -> list[int]:
        """How many neighbours each variable has, when `k` are asked for."""
        return [min(k, size) for size in self._index.sizes]

    def nearest(
        self, points: Points, variable: int, k: int, without: Index | None = None
    ) -> tuple[Float[np.ndarray, "targets k"], Int[np.ndarray, "targets k"]]:
        """The distances and entries, the nearest first, and −1 where there are too few."""
        is_withheld = None if without is None else lambda found: found == without[:, None]
        return self._index.nearest(self.latent.searchable(points), variable, k, is_withheld)

    def at_place(self, points: Points, variable: int) -> tuple[Bool[np.ndarray, " n"], Index]:
        """Which points an entry fixes, for want of a nugget, and those entries."""
        if self.latent.nugget[variable] or not self._index.sizes[variable]:
            return np.zeros(len(points), bool), np.zeros(0, int)
        entry = self.nearest(points, variable, 1)[1][:, 0]
        hit = (
            self.latent.moments.conditioner.between(points, self.points[entry], variable, variable)
            > _SAME
        )
        return hit, entry[hit]


def gather(model: Model, latent: Latent, data: Data) -> Iterator[Entries]:
    """The entries of each pattern of gaps."""
    observations, cube = ScaledResiduals(latent.moments, data), data.cube
    effects = np.broadcast_to(model.location_rule.effect(data.sites), cube.shape)
    for replicates in observations.patterns:
        variable, site = np.nonzero(~np.isnan(cube[replicates[0]].T))
        label = np.where(latent.nugget[variable] > 0, site, observations.place[site])
        _, first, entry, count = np.unique(variable * len(data.sites) + label, True, True, True)
        means = np.zeros((2, len(first), len(replicates)))
        for mean, source in zip(means, (cube, effects), strict=True):
            np.add.at(mean, entry, source[replicates, site[:, None], variable[:, None]])
        of_site = np.full(cube.shape[1:], -1)
        of_site[site, variable] = entry
        points, (values, effect) = data.sites.points[site[first]], means / count[:, None]
        yield Entries(latent, replicates, points, variable[first], values, effect, count, of_site)


def fix_values(
    entries: Entries, points: Points, effects: np.ndarray, fixed: Float[np.ndarray, "R targets p"]
) -> None:
    """Writes the datum into `fixed` at each target on an observed site with no nugget."""
    rows = entries.replicates[:, None]
    for a in range(fixed.shape[-1]):
        hit, entry = entries.at_place(points, a)
        where = rows, np.flatnonzero(hit), a
        fixed[where] = entries.values[entry].T + (effects[where] - entries.effects[entry].T)


def fix_by_twins(
    entries: Entries, data: Data, effects: np.ndarray, fixed: Float[np.ndarray, "R sites p"]
) -> None:
    """The same for each site whose own values are withheld, from the others at its place."""
    site, a = np.nonzero(np.append(entries.count, 0)[entries.of_site] > 1)
    entry, where = entries.of_site[site, a], (entries.replicates[:, None], site, a)
    count = entries.count[entry]
    total = (entries.values[entry] - entries.effects[entry]).T * count
    fixed[where] = effects[where] + (total - (data.cube[where] - effects[where])) / (count - 1)
