"""The detection limits that simulated data must have, to be censored as the observed ones are."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from jaxsk._core.modules import evolve
from jaxsk.data import Data


class DetectionLimits(NamedTuple):
    """The lower and the upper limit of every observation, which are infinite where it has none.

    Data tell the limit only of a value that was censored. Any other gets that of the nearest
    censored value or, if it lies beyond that limit, the nearest limit in size that it respects.
    """

    lower: Float[np.ndarray, "replicates sites 1"]
    upper: Float[np.ndarray, "replicates sites 1"]

    @classmethod
    def of(cls, data: Data) -> Self | None:
        """`None` if no value is censored."""
        if data.censored is None:
            return None
        cube, censored = data.cube, data.censored.reshape(data.cube.shape)
        lower = _lower_limits(cube, censored < 0, data.sites.points)
        return cls(lower, -_lower_limits(-cube, censored > 0, data.sites.points))

    def censor(self, data: Data) -> Data:
        """The data with each value that reaches a limit replaced by it."""
        cube, shape = data.cube, data.values.shape
        censored = np.where(cube <= self.lower, -1, cube >= self.upper).astype(np.int8)
        values = np.clip(cube, self.lower, self.upper)
        return evolve(data, values=values.reshape(shape), censored=censored.reshape(shape))


def _lower_limits(
    cube: Float[np.ndarray, "replicates sites 1"],
    is_limit: Bool[np.ndarray, "replicates sites 1"],
    points: Float[np.ndarray, "sites axes"],
) -> Float[np.ndarray, "replicates sites 1"]:
    levels = np.append(-np.inf, np.unique(cube[is_limit]))
    if len(levels) == 1:
        return np.full(cube.shape, -np.inf)
    replicate, site, _ = np.nonzero(is_limit)
    nearest = KDTree(points[site]).query(points)[1]
    borrowed = cube[replicate[nearest], site[nearest]]
    respected = levels[np.searchsorted(levels, cube, side="right") - 1]
    return np.where(is_limit, cube, np.minimum(borrowed, respected))
