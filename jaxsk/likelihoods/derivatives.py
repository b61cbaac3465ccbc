"""Derivatives of any order for a loop that finds a value and its gradient in one pass.

The gradient in the parameters then costs no more memory than the value does.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxsk._backend.devices import platform_of
from jaxsk._core.layout import Layout, Params

# From a layout, a platform, the parameters, the data and the terms, to the value and its gradient
# in the layout's free parameters. It must be hashable.
Sums: TypeAlias = Callable[..., tuple[Array, Params]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def total(sums: Sums, layout: Layout, *inputs: Any) -> Array:
    """The value that `sums` gives for the `inputs`: the parameters, the data and the terms."""
    return sums(layout, platform_of(), *inputs)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _total_and_gradient(sums: Sums, layout: Layout, *inputs: Any) -> tuple[Array, Params]:
    """With a rule of its own, since JAX would drop the rules inside a loop that it linearises."""
    return sums(layout, platform_of(), *inputs)


def _total_jvp(sums: Sums, layout: Layout, inputs: Any, tangents: Any) -> tuple[Any, Any]:
    """Derivatives in the parameters come from the value's own pass; the rest, from autodiff."""
    if _moved(tangents[1:]):
        (value, _), (change, _) = _autodiff(sums, layout, inputs, tangents)
        return value, change
    moved = {name: dx for name, dx in tangents[0].items() if _moved(dx)}
    with_free = dataclasses.replace(layout, free=tuple(moved))
    value, gradient = _total_and_gradient(sums, with_free, *inputs)
    changes = (jnp.sum(gradient[name] * dx) for name, dx in moved.items())
    return value, sum(changes, jnp.zeros_like(value))


def _autodiff(sums: Sums, layout: Layout, inputs: Any, tangents: Any) -> tuple[Any, Any]:
    """The JVP of the sums. Its transpose may scatter, so it takes no loop tuned for a CPU."""
    (leaves, structure), moved = jax.tree.flatten(inputs), _moved(tangents)

    def at(changed: dict[int, Array]) -> tuple[Array, Params]:
        merged = [changed.get(k, leaf) for k, leaf in enumerate(leaves)]
        return sums(layout, "any", *jax.tree.unflatten(structure, merged))

    return jax.jvp(at, ({k: leaves[k] for k in moved},), (moved,))


def _moved(tangents: Any) -> dict[int, Array]:
    """The leaves that are not known to be zero, by position."""
    leaves = enumerate(jax.tree.leaves(tangents))
    return {k: dx for k, dx in leaves if not isinstance(dx, SymbolicZero)}


total.defjvp(_total_jvp, symbolic_zeros=True)
_total_and_gradient.defjvp(_autodiff, symbolic_zeros=True)
