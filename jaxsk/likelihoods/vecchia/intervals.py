"""The Vecchia likelihood of counts, zeros and limits, as a pure function.

A term is the chance of an observation given its earlier neighbours: that of all the members, over
that of the neighbours alone. Expectation propagation gives both, with their derivatives.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsk._backend.one_kernel import as_one_kernel
from jaxsk._core.layout import Layout, Params, stack_scalars
from jaxsk.conditioning.jitter import constant_jitter
from jaxsk.conditioning.sets import Members, packed_entries, sum_rows
from jaxsk.conditioning.solver import unpack
from jaxsk.data import Data
from jaxsk.geometry.space import Space
from jaxsk.latent.propagation import Column, StandIns, first_stand_ins, propagate
from jaxsk.likelihoods.latent.pairwise import latent_table
from jaxsk.likelihoods.latent.table import dependence_part
from jaxsk.likelihoods.vecchia.conditionals import absent_members, correlations_and_slopes
from jaxsk.likelihoods.vecchia.pure import located, term_chunks
from jaxsk.likelihoods.vecchia.terms import VecchiaTerms
from jaxsk.special.elementary import materialize
from jaxsk.special.normal import LOG_2PI


class IntervalTerms(NamedTuple):
    """The latent log chances of a chunk of terms, and their derivatives."""

    value: Float[Array, " lanes"]
    by_low: Float[Array, "members lanes"]
    by_high: Float[Array, "members lanes"]
    scores: dict[str, tuple[Float[Array, " lanes"], ...]]


def interval_terms(
    layout: Layout,
    space: Space,
    platform: str,
    params: Params,
    members: Members,
    is_absent: Bool[Array, "members lanes"],
    ends: tuple[Column, Column],
) -> IntervalTerms:
    """The terms of members with these low and high `ends`, in a standard Gaussian field."""
    packed, slopes = correlations_and_slopes(layout, space, params, members)
    value, by_low, by_high, by_entry = interval_term(platform, packed, is_absent, ends)
    scores = jax.tree.map(lambda slope: sum_rows(by_entry * slope), slopes)
    return IntervalTerms(value, by_low, by_high, scores)


def interval_term(
    platform: str,
    packed: Float[Array, "packed lanes"],
    is_absent: Bool[Array, "members lanes"],
    ends: tuple[Column, Column],
) -> tuple[Array, Column, Column, Float[Array, "packed lanes"]]:
    """The terms, and their derivatives in the low ends, the high ends and the correlations."""
    count, (column, row) = len(is_absent), packed_entries(len(is_absent))
    diagonal = jnp.full_like(ends[0], 1 + constant_jitter(packed.dtype))
    covariance = materialize(unpack(packed, diagonal))
    is_own = jnp.arange(count)[:, None] == count - 1

    def add_chance(k: Array, state: tuple) -> tuple:
        """Takes away that of the neighbours if k is 0, and else adds that of all."""
        stand_ins, sums = state
        is_idle = is_absent | (is_own & (k == 0))
        is_cut = (is_idle | is_idle[:, None]) & ~np.eye(count, dtype=bool)[..., None]
        low, high = (jnp.where(is_idle, 0.0, end) for end in ends)
        is_known = (k == 1) & ~is_own
        start = jax.tree.map(
            functools.partial(jnp.where, is_known), stand_ins, first_stand_ins(low, high)
        )
        found = propagate(jnp.where(is_cut, 0.0, covariance), low, high, start, platform == "any")
        # An idle member is an independent point at 0, whose density is known.
        value = found.log_chance + jnp.where(k == 0, LOG_2PI / 2, 0.0)
        by_entry = found.weighted[column] * found.weighted[row] - found.inverse[column, row]
        parts = value, found.by_low, found.by_high, by_entry
        sign = jnp.where(k == 0, -1.0, 1.0)
        return found.stand_ins, tuple(a + sign * b for a, b in zip(sums, parts, strict=True))

    zeros = jnp.zeros_like(diagonal)
    start = StandIns(zeros, zeros), (zeros[0], zeros, zeros, jnp.zeros_like(packed))
    return lax.fori_loop(0, 2, add_chance, start)[1]


def interval_sums(
    layout: Layout, platform: str, params: Params, data: Data, terms: VecchiaTerms
) -> tuple[Float[Array, ""], Params]:
    """The sum of the terms, and its gradient in the layout's free parameters."""
    field, field_params = dependence_part(layout.model(params), layout.free)
    field_params = jax.tree.map(jnp.asarray, field_params)
    table, pull_back = latent_table(layout, params, data)
    entries = terms.own_entries()
    low, high, log_jacobian = table.reshape(3, -1)[:, entries]

    def add_chunk(by_ends: Array, rows: Array) -> tuple[Array, Any]:
        is_term, index = rows < len(low), terms.members(jnp.minimum(rows, len(low) - 1)).T
        points, space = located(terms, index, data.sites.space)
        inputs = Members(points, None), absent_members(index), (low[index], high[index])
        solve = functools.partial(interval_terms, field, space, platform, field_params, *inputs)
        found = as_one_kernel(solve) if platform == "cpu" else solve()
        found = jax.tree.map(lambda part: jnp.where(is_term, part, 0.0), found)
        by_ends = by_ends.at[:, index].add(jnp.stack([found.by_low, found.by_high]))
        return by_ends, jax.tree.map(jnp.sum, (found.value, found.scores))

    chunks = term_chunks("cpu" if platform == "any" else platform, terms)
    by_ends, (values, scores) = lax.scan(
        add_chunk, jnp.zeros_like(low, shape=(2, len(low))), chunks
    )
    by_table = jnp.concatenate([by_ends, jnp.ones_like(by_ends[:1])])
    (gradient,) = pull_back(
        jnp.zeros_like(table).reshape(3, -1).at[:, entries].set(by_table).reshape(table.shape)
    )
    for name, by_chunk in stack_scalars(scores, params).items():
        gradient[name] += by_chunk.sum(axis=-1)
    return values.sum() + log_jacobian.sum(), gradient
