"""Whether kriging from all the data fills the gaps of a large grid better than neighbours do."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxsk._core.errors import InputWarning
from jaxsk.data import Data
from jaxsk.diagnostics.scores import scores
from jaxsk.fitting import FitResult
from jaxsk.geometry.regular_grid import find_grid
from jaxsk.latent.observations import has_intervals
from jaxsk.prediction import Spread, predict

LARGE, SPREAD = 4000, Spread(64)  # sites, from which on a target's neighbours surround it
_TARGETS, _FEWEST_TARGETS = 3000, 200
_LEAST_FILLED, _LEAST_KEPT = 0.1, 0.3  # shares of the grid's cells, and of the sites
_CLEAR_GAIN = 0.005  # in CRPS, which is to pay for the longer wait


def is_large(result: FitResult) -> bool:
    return len(result.data.sites) > LARGE and not has_intervals(result.model, result.data)


def is_grid_with_gaps(data: Data) -> bool:
    """Whether the data are a large planar grid, with gaps in which predictions can be tried."""
    if len(data.sites) <= LARGE or data.sites.radius is not None or data.n_replicates > 1:
        return False
    hidden = _under_shifted_gaps(_observed(data))
    return bool(hidden.sum() >= _FEWEST_TARGETS and 1 - hidden.mean() >= _LEAST_KEPT)


def all_data_do_better(result: FitResult, rng: np.random.Generator) -> bool:
    """Hides the sites under a shifted copy of the grid's own gaps, and predicts them both ways."""
    if not (
        result.model.latent.is_stationary and is_large(result) and is_grid_with_gaps(result.data)
    ):
        return False
    data = _observed(result.data)
    hidden = _under_shifted_gaps(data)
    held = data.at(np.sort(rng.permutation(np.flatnonzero(hidden))[:_TARGETS]))

    def crps(neighbors: Any) -> float:
        found = predict(result.model, data.at(~hidden), held.sites, "optimal", neighbors)
        is_sound = not any("did not converge" in note for note in found.notes)
        return scores(found, held)["crps"] if is_sound else np.inf

    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return crps("all") < (1 - _CLEAR_GAIN) * crps(SPREAD)


def _observed(data: Data) -> Data:
    return data.at(~np.isnan(data.cube).all(axis=(0, 2)))


def _under_shifted_gaps(data: Data) -> Bool[np.ndarray, " sites"]:
    """Which sites the empty cells cover, once they have moved half way round the grid."""
    grid = find_grid(data.sites.points)
    if grid is None or len(data.sites) < _LEAST_FILLED * np.prod(grid.shape, dtype=float):
        return np.zeros(len(data.sites), bool)
    is_empty = np.ones(grid.shape, bool)
    is_empty[grid.nodes] = False
    return np.roll(is_empty, [n // 2 for n in grid.shape], range(is_empty.ndim))[grid.nodes]
