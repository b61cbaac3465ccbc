"""Data sets like the observed one, drawn from a fitted model."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsk.data import Data
from jaxsk.data.arrays import evolve
from jaxsk.models import Model
from jaxsk.parameters import declarations_of
from jaxsk.simulation import Simulator
from jaxsk.simulation.keys import generator

_BATCH = 2**22  # values held at once


class Fields:
    """Draws of `model.source` with the gaps, replicates and covariates of `data`.

    Attributes:
        model: The model at the nearest whole `df`, for which alone the field exists.
        notes: What was rounded.
    """

    def __init__(self, model: Model, data: Data) -> None:
        given, declared = model.params, declarations_of(model)
        whole = {
            name: np.maximum(np.round(value), math.floor(declared[name].support.lower) + 1.0)
            for name, value in given.items()
            if declared[name].whole
        }
        self.model, self._data = model.replace(**whole), data
        self.notes = [
            f"Fields were drawn at {name}={np.max(value):g}, the nearest whole value."
            for name, value in whole.items()
            if np.any(value != given[name])
        ]
        self._simulator = Simulator(self.model.source, data.sites)

    def batches(
        self, key: Any, draws: int
    ) -> Iterator[Float[np.ndarray, "draws replicates sites variables"]]:
        cube, rng = self._data.cube, generator(key)
        size = max(1, _BATCH // cube.size)
        for done in range(0, draws, size):
            count = min(size, draws - done) * len(cube)
            batch = self._simulator.draw(rng.integers(2**32, size=2, dtype=np.uint32), count)
            yield np.where(np.isnan(cube), np.nan, batch.reshape(-1, *cube.shape))

    def draw(self, key: Any, draws: int) -> Iterator[Data]:
        """One data set at a time."""
        for batch in self.batches(key, draws):
            yield from (with_cube(self._data, cube) for cube in batch)


def with_cube(data: Data, cube: Float[np.ndarray, "replicates sites variables"]) -> Data:
    return evolve(data, values=cube.reshape(data.values.shape))
