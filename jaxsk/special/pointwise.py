"""What special functions that loop until they converge have in common."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError
from jaxsk.special.elementary import is_double

Function = Callable[..., Float[Array, "..."]]


def tolerance(x: Array) -> float:
    """The estimated error, over max(1, |result|), above which a result is withheld."""
    return 1e-10 if is_double(x) else 1e-3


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
    return functools.partial(_call.bind, function=jax.jit(function), last_slope=last_slope)


def _jvp(
    arguments: Sequence[Array],
    tangents: Sequence[Any],
    *,
    function: Function,
    last_slope: Function | None,
) -> tuple[Array, Array]:
    moved = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    slopes = {}
    if last_slope and moved[-1] == len(arguments) - 1:
        slopes[moved.pop()] = last_slope(*arguments)
    if moved:
        jet = pointwise(_jet(function, moved), last_slope and _jet(last_slope, moved))
        value, *partials = jnp.unstack(jet(*arguments), axis=-1)
        slopes.update(zip(moved, partials, strict=True))
    else:
        value = _call.bind(*arguments, function=function, last_slope=last_slope)
    trailing = (..., *[None] * (value.ndim - max(map(jnp.ndim, arguments))))
    terms = [slope * jnp.asarray(tangents[i])[trailing] for i, slope in slopes.items()]
    return value, sum(terms[1:], terms[0])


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


def _vmap(
    arguments: Sequence[Array], axes: Sequence[int | None], **rules: Any
) -> tuple[Array, int]:
    """Maps by broadcasting, so work that depends on unmapped arguments alone is still done once."""
    pairs = list(zip(arguments, axes, strict=True))
    rank = max(jnp.ndim(value) - (axis is not None) for value, axis in pairs)

    def align(value: Array, axis: int) -> Array:
        return jnp.expand_dims(jnp.moveaxis(value, axis, 0), range(1, 2 + rank - value.ndim))

    return _call.bind(*(v if axis is None else align(v, axis) for v, axis in pairs), **rules), 0


def _run(*arguments: Array, function: Function, **_: Any) -> Array:
    return function(*arguments)


# A primitive, since JAX drops a `custom_jvp` when it differentiates a `scan` for the second time.
_call = Primitive("pointwise")
_call.def_impl(_run)
_call.def_abstract_eval(lambda *types, function, **_: function.trace(*types).jaxpr.out_avals[0])
mlir.register_lowering(_call, mlir.lower_fun(_run, multiple_results=False))
ad.primitive_jvps[_call] = _jvp
batching.primitive_batchers[_call] = _vmap
