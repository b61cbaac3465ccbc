"""Compiles a loop for the CPU as one function."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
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
    select_n shift_left shift_right_arithmetic shift_right_logical shifted_log sign sin sinh slice
    split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack while
    xor""".split()  # noqa: SIM905
)


_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}
_is_dropped = contextvars.ContextVar("is_dropped", default=False)


def as_one_kernel(loop: Callable[[], T]) -> T:
    """Has XLA compile the whole loop as one function, where its operations allow that.

    Otherwise the runtime hands each fused operation of each chunk to its thread pool, which takes
    about three times as long, to compile and to run. The attributes change no result. They are
    left out if the environment has `JAXSK_ONE_KERNEL=0`, and under `jax.disable_jit`.
    """
    is_off = os.environ.get("JAXSK_ONE_KERNEL", "1").lower() in ("0", "false", "off", "no")
    if is_off or _is_dropped.get() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return loop()
    closed, shapes = jax.make_jaxpr(loop, return_shape=True)()

    def run(*inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, inputs)

    @jax.jit
    def kernel(*inputs: Array) -> list[Array]:
        # XLA aborts the process if such a kernel has an input that nothing reads, as when a family
        # ignores a parameter. So all feed a term that is always 0, which it cannot know.
        probe = sum(each.ravel()[0].astype(float) for each in inputs)
        zero = jnp.where((probe > 1) & (probe < 0), probe, 0.0)
        return [_add_to_first(output, zero) for output in run(*inputs)]

    # XLA fails on the wide operations that `vmap` would make of the kernel's, and they would leave
    # the cache. So a batch takes turns.
    @sequential_vmap
    def marked(*inputs: Array) -> list[Array]:
        # An input that is known to be constant would be copied inside, and so be left unread.
        hidden = [lax.optimization_barrier(each) for each in inputs]
        return set_xla_metadata(kernel(*hidden), **_ATTRIBUTES)

    can_inline = _INLINE.issuperset(_operations(closed.jaxpr)) and all(map(jnp.size, closed.consts))
    outputs = marked(*closed.consts) if can_inline else run(*closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


@contextlib.contextmanager
def without_one_kernel() -> Iterator[None]:
    """A context in which `as_one_kernel` traces a loop as it is."""
    token = _is_dropped.set(True)
    try:
        yield
    finally:
        _is_dropped.reset(token)


def map_first(
    function: Callable[[Any], T], chunks: Any, count: Any, platform: str, are_wide: bool = False
) -> T:
    """Maps over the first `count` chunks, so that one compilation serves small and large jobs.

    A CPU does so in one kernel, and leaves 0 for the other chunks. Any other device takes them all
    at once, unless they `are_wide` enough to fill it one by one.
    """
    if platform != "cpu" and not are_wide:
        return jax.vmap(function)(chunks)
    size, function = len(jax.tree.leaves(chunks)[0]), jax.jit(function)

    def one(k: Any) -> T:
        return function(jax.tree.map(lambda part: part[k], chunks))

    def store(k: Array, results: T) -> T:
        put = functools.partial(lax.dynamic_update_index_in_dim, index=k, axis=0)
        return jax.tree.map(put, results, one(k))

    def blank() -> T:
        return jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), jax.eval_shape(one, 0))

    def loop() -> T:
        return lax.fori_loop(0, count, store, blank())

    return as_one_kernel(loop) if platform == "cpu" else loop()


def _add_to_first(array: Array, term: Array) -> Array:
    """XLA would split an addition to a whole array between threads, and then fail to compile."""
    first = lax.slice(array, (0,) * array.ndim, (1,) * array.ndim)
    return lax.dynamic_update_slice(array, first + term.astype(array.dtype), (0,) * array.ndim)


def _operations(jaxpr: Any) -> Iterator[str]:
    yield from (equation.primitive.name for equation in jaxpr.eqns)
    for inner in jax.extend.core.subjaxprs(jaxpr):
        yield from _operations(inner)
