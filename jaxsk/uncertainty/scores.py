"""J, the variance of the whole score: from simulated fields, or from independent replicates."""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from jaxsk._core.arguments import counted
from jaxsk._core.errors import InputError
from jaxsk._core.layout import Params
from jaxsk._core.progress import Progress
from jaxsk.data.subsets import of_replicates
from jaxsk.fitting.surfaces.free import count_unrestrained
from jaxsk.latent.observations import goes_through_latent
from jaxsk.likelihoods.objective import Cubes, JointObjective, RescoringObjective
from jaxsk.simulation.simulated_data import SimulatedData, with_cube
from jaxsk.uncertainty.estimate import Estimate, Matrix

FEW = 30  # degrees of freedom, below which errors are called rough
_MOST_GROUPS = 512  # of replicates


class Variability(NamedTuple):
    """J in working coordinates, its degrees of freedom, and in words where it comes from.

    Where J is the model's and not the data's, so is the `information` that rows on a bound need.
    """

    J: Matrix
    dof: float
    source: str
    notes: list[str]
    information: Matrix | None = None


def from_simulation(estimate: Estimate, key: Any, draws: int, bar: Progress) -> Variability:
    """The mean outer product of the scores of simulated fields.

    Each score is taken where its field was drawn, so that its mean is 0. Where `df` had to be
    rounded, J goes back to the estimate as a matrix in 1/df, in which it hardly varies.
    """
    fields = SimulatedData(estimate.problem.model, estimate.problem.data)
    params, scores = fields.model.params, []
    for some in _simulated_scores(estimate, fields, key, draws):
        scores += list(some)
        bar.update(len(scores) / draws)
    table = np.array(scores) * estimate.slope(params)
    notes = fields.notes + _heavy_tails(estimate, table)
    source, information = counted(draws, "simulated field"), mean_information(estimate, fields, key)
    return Variability(table.T @ table / draws, draws, source, notes, information)


def _simulated_scores(
    estimate: Estimate, fields: SimulatedData, key: Any, draws: int
) -> Iterator[Float[np.ndarray, "some p"]]:
    """The scores of the simulated data sets, as many at a time as their likelihood can take."""
    data, pairs, params = estimate.problem.data, estimate.pairs, fields.model.params
    objective = estimate.problem.objective
    if isinstance(objective, RescoringObjective):
        for each in fields.draw(key, draws):
            yield objective.scores_of(params, each).sum(axis=0, keepdims=True)
    elif pairs is None:
        for batch in fields.batches(key, draws):
            yield _joint_scores(estimate, params, batch).sum(axis=1)
    elif goes_through_latent(fields.model, data) or estimate.devices.count > 1:
        for each in fields.draw(key, draws):
            yield estimate.pairwise(each, pairs)(params).gradient[None]
    else:
        positions = np.arange(data.cube.size).reshape(data.cube.shape) + 0 * data.cube
        by_position = estimate.pairwise(with_cube(data, positions), pairs)
        for batch in fields.batches(key, draws):
            yield by_position.gradients(params, batch.reshape(len(batch), -1))


def mean_information(estimate: Estimate, fields: SimulatedData, key: Any) -> Matrix | None:
    """The outer product of the pair scores under the model, if an estimate is on a bound."""
    pairs, params = estimate.pairs, fields.model.params
    if estimate.inside.all() or pairs is None:
        return None
    count, slope = (
        int(np.clip(1e5 // estimate.result.data.n_observed, 2, 32)),
        estimate.slope(params),
    )
    each = [estimate.pairwise(data, pairs)(params).information for data in fields.draw(key, count)]
    return np.mean(each, axis=0) * slope * slope[:, None]


def from_replicates(estimate: Estimate, bar: Progress) -> Variability:
    """The spread of the replicates' own scores. Very many are summed in runs first."""
    data, pairs = estimate.problem.data, estimate.pairs
    used = np.flatnonzero(np.sum(~np.isnan(data.cube), axis=(1, 2)) > 1)
    least = count_unrestrained(estimate.layout) + 2
    if len(used) < least:
        raise InputError(
            f"method='replicates' needs at least {least} replicates, and better {FEW}, but the "
            f"data have {len(used)}: use method='simulate'."
        )
    groups = np.array_split(used, min(len(used), _MOST_GROUPS))
    objective = estimate.problem.objective
    if isinstance(objective, RescoringObjective):
        each = objective.scores_of(estimate.params, data)
        scores = [each[group].sum(axis=0) for group in groups]
    elif pairs is None:
        each = _joint_scores(estimate, estimate.params, data.cube[None])[0]
        scores = [each[group].sum(axis=0) for group in groups]
    else:
        scores = []
        for group in groups:
            scores.append(
                estimate.pairwise(of_replicates(data, group), pairs)(estimate.params).gradient
            )
            bar.update(len(scores) / len(groups))
    J = len(groups) * np.atleast_2d(np.cov(scores * estimate.slope(), rowvar=False))
    notes = [f"With only {len(used)} replicates the errors are rough."] if len(used) < FEW else []
    return Variability(J, len(groups) - 1, counted(len(used), "replicate"), notes)


def _heavy_tails(estimate: Estimate, scores: Float[np.ndarray, "draws p"]) -> list[str]:
    """A Gaussian score has no variance under a field that has no fourth moment."""
    squares = scores**2
    ruled = squares.max(axis=0) > squares.sum(axis=0) * (1 / 3 + 20 / len(scores))
    return [
        f"One simulated field makes up much of the error of {name}, which is therefore rough."
        for name in np.compress(ruled, estimate.names)
    ]


def _joint_scores(
    estimate: Estimate, params: Params, cubes: Cubes
) -> Float[np.ndarray, "draws replicates p"]:
    """The scores of a likelihood that is no sum over pairs."""
    objective = cast(JointObjective, estimate.problem.objective)
    return objective.replicate_scores(params, cubes, estimate.differences)
