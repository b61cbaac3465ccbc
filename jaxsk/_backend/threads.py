"""Runs tasks on several cores. Compiled code and NumPy release the interpreter, so threads do."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from jaxsk._backend.settings import own_settings

T = TypeVar("T")


def n_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_in_threads(function: Callable[[int], T], count: int, threads: int) -> list[T]:
    """`function` of 0 to `count` − 1, in order, on this thread and up to `threads` − 1 others.

    Each thread works under `own_settings`.
    """
    tasks, results = iter(range(count)), {}

    @own_settings()
    def work() -> None:
        try:
            for k in tasks:
                results[k] = function(k)
        finally:
            for _ in tasks:  # after an error or Ctrl-C, the other threads start nothing more
                pass

    others = [_pool(os.getpid()).submit(work) for _ in range(min(threads, count) - 1)]
    work()
    for other in others:
        other.result()
    return [results[k] for k in range(count)]


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(n_cores(), thread_name_prefix="jaxsk")
