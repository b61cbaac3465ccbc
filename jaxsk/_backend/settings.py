"""The JAX settings under which jaxsk works on the host."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsk._backend.precision import allow_both_precisions
from jaxsk._core.errors import unknown_name

_thread = threading.local()


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Float64, and JAX's defaults for all else that would break our compiled code.

    The caller may be tracing a function, debugging one, or working on a mesh of devices. The
    settings hold for this thread alone, and the caller's return at the end.
    """
    allow_both_precisions()
    with (
        jax.core.eval_context(),
        jax.set_mesh(None),  # type: ignore[arg-type]
        jax.enable_x64(),
        jax.disable_jit(False),
        jax.debug_nans(False),  # a NaN tells a line search to step back
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        before, _thread.has_them = has_own_settings(), True
        try:
            yield
        finally:
            _thread.has_them = before


def has_own_settings() -> bool:
    """Whether this thread is inside `own_settings`. A quick job feels the 20 µs of entering."""
    return getattr(_thread, "has_them", False)


def as_precision(dtype: Any) -> type:
    """From the argument `dtype`."""
    precisions = {"float64": np.float64, "float32": np.float32}
    name = getattr(dtype, "__name__", str(dtype))
    if name not in precisions:
        raise unknown_name("dtype", name, precisions)
    return precisions[name]


def in_precision(dtype: Any) -> contextlib.AbstractContextManager[Any]:
    """Within `own_settings`, a context in which JAX takes all floats to this type."""
    return jax.enable_x64(False) if dtype is np.float32 else contextlib.nullcontext()
