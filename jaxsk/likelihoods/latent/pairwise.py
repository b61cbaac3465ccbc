"""The pairwise likelihood of latent points and intervals, as a pure function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsk._backend.tuning import tuning
from jaxsk._core.layout import Layout, Params
from jaxsk.data import Data
from jaxsk.latent.observations import Observed
from jaxsk.likelihoods.latent.table import dependence_part, latent_columns
from jaxsk.likelihoods.pair_terms import at_rows, pair_lags, runs_of
from jaxsk.models.latent_intervals import general_kind, latent_pair_logpdf
from jaxsk.pairs import Pairs

_ROWS = 2048  # in a chunk, on a CPU


def latent_pair_sums(
    conditional: bool, layout: Layout, platform: str, params: Params, data: Data, pairs: Pairs
) -> tuple[Float[Array, ""], Params]:
    """The sum over the pairs, and its gradient in the layout's free parameters."""
    model, seen = layout.model(params), ~jnp.isnan(data.cube[..., 0])
    rule = model.location_rule
    kind = general_kind(rule.margin, rule.dependence, data.censored is not None)
    field_layout, field_params = dependence_part(model, layout.free)
    table, pull_back = latent_table(layout, params, data, conditional)
    runs, length = runs_of(platform, len(pairs), data.n_replicates)
    lanes = min(_ROWS if platform == "cpu" else tuning(platform).lanes, length)
    per_run = -(-length // lanes)

    def term(free: Params, one: Array, two: Array, h: Any, weight: Array) -> Array:
        field = field_layout.model(field_params | free)
        latent = latent_pair_logpdf(kind, field, (one[0], one[1], two[0], two[1]), h)
        return jnp.where(weight != 0, weight * (latent + one[2] + two[2]), 0.0).sum()

    @jax.checkpoint
    def add_chunk(by_table: Array, k: Array) -> tuple[Array, Any]:
        run, rows = k // per_run, k % per_run * lanes + jnp.arange(lanes)
        within, some = at_rows(pairs, jnp.minimum(rows, length - 1))
        replicate = within if length > len(pairs) else run
        counts = (rows < length) & seen[replicate, some.i] & seen[replicate, some.j]
        weight = jnp.where(counts, some.weight * (1 + conditional), 0.0)
        free = {name: params[name] for name in field_layout.free}
        first, second = table[:, replicate, some.i], table[:, replicate, some.j]
        inputs = free, first, second, pair_lags(model, data, some), weight
        if not layout.free:
            return by_table, (term(*inputs), {})
        value, (scores, one, two) = jax.value_and_grad(term, (0, 1, 2))(*inputs)
        by_table = by_table.at[:, replicate, some.i].add(one).at[:, replicate, some.j].add(two)
        return by_table, (value, scores)

    chunks = jnp.arange(runs * per_run)
    by_table, (values, scores) = lax.scan(add_chunk, jnp.zeros_like(table), chunks)
    (gradient,) = pull_back(by_table)
    for name, by_chunk in scores.items():
        gradient[name] += by_chunk.sum(axis=0)
    return values.sum(), gradient


def latent_table(
    layout: Layout, params: Params, data: Data, conditional: bool = False
) -> tuple[Float[Array, "3 replicates sites"], Callable[[Array], tuple[Params]]]:
    """The `latent_columns` of every observation, and the way back from slopes in them.

    A missing value has those of the first observation, which are as finite as the likelihood is.
    """
    seen = ~jnp.isnan(data.cube[..., 0])

    def columns(free: Params) -> Array:
        model = layout.model(params | free)
        z, censored, effect, exposure = (
            jnp.where(seen, column, column.ravel()[seen.argmax()])
            for column in Observed.of(model, data)
        )
        flags = None if data.censored is None else censored
        rule = model.location_rule
        return jnp.stack(latent_columns(rule, effect, z, flags, exposure, conditional))

    return jax.vjp(columns, {name: params[name] for name in layout.free})
