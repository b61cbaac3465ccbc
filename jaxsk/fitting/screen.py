"""A quick look, in NumPy, at whether a fit can predict. It takes a few milliseconds.

A few dozen sites are kriged from the sites that they are paired with, by the latent correlation
alone. That is too rough for a verdict, but clears a sound fit without compiling a predictor.
"""

import functools

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxsk.conditioning.jitter import ABSENT
from jaxsk.conditioning.kernels import LatentKernel
from jaxsk.data import Data
from jaxsk.geometry.neighbors import Index
from jaxsk.models import Model
from jaxsk.pairs import Pairs
from jaxsk.surfaces.evaluation import stationary

_TARGETS, _NEAR, _FAR = 48, 9, 3
_ALL_SERVE = 4000  # sites, up to which `predict` gives far ones a weight too
_WORSE, _TOO_SURE = 1.2, 2.2  # ratios of errors: to the neighbours' mean, and to those expected
_UNEVEN, _OFF = 0.25, 0.3  # shifts of the mean, in standard deviations
_FOR_THE_MEAN = 180  # sites, whose correlations take one call


class Screen:
    """One replicate of one variable, on the scale of the model's `loc` and less its trend."""

    def __init__(self, model: Model, data: Data, pairs: Pairs) -> None:
        rule, self._model, self._sites = model.location_rule, model, data.sites
        with np.errstate(all="ignore"):
            linked = stationary(model).location_rule.linked(
                data.cube, rule.exposure(data.sites)
            ) - rule.trend(data.sites)
        self._z = np.where(np.isfinite(linked), linked, np.nan)[0, :, 0]
        self._seen = np.flatnonzero(~np.isnan(self._z))
        self._pairs = pairs.i, pairs.j, pairs.distance
        if len(self._seen) < len(self._z):
            is_kept = ~np.isnan(self._z[pairs.i] + self._z[pairs.j])
            self._pairs = tuple(column[is_kept] for column in self._pairs)

    @property
    def is_usable(self) -> bool:
        return len(self._seen) > 2 * _NEAR and len(self._pairs[0]) > 0 and self._sd > 0

    @functools.cached_property
    def _sd(self) -> float:
        return float(self._z[self._seen].std())

    def suspects_predictions(self) -> bool:
        """Whether kriging seems worse than the mean of the nearest values, or far too sure."""
        members = self._members()
        is_absent, z = members < 0, self._z[members] - self._z[self._seen].mean()
        matrix = self._correlations(members)
        each = np.arange(members.shape[1])
        matrix[:, each, each] = np.where(is_absent, ABSENT, 1 + 1e-12)
        try:
            weights = np.linalg.solve(matrix[:, :-1, :-1], matrix[:, :-1, -1:])[..., 0]
        except np.linalg.LinAlgError:
            return True
        z = np.where(is_absent, 0.0, z)
        errors = np.abs(z[:, -1] - np.sum(weights * z[:, :-1], axis=1))
        plain = np.abs(z[:, -1] - z[:, :3].sum(axis=1) / np.sum(~is_absent[:, :3], axis=1))
        variance = np.maximum(1 - np.sum(weights * matrix[:, :-1, -1], axis=1), 1e-300)
        # The nearest pairs give the scale, which the model may hold in any form.
        steps = np.abs(z[:, -1] - z[:, 0]) / np.sqrt(2 * np.maximum(1 - matrix[:, 0, -1], 1e-16))
        is_too_sure = np.mean(errors / np.sqrt(variance)) > _TOO_SURE * steps.mean()
        return bool(is_too_sure or not errors.mean() <= _WORSE * plain.mean())

    def mean_shift(self) -> float:
        """By how many sds the mean over the pairs lies above that of the region, if that is clear.

        The latter is by generalised least squares, on sites that are spread evenly over the region.
        """
        (i, j, distance), count = self._pairs, len(self._z)
        degree, reach = np.zeros(count, int), np.zeros(count)
        for ends in (i, j):  # `np.bincount` would copy them to 64 bits, at a fit's peak of memory
            np.add.at(degree, ends, 1)
            np.add.at(reach, ends, distance)
        sites = self._seen[degree[self._seen] > 0]
        z, degree = self._z[sites], degree[sites]
        axes = 2 if self._sites.radius is not None else self._sites.space.dim
        area = (reach[sites] / degree) ** axes / degree
        area = np.minimum(area, 10 * area.mean())
        over_pairs = z @ degree / degree.sum()
        if not area.any() or abs(over_pairs - z @ area / area.sum()) < _UNEVEN * self._sd:
            return 0.0
        steps = (np.arange(_FOR_THE_MEAN) + 0.5) * area.sum() / _FOR_THE_MEAN
        some = sites[np.unique(np.searchsorted(np.cumsum(area), steps))]
        matrix = self._correlations(some[None])[0]
        np.fill_diagonal(matrix, 1 + 1e-3)
        weights = linalg.solve(matrix, np.ones(len(some)), assume_a="sym")
        shift = (over_pairs - weights @ self._z[some] / weights.sum()) / self._sd
        return float(shift) if abs(shift) > _OFF and shift**2 * weights.sum() > 4 else 0.0

    def _members(self) -> Index:
        """Each target's nearest partners, a few far sites, and last itself; −1 for none."""
        i, j, distance = self._pairs
        is_target = np.zeros(len(self._z), bool)
        is_target[i[:: 1 + len(i) // _TARGETS]] = True
        first, second = np.flatnonzero(is_target[i]), np.flatnonzero(is_target[j])
        own, other = np.append(i[first], j[second]), np.append(j[first], i[second])
        order = np.lexsort([np.append(distance[first], distance[second]), own])
        targets, starts, row = np.unique(own[order], return_index=True, return_inverse=True)
        rank = np.arange(len(order)) - starts[row]
        members = np.full((len(targets), _NEAR + _FAR + 1), -1)
        members[row[rank < _NEAR], rank[rank < _NEAR]] = other[order][rank < _NEAR]
        members[:, -1] = targets
        if len(self._seen) <= _ALL_SERVE:
            far = self._seen[np.linspace(0, len(self._seen) - 1, _FAR).astype(int)]
            is_taken = (members[:, None] == far[:, None]).any(axis=-1)
            members[:, _NEAR:-1] = np.where(is_taken, -1, far)
        return members

    def _correlations(self, members: np.ndarray) -> Float[np.ndarray, "sets members members"]:
        latent, size = self._model.latent, members.shape[1]
        row, column = np.triu_indices(size, 1)
        points = self._sites.points[members]
        lags = latent.lag(points[:, row], points[:, column], self._sites.space)
        entries = (1 - self._model.nugget) * LatentKernel(latent).entries(lags, 0, 0)
        matrix = np.empty((len(members), size, size))
        matrix[:, row, column] = matrix[:, column, row] = entries
        return matrix
