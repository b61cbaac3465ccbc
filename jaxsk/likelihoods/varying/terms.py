"""A chunk of terms, with their derivatives in their members' columns and in the standard field."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsk._backend.tuning import sets_at_once, tuning
from jaxsk.conditioning.sets import LANES, Members, at_both_ends, packed_entries, sum_rows
from jaxsk.correlations.located import with_ends
from jaxsk.geometry import Space
from jaxsk.likelihoods.varying.table import Column, Observations, StandardValues
from jaxsk.likelihoods.vecchia.conditionals import (
    TermInputs,
    absent_members,
    gaussian_term,
    log_conditionals,
)
from jaxsk.likelihoods.vecchia.intervals import interval_term
from jaxsk.likelihoods.vecchia.pure import located
from jaxsk.models.latent_intervals import PairKind, latent_pair_logpdf
from jaxsk.special.elementary import materialize

Scalars: TypeAlias = dict[str, tuple[Array, ...]]


class TermRows(NamedTuple):
    """Terms along the last axis: the observations in each, any lag between them, and its weight."""

    members: Int[Any, "*chunks members rows"]
    h: Any
    weight: Float[Any, "*chunks rows"]


class Slopes(NamedTuple):
    """The terms in the standard field, and their derivatives."""

    value: Float[Array, "*chunks rows"]
    by_column: dict[str, Float[Array, "*chunks members rows"]]
    by_field: dict[str, tuple[Float[Array, "*chunks rows"], ...]]


class Setting(NamedTuple):
    """What all the terms of one evaluation share.

    Attributes:
        field_at, scalars: The standard field as a function of its free entries, and those.
        blur: That of a two-piece field's jumps, or `None` for the density as it is.
    """

    field_at: Callable[[Scalars], Any]
    scalars: Scalars
    table: StandardValues
    observations: Observations
    blur: Any


@dataclasses.dataclass(frozen=True)
class TermKind(abc.ABC):
    """A kind of term, on this space."""

    space: Space

    chunks_in_block: ClassVar[int]
    on_device: ClassVar[int]  # terms in a block, on an accelerator
    is_directed: ClassVar[bool]  # a term is that of its last member, given the others

    @abc.abstractmethod
    def lanes(self, platform: str) -> int:
        """How many terms a chunk has."""

    @abc.abstractmethod
    def slopes(self, platform: str, setting: Setting, rows: TermRows) -> Slopes:
        """Those of one chunk, before any weight."""

    @property
    def needs_density(self) -> bool:
        return False

    def prepared(self, table: StandardValues, field: Any) -> StandardValues:
        """The table in the form that `slopes` takes."""
        return table

    def site_terms(self, table: StandardValues) -> Column:
        """What each member adds to a term by itself; in a directed one, the last alone."""
        return table.log_jacobian


@dataclasses.dataclass(frozen=True)
class PairTerms(TermKind):
    """log f(z₁, z₂), or if `conditional` log f(z₁ | z₂) + log f(z₂ | z₁)."""

    pair_kind: PairKind
    conditional: bool

    chunks_in_block: ClassVar[int] = 512
    on_device: ClassVar[int] = 2**23
    is_directed: ClassVar[bool] = False

    def lanes(self, platform: str) -> int:
        return tuning(platform).lanes

    @property
    def needs_density(self) -> bool:
        return self.conditional

    def site_terms(self, table: StandardValues) -> Column:
        if not self.conditional:
            return table.log_jacobian
        return 2 * table.log_jacobian - table.log_density

    def slopes(self, platform: str, setting: Setting, rows: TermRows) -> Slopes:
        table = setting.table

        def term(scalars: Scalars, ends: dict[str, tuple[Array, Array]], h: Any) -> Array:
            field = setting.field_at(scalars)
            h = with_ends(h, {name: ends[name] for name in table.local})
            (low1, low2), (high1, high2) = ends["low"], ends.get("high", ends["low"])
            if setting.blur is not None:
                density = field.blurred_pair_logpdf(low1, low2, h, setting.blur)
            else:
                density = latent_pair_logpdf(self.pair_kind, field, (low1, high1, low2, high2), h)
            return (1 + self.conditional) * density

        ends = {
            name: (_take(column, rows.members[0]), _take(column, rows.members[1]))
            for name, column in (table.ends | table.local).items()
        }
        each_row = jax.vmap(jax.value_and_grad(term, (0, 1)), (None, 0, 0))
        value, (by_field, by_ends) = jax.tree.map(
            materialize, each_row(setting.scalars, ends, rows.h)
        )
        return Slopes(value, {name: jnp.stack(by) for name, by in by_ends.items()}, by_field)


@dataclasses.dataclass(frozen=True)
class NeighborTerms(TermKind):
    """Vecchia's: the log density or chance of the last member, given the others."""

    has_intervals: bool
    members: int

    chunks_in_block: ClassVar[int] = 128
    on_device: ClassVar[int] = 2**20
    is_directed: ClassVar[bool] = True

    def lanes(self, platform: str) -> int:
        return LANES if platform == "cpu" else sets_at_once(platform, self.members)

    def prepared(self, table: StandardValues, field: Any) -> StandardValues:
        """With a variance of 1, which a moment-matched field lacks."""
        if self.has_intervals:
            return table
        g = (table.ends["low"] - field.mean) * lax.rsqrt(jnp.asarray(field.variance))
        log_jacobian = table.log_jacobian - jnp.log(field.variance) / 2
        return table._replace(ends={"low": g}, log_jacobian=log_jacobian)

    def slopes(self, platform: str, setting: Setting, rows: TermRows) -> Slopes:
        table, index = setting.table, rows.members
        points, space = located(setting.observations, index, self.space)
        members, is_absent = Members(points, None), absent_members(index)
        h = members.separations(setting.field_at(setting.scalars).latent, space)[0]

        def correlation(scalars: Scalars, ends: dict[str, tuple[Array, Array]], h: Any) -> Array:
            return setting.field_at(scalars).correlation(with_ends(h, ends))

        ends = {name: at_both_ends(_take(column, index)) for name, column in table.local.items()}
        axes = None, 0, 0
        each_entry = jax.vmap(jax.vmap(jax.value_and_grad(correlation, (0, 1)), axes), axes)
        packed, (in_field, in_ends) = each_entry(setting.scalars, ends, h)
        low = _take(table.ends["low"], index)
        if self.has_intervals:
            high = _take(table.ends.get("high", table.ends["low"]), index)
            value, by_low, by_high, by_entry = interval_term(
                platform, packed, is_absent, (low, high)
            )
            is_wide = "high" in table.ends
            by_column = {"low": by_low, "high": by_high} if is_wide else {"low": by_low + by_high}
        else:
            inputs = TermInputs(members, is_absent, low[None], jnp.ones_like(low[0]))
            u, by_entry = gaussian_term(platform, packed, inputs, with_slopes=True)
            innovation = sum_rows(u * low)
            value, by_column = log_conditionals(u[-1], innovation), {"low": -u * innovation}
        for name, (first, second) in in_ends.items():
            by_column[name] = _by_member(by_entry * first, by_entry * second, len(index))
        return Slopes(value, by_column, jax.tree.map(lambda x: sum_rows(by_entry * x), in_field))


def _take(column: Column, index: Int[Array, "..."]) -> Array:
    return jnp.asarray(column).at[index.astype(jnp.uint32)].get(mode="promise_in_bounds")


def _by_member(
    at_column: Float[Array, "packed lanes"], at_row: Float[Array, "packed lanes"], members: int
) -> Float[Array, "members lanes"]:
    """For each member, the sum over the entries that have it at one end or the other."""
    column, row = packed_entries(members)
    position = np.full((members, members), 2 * len(column))
    position[row, column], position[column, row] = np.arange(2 * len(column)).reshape(2, -1)
    stacked = materialize(jnp.concatenate([at_column, at_row, jnp.zeros_like(at_row[:1])]))
    return sum_rows(_take(stacked, jnp.asarray(position)))
