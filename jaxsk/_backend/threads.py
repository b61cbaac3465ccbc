"""Runs tasks on several cores. Compiled code and NumPy release the interpreter, so threads do."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from jaxsk._backend.settings import has_own_settings, own_settings

T = TypeVar("T")
_worker = threading.local()


def n_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_in_threads(function: Callable[[int], T], count: int, threads: int) -> list[T]:
    """`function` of 0 to `count` − 1, in order, on this thread and up to `threads` − 1 others.

    Each thread works under `own_settings`.
    """
    tasks, results = iter(range(count)), {}

    def work() -> None:
        try:
            for k in tasks:
                results[k] = function(k)
        finally:
            for _ in tasks:  # after an error or Ctrl-C, the other threads start nothing more
                pass

    if hasattr(_worker, "settings"):  # a task that waited for the pool might wait for itself
        threads = 1
    others = [_pool(os.getpid()).submit(work) for _ in range(min(threads, count) - 1)]
    with contextlib.nullcontext() if has_own_settings() else own_settings():
        work()
    for other in others:
        if not other.cancel():  # one that has not begun has nothing left to do
            other.result()
    return [results[k] for k in range(count)]


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(n_cores(), "jaxsk", initializer=_keep_own_settings)


def _keep_own_settings() -> None:
    """A thread of the pool never leaves them."""
    _worker.settings = own_settings()
    _worker.settings.__enter__()
