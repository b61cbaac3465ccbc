"""Moves of the cells: one cell after another, on all days at once.

Even and odd days take their cells in different orders. So a cell and its neighbours in time never
move together, which the AR(1) needs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Bool, Float

from jaxsk._core.layout import Params
from jaxsk.bayes.partitioned import cell_prior
from jaxsk.bayes.partitioned.state import (
    Cells,
    CensoredData,
    Daily,
    Grid,
    State,
    SweepNoise,
    accepts,
    choose,
    loose_density,
    loose_field,
    membership,
    restore,
    standardize,
)
from jaxsk.special.elementary import materialize

_DEEP = 30.0  # standard deviations, beyond which a normal tail is about to underflow


class _Turn(NamedTuple):
    """The cell `k` of each day. One beyond the last cell means that the day sits this turn out."""

    k: Array

    def of(self, cells: Any, lag: int = 0) -> Any:
        """That cell's entries, `lag` days before."""

        def pick(rows: Array) -> Array:
            return jnp.where(self._mask(rows), jnp.roll(rows, lag, axis=-1), 0).sum(axis=0)

        return jax.tree.map(pick, cells)

    def put(self, cell: Cells, cells: Cells) -> Cells:
        return jax.tree.map(lambda one, rows: jnp.where(self._mask(rows), one, rows), cell, cells)

    def prior(self, params: Params, cells: Cells) -> Any:
        around = jax.tree.map(lambda *x: jnp.stack(x), self.of(cells, 1), self.of(cells, -1))
        return cell_prior.given_neighbors(params, around)

    def _mask(self, rows: Array) -> Array:
        return jnp.arange(len(rows)).reshape(-1, *[1] * (rows.ndim - 1)) == self.k


def n_turns(params: Params, knots: int) -> int:
    return max(knots, 2) if cell_prior.is_linked(params) else knots


def _turns(state: State) -> _Turn:
    knots, days = state.cells.a.shape
    count = n_turns(state.params, knots)
    return _Turn((jnp.arange(count)[:, None] + jnp.arange(days) % 2) % count)


def _both(old: Cells, new: Cells) -> Cells:
    return jax.tree.map(lambda *x: jnp.stack(x), old, new)


def update_cells(
    observed: CensoredData, state: State, stride: Array, noise: SweepNoise
) -> tuple[Cells, dict[str, Array]]:
    """Draws each z from its conditional, and takes a Metropolis step in each σ, given the values.

    With 1 the cell's indicator and e = 1·g, a step δ in u and then a factor c on a and u make
    g into g − skew·δ·1 + (c − 1)·(e − skew·δ·1). So two products with Q serve both.
    """
    skew, days = state.params["skew"], state.values.shape[1]

    def update(carry: tuple[Cells, Grid], inputs: tuple[_Turn, SweepNoise]) -> tuple[Any, Any]:
        (cells, g), (turn, noise) = carry, inputs
        one = (state.member == turn.k).astype(g.dtype)
        both = state.precision @ jnp.hstack([one, one * g])
        q_one, q_own = both[:, :days], both[:, days:]
        terms = one, one * q_one, g * q_one, one * q_own, one * g * q_own, g * q_own
        count, one_one, one_g, one_own, own_own, own_g = jnp.stack(terms).sum(axis=1)
        prior, old = turn.prior(state.params, cells), turn.of(cells)

        precision = 1 + skew**2 * one_one
        mean = skew * (one_g + skew * old.u * one_one) / precision
        drawn = old._replace(u=positive_normal(mean, precision**-0.5, noise.exponential[0]))
        # The draw allows for the half normal, but not for the AR(1).
        pair = _both(old, drawn)
        before, after = prior(pair) + pair.u**2 / 2
        took_z = accepts(after - before, noise.exponential[1])
        cell = choose(took_z, drawn, old)
        shift = materialize(skew * (cell.u - old.u))
        own_g += shift * (shift * one_one - one_own - one_g)
        own_own += shift * (shift * one_one - 2 * one_own)

        step = stride * noise.normal / jnp.sqrt(2 * (count + state.params["df"]))
        extra = jnp.expm1(step)
        scaled = cell._replace(a=cell.a * (1 + extra), u=cell.u * (1 + extra))
        before, after = prior(_both(cell, scaled))
        change = (count + 1) * step - extra * own_g - extra**2 * own_own / 2
        took = accepts(change + after - before, noise.exponential[2])
        g += one * (materialize(jnp.where(took, extra, 0)) * (g - shift) - shift)
        active = turn.k < len(cells.a)
        return (turn.put(choose(took, scaled, cell), cells), g), (took_z & active, took & active)

    start = state.cells, standardize(state.values, observed, state)
    (cells, _), taken = jax.lax.scan(update, start, (_turns(state), noise))
    z, variances = (each.sum() / cells.a.size for each in taken)
    return cells, {"z": z, "variances": variances}


def positive_normal(mean: Array, sd: Array, exponential: Array) -> Array:
    """A draw of N(mean, sd²) above 0, by inverting its upper tail."""
    edge = -mean / sd
    tail = jnp.exp(-exponential) * erfc(jnp.minimum(edge, _DEEP) * 0.5**0.5) / 2
    rate = edge + 1 / edge  # the hazard there, to a relative 2/edge⁴
    deep = 2 * exponential / (rate + jnp.sqrt(rate**2 + 2 * exponential))
    return sd * jnp.maximum(jnp.where(edge < _DEEP, -ndtri(tail) - edge, deep), 1e-300)


def carry_cells(
    observed: CensoredData,
    state: State,
    proposal: tuple[Float[Array, "knots axes days"], Float[Array, "knots dim days"]],
    moves_knot: Bool[Array, "knots days"],
    stride: Daily,
    noise: SweepNoise,
) -> tuple[Cells, Array, Grid, Bool[Array, "knots days"]]:
    """Moves each cell's knot to the proposal, or else its σ and z, and the imputed values too.

    Returns the cells, the membership, the values, and which moves were taken.
    """
    eta, knots = loose_field(observed, state), len(state.cells.a)

    def update(carry: tuple, inputs: tuple[_Turn, SweepNoise]) -> tuple[tuple, Array]:
        (cells, member, density, _), (turn, noise) = carry, inputs
        old, (unit, place) = turn.of(cells), turn.of(proposal)
        count = jnp.sum(observed.seen & (member == turn.k), axis=0)
        size = stride * jnp.exp(noise.normal[0] / 2) / jnp.sqrt(1.0 + count)
        a = old.a * jnp.exp(size * noise.normal[1] / jnp.sqrt(2 * state.params["df"]))
        varied = old._replace(a=a, u=jnp.abs(old.u + size * noise.normal[2]))
        new = choose(turn.of(moves_knot) > 0, old._replace(unit=unit, place=place), varied)
        before, after = turn.prior(state.params, cells)(_both(old, new))
        moved = turn.put(new, cells)
        trial = state._replace(cells=moved, member=membership(observed.points, moved.place))
        found, g = loose_density(eta, observed, trial)
        take = accepts(found - density + after - before, noise.exponential) & (turn.k < knots)
        taken = take & (jnp.arange(knots)[:, None] == turn.k)
        return choose(take, (moved, trial.member, found, g), carry), taken

    start = state.cells, state.member, *loose_density(eta, observed, state)
    (cells, member, _, g), taken = jax.lax.scan(update, start, (_turns(state), noise))
    values = restore(g, observed, state._replace(cells=cells, member=member))
    return cells, member, values, taken.any(axis=0)
