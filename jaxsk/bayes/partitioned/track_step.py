"""The step that moves the knots over runs of days, with their persistence, under the AR(1).

A persistent knot can hardly move on one day while it stays put on the next. So this step cuts the
days into runs, of any length from two to all, and bends a knot's track by a tent on each run, as
multigrid Monte Carlo does. The persistence moves between the bends. As in `partition_step`, the
walk is on a quick approximation of the likelihood, and the exact one accepts or refuses its end.
"""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy.special import ndtr, ndtri

from jaxsk._core.layout import Params
from jaxsk.bayes.partitioned import surrogate
from jaxsk.bayes.partitioned.cell_moves import CellMoves, as_tiling, in_lanes
from jaxsk.bayes.partitioned.cell_prior import PERSISTENCE
from jaxsk.bayes.partitioned.plan import Plan, compiled
from jaxsk.bayes.partitioned.priors import Priors, log_prior
from jaxsk.bayes.partitioned.state import Cells, State
from jaxsk.bayes.partitioned.surrogate import Surrogate, Tiling
from jaxsk.models.families.partitioned.region import Region

Tracks: TypeAlias = Float[Any, "knots axes days"]  # the normal scores of the unit knots

_NAME = PERSISTENCE[2]
_WALKS, _STEPS_A_KNOT, _MOST_STEPS = 4, 60, 600
_SHORT = 0.15  # the share of walks that end early, which pass where the approximation is poor
_LEAST_BEND, _MOST_BEND = 0.15, 1.5  # in about the spread that the prior leaves a tent


class Bends(NamedTuple):
    """The random numbers of a walk. All that belongs to a run is the same on each of its days.

    Attributes:
        knot: Which knot moves.
        runs: The number of each day's run. A run ends on a day that stays put.
        shifts: Each day's shift, over the sd of an innovation of the AR(1).
        exponentials: These decide on each run.
        nudges: Of atanh φ, before and after the bend, each with the exponential that decides on it.
    """

    knot: Bool[Any, "steps knots"]
    runs: Int[Any, "steps days"]
    shifts: Float[Any, "steps axes days"]
    exponentials: Float[Any, "steps days"]
    nudges: Float[Any, "steps 2 2"]


def track_step(
    plan: Plan, moves: CellMoves, state: State, rng: np.random.Generator
) -> tuple[State, float]:
    """The new state, and the share of the walks that were accepted."""
    days = np.arange(state.values.shape[1])
    quick, accepted = moves.surrogate(days), 0
    params, cells = state.params, Cells._make(map(np.asarray, state.cells))
    is_free = _NAME in plan.priors
    priors = Priors.of({_NAME: plan.priors[_NAME]}) if is_free else None
    walk, before = compiled(_walk, 1, False), moves.exact(cells)
    for _ in range(_WALKS):
        tracks, tiling = ndtri(cells.unit), in_lanes(as_tiling(params, cells), days)
        bends = draw_bends(rng, tracks.shape)
        found = walk(moves.sphere, quick, tiling, priors, tracks, state.params[_NAME], bends)
        tracks, phi, gain = map(np.asarray, found)
        unit = ndtr(tracks)
        trial = Cells._make([cells.a, cells.u, unit, plan.place(unit)])
        after = moves.exact(trial)
        error = np.sum(np.subtract(after.likelihood, before.likelihood)) - gain
        is_inside = np.all((unit > 0) & (unit < 1))  # beyond rounding, a score has no way back
        if is_inside and error + rng.standard_exponential() > 0:
            cells, before, accepted = trial, after, accepted + 1
            state = state._replace(
                params=params | {_NAME: phi}, values=after.values, cells=cells, member=after.member
            )
    return state, accepted / _WALKS


