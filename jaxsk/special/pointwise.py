"""What special functions that loop until they converge have in common."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxsk.errors import InputError

Function = Callable[..., Float[Array, "..."]]


def refuse_nan(result: Array, message: str, **arguments: Any) -> Array:
    """`result`, unless it is concrete and holds a NaN that no argument brought in."""
    if isinstance(result, jax.core.Tracer) or not np.isnan(result).any():
        return result
    values = np.broadcast_arrays(*(np.asarray(value, float) for value in arguments.values()))
    failed = np.isnan(result) & ~np.isnan(values).any(axis=0)
    if failed.any():
        first = (f"{name}={v[failed][0]:.16g}" for name, v in zip(arguments, values, strict=True))
        raise InputError(f"{message}; got {', '.join(first)}.")
    return result


def pointwise(function: Function, last_slope: Function | None = None) -> Function:
    """Makes a broadcasting function differentiable in both modes, to any order.

    Partial derivatives are taken in forward mode, so `function` may hold `while` loops, and a
    gradient stores nothing for each turn of a loop. `last_slope` is the derivative in the last
    argument, where that has a closed form. The result may have axes after the broadcast ones.
    """
    wrapped = jax.custom_jvp(_vmap_by_broadcasting(function))

    def rule(arguments: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        moved = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        slopes = {}
        if last_slope and moved[-1] == len(arguments) - 1:
            slopes[moved.pop()] = last_slope(*arguments)
        if moved:
            jet = pointwise(_jet(function, moved), last_slope and _jet(last_slope, moved))
            value, *partials = jnp.unstack(jet(*arguments), axis=-1)
            slopes.update(zip(moved, partials, strict=True))
        else:
            value = wrapped(*arguments)
        trailing = (..., *[None] * (value.ndim - max(map(jnp.ndim, arguments))))
        terms = [slope * jnp.asarray(tangents[i])[trailing] for i, slope in slopes.items()]
        return value, sum(terms[1:], terms[0])

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _jet(function: Function, moved: Sequence[int]) -> Function:
    """The value and its derivatives in the arguments `moved`, along a new last axis."""

    def jet(*arguments: Array) -> Array:
        def shifted(shift: Array) -> Array:
            shifts = dict(zip(moved, shift, strict=True))
            value = function(
                *(v + shifts[i] if i in shifts else v for i, v in enumerate(arguments))
            )
            return value, value  # type: ignore[return-value]

        zero = jnp.zeros(len(moved), arguments[0].dtype)
        partials, value = jax.jacfwd(shifted, has_aux=True)(zero)
        return jnp.concatenate([value[..., None], partials], axis=-1)

    return jet


def _vmap_by_broadcasting(function: Function) -> Function:
    """Under `vmap`, work that depends on unmapped arguments alone is then still done once."""
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def rule(_: int, batched: Sequence[bool], *arguments: Array) -> tuple[Array, bool]:
        pairs = list(zip(arguments, batched, strict=True))
        rank = max(value.ndim - is_batched for value, is_batched in pairs)
        aligned = [jnp.expand_dims(v, range(1, 2 + rank - v.ndim)) if b else v for v, b in pairs]
        return mapped(*aligned), True

    return lambda *arguments: mapped(*arguments)
