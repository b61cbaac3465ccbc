"""Makes JAX respect a local `jax.enable_x64` in two places where it does not.

jaxsk computes in float64 while the program around it may use float32. JAX 0.10 to 0.12 assume one
precision for the whole process when they convert a NumPy array, and when they run a callback. Both
faults arise in a user's own code, which we cannot rewrite, so they are mended inside JAX. A program
that keeps to one precision sees no change.
"""

import contextlib
import functools
import weakref
from typing import Any

import jax
import numpy as np
from jax.interpreters import mlir


@functools.cache
def allow_both_precisions() -> None:
    """Applies the repairs, once. One is skipped if this JAX lacks the internals that it needs."""
    for repair in (_convert_arrays_by_precision, _run_callbacks_in_their_precision):
        with contextlib.suppress(ImportError, AttributeError):
            repair()


def _convert_arrays_by_precision() -> None:
    """JAX remembers its conversion of a NumPy array by the array alone.

    A constant that was first traced in float32 would then be float32 in every later trace.
    """
    from jax._src.dtypes import register_canonicalize_value_handler
    from jax._src.literals import TypedNdArray

    # One result for one array lets JAX put a repeated constant into a program only once.
    conversions: dict[tuple[int, np.dtype], tuple[weakref.ref, weakref.ref]] = {}

    def convert(array: np.ndarray) -> np.ndarray:
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        key = id(array), dtype
        remembered = conversions.get(key)
        result = remembered[1]() if remembered else None
        if result is None:
            result = TypedNdArray(np.asarray(array, dtype))
            conversions[key] = watch(array, key), watch(result, key)
        return result

    def watch(array: np.ndarray, key: tuple[int, np.dtype]) -> weakref.ref:
        return weakref.ref(array, lambda _: conversions.pop(key, None))

    register_canonicalize_value_handler(np.ndarray, convert)


def _run_callbacks_in_their_precision() -> None:
    """XLA may run a `jax.pure_callback` on a thread of its own, which has the global precision.

    The callback of a float64 program would then get float32 arguments, and its result be refused.
    """
    from jax._src.callback import pure_callback_lowering, pure_callback_p

    def lower(context: Any, *operands: Any, **options: Any) -> Any:
        callbacks = context.module_context.host_callbacks
        first = len(callbacks)
        results = pure_callback_lowering(context, *operands, **options)
        if jax.dtypes.canonicalize_dtype(float) == np.float64:
            callbacks[first:] = map(_in_double_precision, callbacks[first:])
        return results

    mlir.register_lowering(pure_callback_p, lower, cacheable=False)


def _in_double_precision(callback: Any) -> Any:
    if not callable(callback):  # a TPU's is no Python function
        return callback

    def call(*arguments: Any) -> Any:
        with jax.enable_x64():
            return callback(*arguments)

    return call
