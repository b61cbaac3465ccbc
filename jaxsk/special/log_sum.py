"""Sums over the nodes of a quadrature, in logs, with all derivatives from the same pass."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsk.special.elementary import log, materialize

Scalar: TypeAlias = Float[Array, ""]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_sum(term: Callable[..., Scalar], nodes: Any, frame: Any, *params: Scalar) -> Scalar:
    """log Σ exp(term(node, frame, *params)), over the first axis of `nodes`.

    `nodes` and `frame` say where the rule looks, on which the integral does not depend, so only
    `params` are differentiated. Nothing is stored for a node, and sums may be nested.
    """
    return _accumulate(lambda node: (term(node, frame, *params), ()), nodes, params[0], 0)[0]


@log_sum.defjvp
def _(term: Callable[..., Scalar], primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    (nodes, frame, *params), changes = primals, tangents[2:]

    def with_slopes(node: Any) -> tuple[Scalar, tuple]:
        return jax.value_and_grad(lambda params: term(node, frame, *params))(tuple(params))

    value, slopes = _accumulate(with_slopes, nodes, params[0], len(params))
    return value, functools.reduce(jnp.add, map(jnp.multiply, slopes, changes))


def _accumulate(
    term: Callable[[Any], tuple[Scalar, tuple]], nodes: Any, like: Scalar, count: int
) -> tuple[Scalar, list[Scalar]]:
    """The log of the sum, and the weighted means of the `count` figures that come with a term."""

    def add_node(state: tuple, node: Any) -> tuple[tuple, None]:
        (top, sums), (value, figures) = state, term(node)
        value = materialize(value)
        higher = value > top
        ratio = jnp.exp(jnp.where(higher, top - value, value - top))
        old, new = jnp.where(higher, ratio, 1), jnp.where(higher, 1, ratio)
        sums = [old * total + new * each for total, each in zip(sums, (1, *figures), strict=True)]
        return (jnp.where(higher, value, top), sums), None

    start = jnp.full_like(like, jnp.finfo(like.dtype).min), [jnp.zeros_like(like)] * (1 + count)
    top, (total, *sums) = lax.scan(add_node, start, nodes)[0]
    return top + log(total), [each / total for each in sums]
