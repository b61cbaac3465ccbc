"""Runs a solver over batches of targets, on every core and in flat memory."""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from jaxsk._backend.memory import n_cores
from jaxsk._backend.threads import map_in_threads
from jaxsk._core.progress import Progress
from jaxsk.geometry.neighbors import Index
from jaxsk.prediction.kriging.conditioning_data import Signal

T = TypeVar("T")

_MOST_THREADS = 8  # more would wait for the interpreter


class Batches:
    """Counts the targets that are done, out of `total`, on a progress bar."""

    def __init__(self, bar: Progress, total: int) -> None:
        self._bar, self._total, self._done = bar, total, 0
        self._lock = threading.Lock()

    def run(
        self, solve: Callable[[Index], Signal], order: Index, size: int, threads: bool = True
    ) -> Signal:
        """Solves for the targets in this order, and returns them in their own."""
        batches = [order[start : start + size] for start in range(0, len(order), size)]
        first = solve(batches[0])
        whole = Signal(*(np.empty((len(order), *part.shape[1:])) for part in first))

        def store(batch: Index, signal: Signal) -> None:
            whole.mean[batch], whole.error[batch] = signal
            with self._lock:
                self._done += len(batch)
                self._bar.update(self._done / self._total)

        store(batches[0], first)
        rest, count = batches[1:], min(n_cores(), _MOST_THREADS) if threads else 1
        map_in_threads(lambda k: store(rest[k], solve(rest[k])), len(rest), count)
        return whole


def in_threads(function: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> Iterator[T]:
    """The results in order, of which few are held at once."""
    tasks, threads = iter(tasks), min(n_cores(), _MOST_THREADS)
    while some := list(itertools.islice(tasks, 8 * threads)):
        yield from map_in_threads(lambda k: function(*some[k]), len(some), threads)
