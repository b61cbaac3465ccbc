"""Keeps OpenBLAS and its kin to one thread, for jobs that are made of many small matrices.

Their threads spin for some time after each call, and so take the cores from ours. JAX's
factorisations on a CPU are SciPy's, and follow the same setting.
"""

import contextlib
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  (only a library that is loaded can be limited)
from threadpoolctl import threadpool_limits

_lock = threading.Lock()
_limit = contextlib.ExitStack()
_n_jobs = 0


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so the caller's returns when the last such job ends."""
    global _n_jobs
    with _lock:
        if _n_jobs == 0:
            _limit.enter_context(threadpool_limits(1, user_api="blas"))
        _n_jobs += 1
    try:
        yield
    finally:
        with _lock:
            _n_jobs -= 1
            if _n_jobs == 0:
                _limit.close()
