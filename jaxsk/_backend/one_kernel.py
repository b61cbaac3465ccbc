"""Compiles a loop for the CPU as one function."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

T = TypeVar("T")

# Operations that XLA's CPU backend can emit inside another kernel.
_INLINE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil checkpoint clamp closed_call concatenate cond convert_element_type
    copy cos cosh custom_jvp_call digamma div dynamic_slice dynamic_update_slice eq erf erf_inv
    erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le lgamma log log1p
    logistic lt lt_to max min mul ne neg not or pad pow rem remat2 reshape rev round rsqrt scan
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt
    square squeeze stack stop_gradient sub tan tanh transpose unstack while xor""".split()  # noqa: SIM905
)


def as_one_kernel(loop: Callable[[], T]) -> T:
    """Has XLA compile the whole loop as one function, where its operations allow that.

    Otherwise the runtime hands each fused operation of each chunk to its thread pool, which takes
    about three times as long, to compile and to run. The attributes change no result.
    """
    closed, shapes = jax.make_jaxpr(loop, return_shape=True)()

    def run(*inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, inputs)

    @jax.jit
    def kernel(*inputs: Array) -> list[Array]:
        # XLA aborts the process if such a kernel has an input that nothing reads, as when a family
        # ignores a parameter. So all feed a term that is always 0, which it cannot know.
        probe = sum(each.ravel()[0].astype(float) for each in inputs)
        zero = jnp.where((probe > 1) & (probe < 0), probe, 0.0)
        return [output + zero.astype(output.dtype) for output in run(*inputs)]

    if _INLINE.issuperset(_operations(closed.jaxpr)) and all(map(jnp.size, closed.consts)):
        attributes = {"xla_cpu_small_call": "true", "inlineable": "false"}
        # An input that is known to be constant would be copied inside, and so be left unread.
        inputs = [lax.optimization_barrier(each) for each in closed.consts]
        outputs = set_xla_metadata(kernel(*inputs), **attributes)
    else:
        outputs = run(*closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def map_first(function: Callable[[Any], T], chunks: Any, count: Any, platform: str) -> T:
    """Maps over the first `count` chunks, so that one compilation serves small and large jobs.

    A CPU does so in one kernel, and leaves 0 for the other chunks. Any other device takes them all.
    """
    if platform != "cpu":
        return jax.vmap(function)(chunks)
    size, function = len(jax.tree.leaves(chunks)[0]), jax.jit(function)

    def one(k: Any) -> T:
        return function(jax.tree.map(lambda part: part[k], chunks))

    def store(k: Array, results: T) -> T:
        put = functools.partial(lax.dynamic_update_index_in_dim, index=k, axis=0)
        return jax.tree.map(put, results, one(k))

    def blank() -> T:
        return jax.tree.map(lambda a: jnp.zeros((size, *a.shape)), jax.eval_shape(one, 0))

    return as_one_kernel(lambda: lax.fori_loop(0, count, store, blank()))


def _operations(jaxpr: Any) -> Iterator[str]:
    yield from (equation.primitive.name for equation in jaxpr.eqns)
    for inner in jax.extend.core.subjaxprs(jaxpr):
        yield from _operations(inner)
