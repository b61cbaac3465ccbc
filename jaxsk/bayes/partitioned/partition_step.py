"""The step that redraws each day's partition: its knots, and the σ and z of its cells.

Hundreds of random-walk steps on a quick approximation of the density make one proposal, which the
exact density then accepts or refuses, day by day (the surrogate transitions of Liu, 2001). The
step holds a loose form η of the standard field, so that imputed values follow their cells.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsk._core.layout import Params
from jaxsk.bayes.partitioned import cell_prior, surrogate
from jaxsk.bayes.partitioned.plan import Plan, compiled
from jaxsk.bayes.partitioned.proposals import draw_proposals
from jaxsk.bayes.partitioned.state import (
    Cells,
    CensoredData,
    Daily,
    Grid,
    Matrix,
    State,
    at_sites,
    location,
    loosen,
    membership,
    recentred,
    standardize,
    tighten,
)
from jaxsk.bayes.partitioned.surrogate import SOFTNESS, Surrogate
from jaxsk.special.elementary import log

_LANES = 8  # days in a vector register


class _Days(NamedTuple):
    """What follows from some cells: the terms of the log posterior that hold each day's, and more.

    `scores` are the cells' normal scores, under the AR(1) alone.
    """

    density: Daily
    values: Grid
    member: Int[Array, "sites days"]
    scores: Float[Array, "knots kinds days"] | None


def partition_step(
    plan: Plan, observed: CensoredData, state: State, rng: np.random.Generator
) -> tuple[State, dict[str, float]]:
    """The new state, and the shares accepted of the walk's steps and of the days' proposals."""
    params, days = state.params, np.arange(observed.level.shape[1])
    # The AR(1) ties a day to the next, so that odd and even days take turns.
    groups = [days[::2], days[1::2]] if cell_prior.is_linked(params) else [days]
    lanes = -(-len(groups[0]) // _LANES) * _LANES
    sphere = plan.region if plan.region and plan.region.radius else None
    eta = np.asarray(compiled(_loose_field)(observed, state))
    weights = surrogate.vecchia_weights(np.asarray(state.correlation), plan.neighbors)
    exact, walk, rates = plan.compiled(_exact), compiled(surrogate.walk, 1, False), []
    for group in groups:
        cells, padded = Cells._make(map(np.asarray, state.cells)), np.resize(group, lanes)
        before = exact(observed, params, state.whitener, eta, cells)
        quick = _surrogate(plan, observed, params, eta, weights, before.scores, padded)
        start = _as_tiling(params, cells)[..., padded]
        proposals = draw_proposals(rng, start.shape, float(params["df"]))
        end, gain, taken = map(np.asarray, walk(sphere, quick, start, proposals))
        trial = _with_tiling(plan, params, cells, end[..., : len(group)], group)
        after = exact(observed, params, state.whitener, eta, trial)
        error = np.subtract(after.density, before.density)[group] - gain[: len(group)]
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


def _loose_field(observed: CensoredData, state: State) -> Grid:
    margin = observed, state.params, state.cells, state.member
    g, bound = standardize(state.values, *margin), standardize(observed.level, *margin)
    return SOFTNESS * loosen(g / SOFTNESS, bound / SOFTNESS, observed.censored)


def _exact(
    observed: CensoredData, params: Params, whitener: Matrix, eta: Grid, cells: Cells
) -> _Days:
    member = membership(observed.points, cells.place)
    bound = standardize(observed.level, observed, params, cells, member)
    g, slope = tighten(eta / SOFTNESS, bound / SOFTNESS, observed.seen, observed.censored)
    g = SOFTNESS * g
    slope = jnp.where(observed.seen, at_sites(log(cells.a), member), slope)
    prior, scores = cell_prior.by_day(params, cells)
    density = prior + jnp.sum(slope - (whitener @ g) ** 2 / 2, axis=0)
    below = jnp.where(observed.seen, 0, (bound - g) / at_sites(cells.a, member))
    return _Days(density, observed.level - below, member, scores)


def _surrogate(
    plan: Plan,
    observed: CensoredData,
    params: Params,
    eta: Float[np.ndarray, "sites days"],
    weights: Float[np.ndarray, "sites near"],
    scores: Float[Array, "knots kinds days"] | None,
    days: Int[np.ndarray, " lanes"],
) -> Surrogate:
    """The approximation for these days, given the cells of the others."""

    def single(array: object) -> np.ndarray:
        return np.asarray(array, np.float32)

    level, seen, censored, covariates, points = map(np.asarray, observed)
    (origin, widths), size = plan.frame, np.linalg.norm(np.ptp(points, axis=0))
    centred = (level - location(recentred(params), covariates)) / params["scale"]
    links = None if scores is None else cell_prior.pull_of_neighbors(params, np.asarray(scores))
    return Surrogate(
        points=single((points - origin) / size),
        origin=origin,
        size=size,
        widths=single(widths / size),
        residuals=single(centred[:, days]),
        eta=single(eta[:, days]),
        kinds=(single(seen) - censored)[:, days],
        neighbors=np.maximum(plan.neighbors, 0),
        weights=single(weights),
        skew=single(params["skew"]),
        mirror=single(params["mirror"]),
        df=single(params["df"]),
        links=None if links is None else single(links[..., days]),
    )


def _as_tiling(params: Params, cells: Cells) -> Float[np.ndarray, "knots kinds days"]:
    log_v = 2 * np.log(cells.a * params["scale"])
    return np.concatenate([log_v[:, None], cells.u[:, None], cells.unit], axis=1)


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
