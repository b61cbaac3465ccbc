"""The sum of some terms and its gradient, as pure functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsk._backend.one_kernel import map_first
from jaxsk._core.layout import Layout, Params, as_scalars, stack_scalars
from jaxsk._core.modules import surfaces_of, with_values
from jaxsk.data import Data, Sites
from jaxsk.likelihoods.pair_terms import at_rows, pair_lags, runs_of
from jaxsk.likelihoods.varying.table import Column, Observations, standard_field, table_of
from jaxsk.likelihoods.varying.terms import (
    NeighborTerms,
    PairTerms,
    Setting,
    Slopes,
    TermKind,
    TermRows,
)
from jaxsk.likelihoods.vecchia.terms import VecchiaTerms
from jaxsk.models import Model
from jaxsk.models.latent_intervals import general_kind
from jaxsk.models.site_parameters import followers
from jaxsk.pairs import Pairs
from jaxsk.surfaces.evaluation import with_extents

SITE_TERMS = "site terms"


class Reduced(NamedTuple):
    """All that the terms depend on and that moves with the parameters; or slopes in that."""

    columns: dict[str, Column]
    field: Params


def moving_names(layout: Layout, model: Model, field: Any) -> list[str]:
    """The parameters of the standard field that a free one of the model moves."""
    free = {*layout.free} - {"loc", "scale", *surfaces_of(model)}
    free |= {*followers(model)} if "scale" in layout.free else set()
    return [name for name in field.params if name in free]


def reduce(
    kind: TermKind, layout: Layout, model: Model, observations: Observations, blur: Any = None
) -> tuple[Reduced, Setting]:
    """The columns of these observations and the standard field, under a model with this layout."""
    field = standard_field(model, kind.space, observations)
    table = kind.prepared(table_of(model, kind.space, observations, kind.needs_density), field)
    moving = {name: jnp.asarray(field.params[name]) for name in moving_names(layout, model, field)}
    columns = table.ends | table.local | {SITE_TERMS: kind.site_terms(table)}

    def field_at(scalars: dict[str, tuple]) -> Any:
        return with_values(field, stack_scalars(scalars, moving))

    setting = Setting(field_at, as_scalars(moving, moving), table, observations, blur)
    return Reduced(columns, moving), setting


class Sums:
    """Adds up blocks of terms over one set of observations, inside compiled code.

    Attributes:
        reduced: The columns of the observations, and the standard field.
    """

    def __init__(
        self,
        kind: TermKind,
        layout: Layout,
        platform: str,
        params: Params,
        observations: Observations,
        sites: Sites | None = None,
        blur: Any = None,
    ) -> None:
        """`sites` are those of the whole data, where the surfaces may still lack their extent."""
        self._kind, self._platform = kind, platform

        def model_at(params: Params) -> Model:
            model = layout.model(params)
            return model if sites is None else with_extents(model, sites)

        def of_free(free: Params) -> Reduced:
            return reduce(kind, layout, model_at(params | free), observations)[0]

        free = {name: params[name] for name in layout.free}
        self.reduced, self._pull_back = jax.vjp(of_free, free)
        # Only its form is used, and the compiler drops the rest.
        setting = reduce(kind, layout, model_at(params), observations, blur)[1]
        ends, local = (
            {name: self.reduced.columns[name] for name in names}
            for names in (setting.table.ends, setting.table.local)
        )
        self._setting = setting._replace(table=setting.table._replace(ends=ends, local=local))

    def zeros(self) -> tuple[Array, Reduced]:
        """The sum of no terms, and its slopes."""
        dtype = self.reduced.columns[SITE_TERMS].dtype
        return jnp.zeros((), dtype), jax.tree.map(jnp.zeros_like, self.reduced)

    def slopes(self, rows: TermRows, n_chunks: Any) -> Slopes:
        """Those of the first chunks of a block, times their weights."""

        def chunk(rows: TermRows) -> Slopes:
            found = self._kind.slopes(self._platform, self._setting, rows)
            return jax.tree.map(lambda x: jnp.where(rows.weight != 0, rows.weight * x, 0.0), found)

        return map_first(chunk, rows, n_chunks, self._platform, are_wide=True)

    def add(
        self,
        sums: tuple[Array, Reduced],
        rows: TermRows,
        found: Slopes,
        counts: Column | None = None,
    ) -> tuple[Array, Reduced]:
        """The sums with the `slopes` of a block.

        `counts` is the weight of each observation's own term in it, if the caller has kept that.
        """
        (value, by), members = sums, rows.members
        if counts is None:
            columns = {SITE_TERMS: _scatter(by.columns[SITE_TERMS], *owners(self._kind, rows))}
        else:
            columns = {SITE_TERMS: by.columns[SITE_TERMS] + counts}
        for name, slope in found.by_column.items():
            columns[name] = _scatter(by.columns[name], members, slope)
        scores = stack_scalars(jax.tree.map(jnp.sum, found.by_field), by.field)
        return value + found.value.sum(), Reduced(columns, jax.tree.map(jnp.add, by.field, scores))

    def finish(self, sums: tuple[Array, Reduced]) -> tuple[Float[Array, ""], Params]:
        """The log likelihood, and its gradient in the free parameters."""
        value, by = sums
        counts, own = by.columns[SITE_TERMS], self.reduced.columns[SITE_TERMS]
        return value + jnp.where(counts != 0, counts * own, 0.0).sum(), self._pull_back(by)[0]


def owners(kind: TermKind, rows: TermRows) -> tuple[Any, Any]:
    """The members that add their own terms, and with what weight."""
    members = rows.members[:, -1:] if kind.is_directed else rows.members
    return members, rows.weight[:, None].repeat(members.shape[1], axis=1)


def _scatter(column: Array, members: Array, slopes: Array) -> Array:
    at = column.at[members.ravel()]
    return at.add(slopes.ravel(), mode="promise_in_bounds", wrap_negative_indices=False)


def pair_terms(model: Model, data: Data, conditional: bool) -> PairTerms:
    rule = model.location_rule
    kind = general_kind(rule.margin, rule.dependence, data.censored is not None)
    return PairTerms(data.sites.space, kind, conditional)


def neighbor_terms(data: Data, terms: VecchiaTerms) -> NeighborTerms:
    has_intervals = terms.has_intervals and data.sites.error is None
    return NeighborTerms(data.sites.space, has_intervals, terms.n_neighbors + 1)


def vecchia_observations(model: Model, data: Data, terms: VecchiaTerms) -> Observations:
    """One for each slot of the terms' table. Duplicates that were merged count as their mean."""
    found, width = Observations.of(model, data, terms.own_entries()), terms.replicates.shape[1]
    z = found.z
    if terms.n_merged:
        z = z + (terms.replicates >= 0).ravel() * (terms.table(data.cube).ravel() - z)
    points, rounding = (each.repeat(width, axis=0) for each in (terms.points, terms.rounding))
    return found._replace(z=z, points=points, rounding=rounding)


