"""The density of a standard Gaussian value given its neighbours, with its gradient.

Let the value have the kriging weights λ and the conditional sd s, and let u = (−λ, 1)/s. Values y
then have the innovation e = uᵀy, and the term is −log s − e²/2. Its derivative in the correlation
of members i and j is uᵢvⱼ + uⱼvᵢ, where v = u·(e² − 1)/2 + (K⁻¹y·e, 0) for the neighbours' matrix
K. So one factorisation serves every parameter, and every replicate.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsk._core.layout import Layout, Params, as_scalars, stack_scalars
from jaxsk._core.parameters import is_traced
from jaxsk.conditioning.batched_cholesky import solver_for
from jaxsk.conditioning.jitter import ABSENT, constant_jitter
from jaxsk.conditioning.kernels import FieldKernel
from jaxsk.conditioning.sets import Members, at_both_ends, sum_rows
from jaxsk.geometry import Space
from jaxsk.likelihoods.latent.table import dependence_part
from jaxsk.models import Model
from jaxsk.special.elementary import materialize
from jaxsk.special.normal import LOG_2PI


class TermInputs(NamedTuple):
    """What the terms of a chunk need.

    Attributes:
        members: Each term's neighbours, and last itself.
        is_absent: Marks the stand-ins, in a term that has too few neighbours.
        values: The members' Gaussian values in each replicate that shares the term, and else 0.
        replicates: How many share it.
    """

    members: Members
    is_absent: Bool[Any, "*chunks members lanes"]
    values: Float[Any, "*chunks width members lanes"]
    replicates: Float[Any, "*chunks lanes"]


def innovations_and_scores(
    layout: Layout, space: Space, platform: str, params: Params, inputs: TermInputs
) -> tuple[Float[Array, "members lanes"], dict[str, tuple[Float[Array, " lanes"], ...]]]:
    """u, and the terms' derivatives in every entry of each free parameter of a Gaussian model.

    Both are NaN where a matrix is not definite.
    """
    packed, slopes = correlations_and_slopes(layout, space, params, inputs.members)
    u, by_correlation = gaussian_term(platform, packed, inputs, with_slopes=bool(slopes))
    return u, jax.tree.map(lambda slope: sum_rows(by_correlation * slope), slopes)


def gaussian_term(
    platform: str, packed: Float[Array, "packed lanes"], inputs: TermInputs, with_slopes: bool
) -> tuple[Float[Array, "members lanes"], Any]:
    """u and, if they are wanted, the terms' derivatives in each packed correlation."""
    diagonal = jnp.where(inputs.is_absent, ABSENT, 1 + constant_jitter(packed.dtype))
    solver = solver_for(platform)(packed, diagonal.astype(packed.dtype), len(diagonal) - 1)
    last = jnp.ones_like(packed[:1])
    u = jnp.concatenate([-solver.weights[0], last]) * lax.rsqrt(solver.covariance[0, 0])
    if not with_slopes:
        return u, None

    def add(total: Array, y: Array) -> tuple[Array, None]:
        return total + y * sum_rows(u * y), None

    y_times_e = lax.scan(add, jnp.zeros_like(u), inputs.values)[0]
    excess = (sum_rows(u * y_times_e) - inputs.replicates) / 2
    v = u * excess + jnp.concatenate([solver.solve(y_times_e[:-1]), 0 * last])
    (u_column, u_row), (v_column, v_row) = at_both_ends(u), at_both_ends(v)
    return u, materialize(u_row * v_column + u_column * v_row)


def correlations_and_slopes(
    layout: Layout, space: Space, params: Params, members: Members
) -> tuple[Float[Array, "packed lanes"], dict[str, tuple[Float[Array, "packed lanes"], ...]]]:
    """The packed matrices, and their derivatives in every entry of each free parameter."""

    def correlation(scalars: dict[str, tuple], h: Any, i: Any, j: Any) -> Array:
        return FieldKernel(layout.model(params | stack_scalars(scalars, params)))(h, i, j)

    h, i, j = members.separations(layout.model(params).latent, space)
    axes = (None, 0, None, None) if members.variable is None else (None, 0, 0, 0)
    each_entry = jax.vmap(jax.vmap(jax.value_and_grad(correlation), axes), axes)
    return each_entry(as_scalars(params, layout.free), h, i, j)


def log_conditionals(u_last: Any, e: Any) -> Any:
    """The terms of these innovations, in NumPy unless they are traced."""
    xp: Any = jnp if is_traced((u_last, e)) else np
    return xp.log(u_last) - (e * e + LOG_2PI) / 2


def absent_members(index: Int[Any, "*chunks members lanes"]) -> Bool[Any, "*chunks members lanes"]:
    """Which of `VecchiaTerms.members` only stand in for a neighbour."""
    is_neighbor = np.arange(index.shape[-2])[:, None] < index.shape[-2] - 1
    return (index == index[..., -1:, :]) & is_neighbor


def gaussian_part(model: Model, free: Collection[str]) -> tuple[Layout, Params]:
    """The model that has the Gaussian values' correlation, with those of `free` that move it."""
    if model.transforms_gaussian:
        return dependence_part(model, free)
    gaussian = model.location_rule.without_covariates()
    return Layout.with_free(gaussian, {*free} - {"loc"}), gaussian.params