def draw_bends(rng: np.random.Generator, shape: tuple[int, ...]) -> Bends:
    """Independent and symmetric steps, for tracks shaped (knots, axes, days)."""
    knots, axes, days = shape
    steps = min(_STEPS_A_KNOT * knots, _MOST_STEPS)
    length = np.round(2 * (2 * days) ** rng.random((steps, 1)) ** 2).astype(int)
    runs, place = np.divmod(np.arange(days) + rng.integers(length), length)
    runs -= runs[:, :1]
    tent = 1 - np.abs(2 * (place + 1) / length - 1)

    def by_run(numbers: np.ndarray) -> np.ndarray:
        return np.take_along_axis(numbers, runs[:, None], axis=-1)

    size = _LEAST_BEND * (_MOST_BEND / _LEAST_BEND) ** rng.random((steps, 1, days))
    heights = by_run(size * rng.standard_normal((steps, axes, days)))
    nudges = 1.7 * rng.standard_normal((steps, 2)) / np.sqrt(knots * axes * days)
    is_taken = np.arange(steps) < (steps ** rng.random() if rng.random() < _SHORT else steps)
    return Bends(
        knot=rng.integers(knots, size=(steps, 1)) == np.arange(knots),
        runs=runs.astype(np.int32),
        shifts=heights * (tent * np.sqrt(length) / 2 * is_taken[:, None])[:, None],
        exponentials=by_run(rng.standard_exponential((steps, 1, days)))[:, 0],
        nudges=np.stack([nudges, rng.standard_exponential((steps, 2))], axis=-1),
    )


def _walk(
    sphere: Region | None,
    quick: Surrogate,
    tiling: Tiling,
    priors: Priors | None,
    tracks: Tracks,
    phi: Float[Array, ""],
    bends: Bends,
) -> tuple[Tracks, Float[Array, ""], Float[Array, ""]]:
    """The last tracks and persistence, and the gain in the approximate log likelihood.

    `priors` holds that of the persistence, or is `None` if that is fixed.
    """
    days = tracks.shape[-1]

    def likelihood(tracks: Tracks) -> Float[Array, " days"]:
        unit = (1 + lax.erf(tracks * 0.5**0.5)) / 2
        cells = tiling.at[:, 2:, :days].set(unit).astype(jnp.float32)
        return surrogate.log_likelihood(sphere, quick, cells)[:days].astype(tracks.dtype)

    def step(carry: tuple, bend: Bends) -> tuple[tuple, None]:
        tracks, phi, level = carry
        phi = _nudged(priors, tracks, phi, bend.nudges[0])
        shift = jnp.sqrt(1 - phi * phi) * bend.shifts
        moved = jnp.where(bend.knot[:, None, None], tracks + shift, tracks)
        moved_level = likelihood(moved)
        change = moved_level - level + _log_prior(moved, phi) - _log_prior(tracks, phi)
        of_run = jnp.where(bend.runs[:, None] == bend.runs, change, 0.0).sum(axis=1)
        take = of_run + bend.exponentials > 0
        tracks, level = jnp.where(take, moved, tracks), jnp.where(take, moved_level, level)
        return (tracks, _nudged(priors, tracks, phi, bend.nudges[1]), level), None

    first = likelihood(tracks)
    (tracks, phi, last), _ = lax.scan(step, (tracks, phi, first), bends)
    return tracks, phi, jnp.sum(last - first)


def _log_prior(tracks: Tracks, phi: Array) -> Float[Array, " days"]:
    """The log density of each day's scores, given those of the day before."""
    before = jnp.pad(tracks[..., :-1], [(0, 0), (0, 0), (1, 0)])
    variance = jnp.where(jnp.arange(tracks.shape[-1]) == 0, 1.0, 1 - phi * phi)
    squares = jnp.sum((tracks - phi * before) ** 2, axis=(0, 1))
    return -(squares / variance + tracks[..., 0].size * jnp.log(variance)) / 2


def _nudged(priors: Priors | None, tracks: Tracks, phi: Array, nudge: Array) -> Array:
    """The persistence after a Metropolis step in its atanh."""
    if priors is None:
        return phi

    def log_density(phi: Array) -> Array:
        params: Params = {_NAME: phi}
        return _log_prior(tracks, phi).sum() + log_prior(priors, params) + jnp.log1p(-phi * phi)

    moved = jnp.tanh(jnp.arctanh(phi) + nudge[0])
    return jnp.where(log_density(moved) - log_density(phi) + nudge[1] > 0, moved, phi)
