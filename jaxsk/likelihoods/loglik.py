"""The pairwise log likelihood as a pure function."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from jaxsk._backend.tuning import tuning
from jaxsk._core.errors import unknown_name
from jaxsk._core.layout import Layout, Params
from jaxsk.data import Data
from jaxsk.data.binding import bind_to_data
from jaxsk.likelihoods.chunk_sums import lane_sums
from jaxsk.likelihoods.pair_terms import Rows, check_pairs, gather, with_lags
from jaxsk.models import Model
from jaxsk.pairs import Pairs


def loglik(
    model: Model, data: Data, pairs: Pairs, likelihood: str = "pairwise"
) -> Float[Array, ""]:
    """The weighted sum of pair log densities, over all replicates, in the caller's precision.

    It works under `jit`, `grad`, `vmap` and `hessian`, in the model and in the data's values.
    Pairs are summed in chunks, and the gradient in the same pass, so that memory stays flat.

    Args:
        model: The field.
        data: The observations. A pair with a missing value adds nothing.
        pairs: What a rule selected from these data.
        likelihood: `"conditional"` sums log f(z₁ | z₂) + log f(z₂ | z₁) in place of log f(z₁, z₂).
    """
    check_pairs(pairs, data)
    if likelihood not in ("pairwise", "conditional"):
        raise unknown_name("likelihood of pairs", likelihood, ["pairwise", "conditional"])
    model = bind_to_data(model, data)
    if not len(pairs):
        return jnp.zeros(())
    layout, pairs = Layout.of(model, fixed=model.params), with_lags(model, data, pairs)
    return _compiled(layout, likelihood == "conditional", *untraced((model.params, data, pairs)))


def untraced(tree: Any) -> Any:
    """Fresh views, since JAX remembers the precision in which it first traced a NumPy array."""
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def _sums(
    layout: Layout, conditional: bool, platform: str, params: Params, data: Data, pairs: Pairs
) -> tuple[Float[Array, ""], Params]:
    lanes = min(tuning(platform).lanes, len(pairs))
    per_replicate = -(-len(pairs) // lanes)
    model, stand_in = layout.model(params), lax.stop_gradient(jnp.nanmax(data.values))

    def chunk(k: Array) -> tuple[Rows, Bool[Array, " lanes"]]:
        # The last chunk moves back to stay inside the arrays, and skips what was counted.
        replicate, wanted = lax.div(k, jnp.int32(per_replicate)), k % per_replicate * lanes
        start = jnp.minimum(wanted, len(pairs) - lanes)
        some = jax.tree.map(lambda column: lax.dynamic_slice_in_dim(column, start, lanes), pairs)
        rows = gather(model, data, some, replicate, weighted=True)
        seen = ~(jnp.isnan(rows.z1) | jnp.isnan(rows.z2))
        z1, z2 = (jnp.where(seen, z, stand_in) for z in (rows.z1, rows.z2))
        return rows._replace(z1=z1, z2=z2), seen & (start + jnp.arange(lanes) >= wanted)

    n_chunks = data.n_replicates * per_replicate
    sums = lane_sums(layout, conditional, params, chunk, n_chunks, platform)
    return jax.tree.map(lambda lanes: lanes.sum(-1), sums)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _total(layout: Layout, conditional: bool, *inputs: Any) -> Array:
    return _sums(layout, conditional, jax.default_backend(), *inputs)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _total_and_gradient(layout: Layout, conditional: bool, *inputs: Any) -> tuple[Array, Params]:
    """With a rule of its own, since JAX would drop the rules inside a loop that it linearises."""
    return _sums(layout, conditional, jax.default_backend(), *inputs)


def _total_jvp(layout: Layout, conditional: bool, inputs: Any, tangents: Any) -> tuple[Any, Any]:
    """Derivatives in the parameters come from the value's own pass; the rest, from autodiff."""
    if _moved(tangents[1:]):
        (value, _), (change, _) = _autodiff(layout, conditional, inputs, tangents)
        return value, change
    moved = {name: dx for name, dx in tangents[0].items() if _moved(dx)}
    with_free = dataclasses.replace(layout, free=tuple(moved))
    value, gradient = _total_and_gradient(with_free, conditional, *inputs)
    changes = (jnp.sum(gradient[name] * dx) for name, dx in moved.items())
    return value, sum(changes, jnp.zeros_like(value))


def _autodiff(layout: Layout, conditional: bool, inputs: Any, tangents: Any) -> tuple[Any, Any]:
    """The JVP of the sums. Its transpose may scatter, so the loop is not made one kernel."""
    (leaves, structure), moved = jax.tree.flatten(inputs), _moved(tangents)

    def sums(changed: dict[int, Array]) -> tuple[Array, Params]:
        merged = [changed.get(k, leaf) for k, leaf in enumerate(leaves)]
        return _sums(layout, conditional, "any", *jax.tree.unflatten(structure, merged))

    return jax.jvp(sums, ({k: leaves[k] for k in moved},), (moved,))


def _moved(tangents: Any) -> dict[int, Array]:
    """The leaves that are not known to be zero, by position."""
    leaves = enumerate(jax.tree.leaves(tangents))
    return {k: dx for k, dx in leaves if not isinstance(dx, SymbolicZero)}


_total.defjvp(_total_jvp, symbolic_zeros=True)
_total_and_gradient.defjvp(_autodiff, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(layout: Layout, conditional: bool, params: Params, data: Data, pairs: Pairs) -> Array:
    return _total(layout, conditional, params, data, pairs)
