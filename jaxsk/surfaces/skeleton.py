"""A user's Equinox module as one vector of weights, and all else about it."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError
from jaxsk._core.parameters import is_traced

_MOST_AT_ONCE, _BATCH = 2**14, 2**9  # rows


class _Weights(NamedTuple):
    shape: tuple[int, ...]


class _Whole(NamedTuple):
    """An array of integers or flags, which no fit moves."""

    shape: tuple[int, ...]
    dtype: str
    content: bytes


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A module without its floating-point arrays. Compiled code is keyed on it."""

    structure: Any
    leaves: tuple[Any, ...]

    @classmethod
    def split(cls, module: Any, usage: str) -> tuple[Self, Float[Any, " weights"]]:
        """The skeleton and the weights, which are float64 unless they are traced."""
        if not callable(module) or isinstance(module, type):
            raise InputError(f"Expected an Equinox module, as in {usage}, but got {module!r:.60}.")
        leaves, structure = jax.tree.flatten(module)
        xp: Any = jnp if is_traced(leaves) else np
        arrays = [xp.ravel(xp.asarray(leaf)) for leaf in leaves if eqx.is_inexact_array(leaf)]
        weights = xp.concatenate([xp.zeros(0), *arrays])
        return cls(structure, tuple(map(_without_weights, leaves))), weights

    @property
    def size(self) -> int:
        return sum(math.prod(leaf.shape) for leaf in self.leaves if isinstance(leaf, _Weights))

    def module(self, weights: Float[Any, " weights"]) -> Any:
        """The inverse of `split`."""
        leaves, start = [], 0
        for leaf in self.leaves:
            if isinstance(leaf, _Weights):
                stop = start + math.prod(leaf.shape)
                leaf, start = weights[start:stop].reshape(leaf.shape), stop
            elif isinstance(leaf, _Whole):
                leaf = np.frombuffer(leaf.content, leaf.dtype).reshape(leaf.shape)
            leaves.append(leaf)
        return jax.tree.unflatten(self.structure, leaves)

    def apply(self, weights: Array, inputs: Float[Array, "n k"]) -> Float[Array, "n outputs"]:
        """The module's outputs for each row. One that takes a plain number gets that."""
        module, count = self.module(jnp.asarray(weights)), inputs.shape[1]
        takes_number = count == 1 and getattr(module, "in_size", None) == "scalar"
        takes_number |= count == 1 and getattr(module, "in_features", None) == "scalar"
        try:
            outputs = _for_each_row(module, inputs[:, 0] if takes_number else inputs)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"The module cannot be called on a vector of {count} inputs ({error!s:.160}): give "
                f"it in_size={count}, and no layer that needs a key or a state."
            ) from error
        return jnp.reshape(outputs, (len(inputs), -1))


def _for_each_row(module: Any, rows: Array) -> Array:
    """Many rows go in batches, whose layers stay in the cache and are not kept for a gradient."""
    if len(rows) <= _MOST_AT_ONCE:
        return jax.vmap(module)(rows)
    return jax.lax.map(jax.checkpoint(lambda row: module(row)), rows, batch_size=_BATCH)


def _without_weights(leaf: Any) -> Any:
    if eqx.is_inexact_array(leaf):
        return _Weights(leaf.shape)
    if eqx.is_array(leaf):
        return _Whole(leaf.shape, leaf.dtype.name, np.asarray(leaf).tobytes())
    return leaf
