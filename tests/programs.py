"""Records the compiled programs that a function calls, and exports them for accelerators."""

import contextlib
import re

import jax
import pytest

from jaxsk._backend.tuning import TunedJit

_EXPORTED = set()


@contextlib.contextmanager
def recorded():
    """Yields the calls of our compiled functions, each as (function, arguments, is_float64)."""
    calls, call = [], TunedJit.__call__

    def recording(self, *arguments):
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            calls.append((self, arguments, jax.config.jax_enable_x64))
        return call(self, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(TunedJit, "__call__", recording)
        yield calls


def check_exports(calls):
    """Each distinct program lowers for CUDA and TPU, and that for a TPU reads no float64's bits."""
    for function, arguments, is_float64 in calls:
        statics, arrays = arguments[: len(function._static)], arguments[len(function._static) :]
        with jax.enable_x64(is_float64):
            types = tuple(map(jax.typeof, jax.tree.leaves(arrays)))
            key = function, statics, jax.tree.structure(arrays), types
            if key not in _EXPORTED:
                _EXPORTED.add(key)
                check_export(function._jitted(), *arguments)


def check_export(jitted, *arguments):
    traced = jitted.trace(*arguments)
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "callback" not in text
    assert "xla_cpu_small_call" not in text
    if "threefry" not in text:  # JAX's own random numbers set the bits of a float64
        assert not re.findall(r"bitcast_convert.*f64.*", text)
