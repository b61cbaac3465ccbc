"""The step that redraws each day's partition: its knots, and the σ and z of its cells.

Hundreds of random-walk steps on a quick approximation of the density make one proposal, which the
exact density then accepts or refuses, day by day (the surrogate transitions of Liu, 2001).
"""

import numpy as np
from jaxtyping import Float, Int

from jaxsk._core.layout import Params
from jaxsk.bayes.partitioned import cell_prior, surrogate
from jaxsk.bayes.partitioned.cell_moves import CellMoves, as_tiling, in_lanes
from jaxsk.bayes.partitioned.plan import Plan, compiled
from jaxsk.bayes.partitioned.proposals import draw_proposals
from jaxsk.bayes.partitioned.state import Cells, State


def partition_step(
    plan: Plan, moves: CellMoves, state: State, rng: np.random.Generator
) -> tuple[State, dict[str, float]]:
    """The new state, and the shares accepted of the walk's steps and of the days' proposals."""
    params, days = state.params, np.arange(state.values.shape[1])
    # The AR(1) ties a day to the next, so that odd and even days take turns.
    groups = [days[::2], days[1::2]] if cell_prior.is_linked(params) else [days]
    walk, rates = compiled(surrogate.walk, 1, False), []
    for group in groups:
        cells = Cells._make(map(np.asarray, state.cells))
        before = moves.exact(cells)
        quick = moves.surrogate(group, before.scores)
        start = in_lanes(as_tiling(params, cells), group)
        proposals = draw_proposals(rng, start.shape, float(params["df"]))
        end, gain, taken = map(np.asarray, walk(moves.sphere, quick, start, proposals))
        trial = _with_tiling(plan, params, cells, end[..., : len(group)], group)
        after = moves.exact(trial)
        error = (after.density - before.density)[group] - gain[: len(group)]
        take = np.zeros(len(days), bool)
        take[group] = error + rng.standard_exponential(len(group)) > 0
        state = state._replace(
            cells=Cells._make(np.where(take, *pair) for pair in zip(trial, cells, strict=True)),
            values=np.where(take, after.values, state.values),  # type: ignore[arg-type]
            member=np.where(take, after.member, state.member),  # type: ignore[arg-type]
        )
        rates.append([taken[proposals.shifts.any(axis=1)].mean(), take[group].mean()])
    knots, partitions = np.mean(rates, axis=0).tolist()
    return state, {"knots": knots, "partitions": partitions}


def _with_tiling(
    plan: Plan,
    params: Params,
    cells: Cells,
    tiling: Float[np.ndarray, "knots kinds some"],
    days: Int[np.ndarray, " some"],
) -> Cells:
    """The cells, with those of these days replaced."""
    a, u, unit = (np.array(each) for each in cells[:3])
    a[:, days] = np.exp(tiling[:, 0] / 2) / params["scale"]
    u[:, days], unit[..., days] = tiling[:, 1], tiling[:, 2:]
    return Cells._make([a, u, unit, plan.place(unit)])
