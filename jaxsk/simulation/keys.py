"""From a JAX key to random numbers on the host."""

from typing import Any

import jax
import numpy as np

from jaxsk._core.errors import InputError
from jaxsk._core.parameters import is_traced


def as_key(key: Any) -> jax.Array:
    """One typed key, from a typed or a raw one."""
    if is_traced(key):
        raise InputError("Draws are made on the host, not under jit or vmap: use draws= for many.")
    if isinstance(key, jax.Array | np.ndarray) and key.dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(jax.device_put(key), impl="threefry2x32")
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape:
            raise InputError(f"key holds {key.size} keys: give one, and use draws= for many draws.")
        return key
    seed = key if isinstance(key, int | np.integer) else 0
    raise InputError(
        f"key must be a JAX random key, not {type(key).__name__}: give key=jax.random.key({seed})."
    )


def generator(key: Any) -> np.random.Generator:
    """NumPy's generator, seeded by all the bits of the key. It compiles nothing for a new shape."""
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))


def generator_or_default(key: Any) -> np.random.Generator:
    """That of a key or, without one, always the same."""
    return np.random.default_rng(0) if key is None else generator(key)
