"""Runs a solver over batches of targets, on every core and in flat memory."""

import itertools
from collections.abc import Callable

import numpy as np

from jaxsk._backend.batches import batches, map_batches
from jaxsk._backend.placement import placement
from jaxsk._core.progress import Progress
from jaxsk.geometry.neighbors import Index
from jaxsk.prediction.kriging.conditioning_data import Signal


class TargetBatches:
    """Counts the targets that are done, out of `total`, on a progress bar.

    Attributes:
        placement: The devices and the precision that were asked for.
    """

    def __init__(self, bar: Progress, total: int) -> None:
        self._bar, self._total, self._done = bar, total, 0
        self.placement = placement()

    def mend(
        self, solve: Callable[[Index], Signal], found: Signal, size: int, threads: bool = True
    ) -> Signal:
        """Solves again for the targets at which the devices `found` NaN."""
        is_lost = np.isnan(found.mean.sum(axis=(1, 2)) + found.error.sum(axis=(1, 2)))
        lost = np.flatnonzero(is_lost)
        self._done += len(is_lost) - len(lost)
        self._bar.update(self._done / self._total)
        if len(lost):
            again = self.run(lambda some: solve(lost[some]), np.arange(len(lost)), size, threads)
            found.mean[lost], found.error[lost] = again
        return found

    def run(
        self, solve: Callable[[Index], Signal], order: Index, size: int, threads: bool = True
    ) -> Signal:
        """Solves for the targets in this order, and returns them in their own."""
        groups = [order[part] for part in batches(len(order), size)]
        first = solve(groups[0])
        whole = Signal(*(np.empty((len(order), *part.shape[1:])) for part in first))
        signals = itertools.chain([first], map_batches(solve, groups[1:], threads))
        for group, signal in zip(groups, signals, strict=True):
            whole.mean[group], whole.error[group] = signal
            self._done += len(group)
            self._bar.update(self._done / self._total)
        return whole
