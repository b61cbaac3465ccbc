"""Lets a function with loops run inside `jax.shard_map`.

There JAX tracks the mesh axes over which each array varies, and refuses a loop whose state starts
as a constant and then varies. Nearly every special function has such a loop. A function that does
not communicate needs no tracking, so its inputs pass for constants, and its result varies again.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def on_own_shard(function: Callable[..., Array], *inputs: Any) -> Array:
    """`function(*inputs)`, which must hold no collective such as `psum`."""
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(inputs)))
    if not axes:
        return function(*inputs)

    def hidden(x: Array) -> Array:
        # The derivative in an input that all shards share is the sum of theirs.
        shared = tuple(sorted(axes - _varying_axes(x), key=str))
        return _retype.bind(lax.pcast(x, shared, to="varying"), axes=frozenset())

    return _retype.bind(function(*jax.tree.map(hidden, inputs)), axes=axes)


def _varying_axes(x: Any) -> frozenset[Hashable]:
    return jax.typeof(x).manual_axis_type.varying


def _retyped(aval: Any, *, axes: frozenset[Hashable]) -> Any:
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


def _transpose(cotangent: Array, x: Any, *, axes: frozenset[Hashable]) -> list[Array]:
    return [_retype.bind(cotangent, axes=x.aval.manual_axis_type.varying)]


# The identity, whose result is held to vary over `axes`.
_retype = Primitive("retype")
_retype.def_impl(lambda x, *, axes: x)
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda context, x, *, axes: [x])
ad.deflinear2(_retype, _transpose)
batching.defvectorized(_retype)
