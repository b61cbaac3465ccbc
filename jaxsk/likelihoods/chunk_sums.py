"""The loop over chunks of rows, which sums values and derivatives in one pass.

Position l of every chunk adds to lane l. So the loop holds no reduction, memory does not grow
with the rows, and the spread of the lanes' sums estimates the outer product of the pair scores.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsk._backend.one_kernel import as_one_kernel
from jaxsk._backend.tuning import tuning
from jaxsk._core.layout import Layout, Params
from jaxsk.data import Data
from jaxsk.likelihoods.pair_terms import Rows, at_rows, gather_rows, row_terms, runs_of
from jaxsk.pairs import Pairs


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
        return jax.tree.map(jnp.add, sums, jax.checkpoint(terms)(jnp.asarray(k, jnp.int32)))

    def loop() -> Any:
        shapes = terms.eval_shape(jnp.zeros((), jnp.int32))
        zeros = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)
        return lax.fori_loop(0, n_chunks, add_chunk, zeros)

    values, scores = as_one_kernel(loop) if platform == "cpu" else loop()
    return values, {
        name: jnp.asarray(columns).reshape(*params[name].shape, -1)
        for name, columns in scores.items()
    }


def pair_sums(
    conditional: bool, layout: Layout, platform: str, params: Params, data: Data, pairs: Pairs
) -> tuple[Float[Array, ""], Params]:
    """The sum over the pairs and its gradient, as a pure function."""
    runs, length = runs_of(platform, len(pairs), data.n_replicates)
    lanes = min(tuning(platform).lanes, length)
    per_run = -(-length // lanes)
    model, stand_in = layout.model(params), lax.stop_gradient(jnp.nanmax(data.values))

    def chunk(k: Array) -> tuple[Rows, Bool[Array, " lanes"]]:
        # The last chunk moves back to stay inside the arrays, and skips what was counted.
        replicate, wanted = lax.div(k, jnp.int32(per_run)), k % per_run * lanes
        start = jnp.minimum(wanted, length - lanes)
        if length > len(pairs):
            replicate, some = at_rows(pairs, start + jnp.arange(lanes, dtype=jnp.int32))
        else:
            some = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, lanes), pairs)
        rows = gather_rows(model, data, some, replicate, weighted=True)
        seen = ~(jnp.isnan(rows.z1) | jnp.isnan(rows.z2))
        z1, z2 = (jnp.where(seen, z, stand_in) for z in (rows.z1, rows.z2))
        return rows._replace(z1=z1, z2=z2), seen & (start + jnp.arange(lanes) >= wanted)

    sums = lane_sums(layout, conditional, params, chunk, runs * per_run, platform)
    return jax.tree.map(lambda lanes: lanes.sum(-1), sums)
