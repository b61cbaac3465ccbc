"""The Vecchia likelihood and its gradient as a pure function, in the caller's precision."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsk._backend.one_kernel import as_one_kernel
from jaxsk._backend.tuning import sets_at_once
from jaxsk._core.layout import Layout, Params, stack_scalars
from jaxsk.conditioning.sets import LANES, Members, from_last
from jaxsk.data import Data
from jaxsk.geometry import Space
from jaxsk.likelihoods.vecchia.conditionals import (
    TermInputs,
    absent_members,
    gaussian_part,
    innovations_and_scores,
    log_conditionals,
)
from jaxsk.likelihoods.vecchia.terms import VecchiaTerms


def vecchia_sums(
    layout: Layout, platform: str, params: Params, data: Data, terms: VecchiaTerms
) -> tuple[Float[Array, ""], Params]:
    """The sum of the terms, and its gradient in the layout's free parameters."""
    model, counts = layout.model(params), terms.replicates >= 0
    gaussian, gaussian_params = gaussian_part(model, layout.free)
    gaussian_params = jax.tree.map(jnp.asarray, gaussian_params)

    def standardize(free: Params) -> tuple[Array, Array]:
        """The Gaussian values, and the sum of their log Jacobians."""
        rule = layout.model(params | free).location_rule
        tables = terms.table(data.cube), terms.table(rule.effect(data.sites))
        z, effect = (jnp.where(counts, table, table[:, :1]) for table in tables)
        g, log_slope = rule.to_gaussian(z, effect, terms.variable[:, None])
        return jnp.where(counts, g, 0.0), jnp.where(counts, log_slope, 0.0).sum()

    (y, log_jacobian), pull_back = jax.vjp(
        standardize, {name: params[name] for name in layout.free}
    )
    is_possible = log_jacobian != -jnp.inf  # no value lies outside the support
    y = jnp.where(is_possible, y, 0.0)

    @jax.checkpoint
    def add_chunk(by_y: Array, rows: Array) -> tuple[Array, Any]:
        """The chunk's value and scores. Its slopes in the Gaussian values add to `by_y`."""
        is_term, rows = rows < len(y), jnp.minimum(rows, len(y) - 1)
        index, used = terms.members(rows).T, counts[rows].T & is_term
        values = jnp.moveaxis(y[index], -1, 0) * is_term
        points, space = located(terms, index, data.sites.space)
        members = Members(points, terms.variable[index] if model.is_multivariate else None)
        inputs = TermInputs(members, absent_members(index), values, used.sum(axis=0, dtype=y.dtype))
        solve = functools.partial(
            innovations_and_scores, gaussian, space, platform, gaussian_params
        )
        u, scores = as_one_kernel(lambda: solve(inputs)) if platform == "cpu" else solve(inputs)
        e = jnp.sum(u * values, axis=1)
        value = jnp.where(used, log_conditionals(u[-1], e), 0.0).sum()
        by_y = by_y.at[index].add(-u[..., None] * e.T)
        return by_y, (value, jax.tree.map(jnp.sum, scores))

    by_y, (values, scores) = lax.scan(add_chunk, jnp.zeros_like(y), term_chunks(platform, terms))
    (gradient,) = pull_back((by_y, jnp.ones_like(log_jacobian)))
    for name, by_chunk in stack_scalars(scores, params).items():
        gradient[name] += by_chunk.sum(axis=-1)
    return values.sum() + log_jacobian, gradient


def term_chunks(platform: str, terms: VecchiaTerms) -> Int[Array, "chunks lanes"]:
    """The numbers of the terms in each chunk. The last may run past the end."""
    count = len(terms.neighbors)
    lanes = (
        LANES if platform == "cpu" else min(sets_at_once(platform, terms.n_neighbors + 1), count)
    )
    return jnp.arange(-(-count // lanes) * lanes, dtype=jnp.int32).reshape(-1, lanes)


def located(
    terms: Any, index: Int[Array, "members lanes"], space: Space
) -> tuple[Float[Array, "members axes lanes"], Space]:
    """The members' points. `terms` has their `points` and `rounding`, as `VecchiaTerms` has."""
    return from_last(terms.points[index].mT, terms.rounding[index].mT, space)
