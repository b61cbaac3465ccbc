"""The loop over chunks of rows, which sums values and derivatives in one pass.

Position l of every chunk adds to lane l. So the loop holds no reduction, memory does not grow
with the rows, and the spread of the lanes' sums estimates the outer product of the pair scores.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Bool, Float

from jaxsk.inference.layout import Layout, Params
from jaxsk.inference.rows import Rows, row_terms

T = TypeVar("T")


class Tuning(NamedTuple):
    """How the sum is cut up and compiled on one kind of device."""

    lanes: int
    chunks_in_block: int
    compiler_options: dict[str, Any]


def tuning(platform: str) -> Tuning:
    """A CPU wants chunks that stay in its first cache; an accelerator, enough rows to fill it."""
    if platform == "cpu":
        # At higher levels the skew-Gaussian kernels run up to three times slower.
        options = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}
        return Tuning(128, 512, options)
    return Tuning(2**16, 16, {})


def lane_sums(
    layout: Layout,
    conditional: bool,
    params: Params,
    chunk: Callable[[Any], tuple[Rows, Bool[Array, " lanes"]]],
    n_chunks: Any,
    platform: str,
) -> tuple[Float[Array, " lanes"], dict[str, Float[Array, "... lanes"]]]:
    """The sums of the rows' terms, and of their derivatives in each free parameter.

    `chunk(k)` gives the k-th rows, and marks those that count.
    """

    @jax.jit
    def terms(k: Array) -> Any:
        rows, counts = chunk(k)
        columns = row_terms(layout, conditional, params, rows)
        return jax.tree.map(lambda column: jnp.where(counts, column, 0.0), columns)

    def add_chunk(k: Array, sums: Any) -> Any:
        return jax.tree.map(jnp.add, sums, jax.checkpoint(terms)(k.astype(jnp.int32)))

    def loop() -> Any:
        shapes = terms.eval_shape(jnp.zeros((), jnp.int32))
        zeros = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)
        return lax.fori_loop(0, n_chunks, add_chunk, zeros)

    values, scores = _as_one_kernel(loop) if platform == "cpu" else loop()
    return values, {
        name: jnp.asarray(columns).reshape(*params[name].shape, -1)
        for name, columns in scores.items()
    }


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


def _as_one_kernel(loop: Callable[[], T]) -> T:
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


def _operations(jaxpr: Any) -> Iterator[str]:
    yield from (equation.primitive.name for equation in jaxpr.eqns)
    for inner in jax.extend.core.subjaxprs(jaxpr):
        yield from _operations(inner)