def vecchia_rows(terms: VecchiaTerms, rows: Any) -> TermRows:
    """Those with these numbers, where the terms run fastest and then the replicates of each."""
    count, width = terms.replicates.shape
    term, slot = rows % count, rows // count
    members = terms.members(term).T * width + slot
    return TermRows(members, None, 1.0 * (terms.replicates[term, slot] >= 0))


def varying_pair_sums(
    conditional: bool, layout: Layout, platform: str, params: Params, data: Data, pairs: Pairs
) -> tuple[Float[Array, ""], Params]:
    """The sum over the pairs, and its gradient in the layout's free parameters."""
    model, n = with_extents(layout.model(params), data.sites), len(data.sites)
    seen, observations = ~jnp.isnan(data.cube).ravel(), Observations.of(model, data, None)
    runs, length = runs_of(platform, len(pairs), data.n_replicates)

    def rows_of(replicate: Array, start: Array, size: int) -> TermRows:
        if length > len(pairs):
            replicate, some = at_rows(pairs, start + jnp.arange(size, dtype=jnp.int32))
        else:
            some = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), pairs)
        members = jnp.stack([some.i, some.j]) + n * replicate
        weight = jnp.where(seen[members[0]] & seen[members[1]], some.weight, 0.0)
        return TermRows(members, pair_lags(model, data, some), weight)

    kind = pair_terms(model, data, conditional)
    sums = Sums(kind, layout, platform, params, observations.with_stand_ins(seen), data.sites)
    return _over_blocks(sums, kind, platform, rows_of, runs, length)


def varying_vecchia_sums(
    layout: Layout, platform: str, params: Params, data: Data, terms: VecchiaTerms
) -> tuple[Float[Array, ""], Params]:
    """The sum of Vecchia's terms, and its gradient in the layout's free parameters."""
    count, width = terms.replicates.shape
    kind = neighbor_terms(data, terms)
    observations = vecchia_observations(layout.model(params), data, terms)

    def rows_of(slot: Array, start: Array, size: int) -> TermRows:
        return vecchia_rows(terms, slot * count + start + jnp.arange(size, dtype=jnp.int32))

    sums = Sums(kind, layout, platform, params, observations, data.sites)
    return _over_blocks(sums, kind, platform, rows_of, width, count)


def _over_blocks(
    sums: Sums,
    kind: TermKind,
    platform: str,
    rows_of: Callable[[Array, Array, int], TermRows],
    replicates: int,
    count: int,
) -> tuple[Float[Array, ""], Params]:
    """`rows_of(replicate, start, size)` gives a run of the `count` terms of each replicate."""
    lanes = min(kind.lanes(platform), count)
    n_blocks = -(-count // (lanes * (kind.chunks_in_block if platform == "cpu" else 1)))
    n_chunks = min(-(-count // (n_blocks * lanes)), count // lanes)
    size = n_chunks * lanes
    n_blocks = -(-count // size)

    @jax.checkpoint
    def add_block(total: tuple[Array, Reduced], k: Array) -> tuple[tuple[Array, Reduced], None]:
        # The last block moves back to stay inside the arrays, and skips what was counted.
        wanted = k % n_blocks * size
        start = jnp.minimum(wanted, count - size)
        rows = rows_of(k // n_blocks, start, size)
        weight = jnp.where(start + jnp.arange(size) >= wanted, rows.weight, 0.0)
        rows = in_chunks(rows._replace(weight=weight.astype(total[0].dtype)), lanes)
        return sums.add(total, rows, sums.slopes(rows, n_chunks)), None

    blocks = jnp.arange(replicates * n_blocks, dtype=jnp.int32)
    return sums.finish(lax.scan(add_block, sums.zeros(), blocks)[0])


def in_chunks(rows: TermRows, lanes: int) -> TermRows:
    """From (…, rows) to (chunks, …, lanes)."""

    def arranged(column: Any) -> Any:
        chunks = column.reshape(*column.shape[:-1], -1, lanes)
        return chunks.swapaxes(0, 1) if column.ndim == 2 else chunks

    return jax.tree.map(arranged, rows)
