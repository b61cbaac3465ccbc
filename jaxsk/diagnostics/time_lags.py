"""The time lags by which a variogram sorts the pairs of sites that have times."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxsk._core.errors import InputError
from jaxsk.data import Sites
from jaxsk.data.arrays import rounding
from jaxsk.data.times import as_duration
from jaxsk.pairs.space_time import steps_of

_STEPS = 4  # how many time lags there are by default


class TimeLags:
    """A pair belongs to the lag that is within `tolerance` of its own, if there is one."""

    def __init__(self, sites: Sites, lags: Any, tolerance: Any) -> None:
        step, times = steps_of(sites.points, sites.space).time, sites.points[:, -1]
        if lags is None:
            lags = step * np.arange(min(_STEPS, 1 + round(np.ptp(times) / step)))
        self.lags = np.atleast_1d(as_duration(lags, "time_lags"))
        gaps = np.diff(self.lags.ravel())
        if self.lags.shape != (len(gaps) + 1,) or not (self.lags[0] >= 0 and np.all(gaps > 0)):
            raise InputError("time_lags takes one time lag or a rising list of them, from 0 up.")
        half = gaps.min(initial=np.inf) / 2
        width = min(step / 2, half) if tolerance is None else as_duration(tolerance, "A tolerance")
        if np.ndim(width) or not 0 <= width <= half * (1 + 1e-12) or width == np.inf:
            raise InputError(
                "time_tolerance is one time lag, from 0 to half the gaps in time_lags."
            )
        self._width = float(width) + rounding(times) + 1e-100

    def __len__(self) -> int:
        return len(self.lags)

    def search(self, sites: Sites, chord: float) -> tuple[Float[np.ndarray, "n axes"], float]:
        """Points, and a distance among them that holds all pairs within this chord and the lags."""
        when = sites.points[:, -1]
        scaled = (when - when.min()) * (chord / (self.lags[-1] + self._width))
        return np.column_stack([sites.positions, scaled]), 1.415 * chord

    def of(self, lags: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """The position of each among the time lags, or −1."""
        nearest = np.searchsorted((self.lags[1:] + self.lags[:-1]) / 2, np.abs(lags))
        return np.where(np.abs(np.abs(lags) - self.lags[nearest]) <= self._width, nearest, -1)
