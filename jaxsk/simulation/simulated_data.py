"""Data sets like the observed one, drawn from a fitted model."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsk._core.modules import evolve
from jaxsk.data import Data
from jaxsk.latent.limits import DetectionLimits
from jaxsk.models import Model
from jaxsk.simulation.integer_df import nearest_whole, rounding_notes
from jaxsk.simulation.keys import generator
from jaxsk.simulation.simulator import Simulator

_BATCH = 2**22  # values held at once


class SimulatedData:
    """Draws of `model.source` with the gaps, replicates, covariates and limits of `data`.

    Attributes:
        model: The model at the nearest whole `df`, for which alone the field exists.
        notes: What was rounded.
    """

    def __init__(self, model: Model, data: Data) -> None:
        self.model, self._data = nearest_whole(model), data
        self.notes = rounding_notes(model, self.model)
        self._simulator = Simulator(self.model.source, data.sites)
        self._limits = DetectionLimits.of(data)

    def batches(
        self, key: Any, draws: int
    ) -> Iterator[Float[np.ndarray, "draws replicates sites variables"]]:
        """Each batch holds a power of two of draws, and at most 128. They are not censored."""
        cube, rng = self._data.cube, generator(key)
        while draws:
            count = 2 ** int(math.log2(min(draws, 128, max(1, _BATCH // cube.size))))
            seed = rng.integers(2**32, size=2, dtype=np.uint32)
            batch = self._simulator.draw(seed, count * len(cube)).reshape(count, *cube.shape)
            yield np.where(np.isnan(cube), np.nan, batch)
            draws -= count

    def draw(self, key: Any, draws: int) -> Iterator[Data]:
        """One data set at a time."""
        for batch in self.batches(key, draws):
            for cube in batch:
                data = with_cube(self._data, cube)
                yield data if self._limits is None else self._limits.censor(data)


def with_cube(data: Data, cube: Float[np.ndarray, "replicates sites variables"]) -> Data:
    return evolve(data, values=cube.reshape(data.values.shape))
