"""The step that decides anew which of a day's cells continues which of the day before.

Under the AR(1), two tracks that have been joined the wrong way round cannot be parted by moving
them, and they make every persistence seem lower than it is. Swapping two cells' labels from some
day on changes no partition, and only the prior of that day's link to the one before.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxsk.bayes.partitioned import cell_prior
from jaxsk.bayes.partitioned.cell_moves import CellMoves
from jaxsk.bayes.partitioned.state import Cells, State

_SWAPS_A_KNOT = 4


def relabeled(moves: CellMoves, state: State, rng: np.random.Generator) -> State:
    """The state after Metropolis swaps of labels, at every link between two days."""
    cells = Cells._make(map(np.asarray, state.cells))
    scores = np.asarray(moves.exact(cells).scores)
    successors = draw_successors(cell_prior.affinities(state.params, scores), rng)
    old_labels = [np.arange(len(scores))]
    for successor in successors:
        old_labels.append(successor[old_labels[-1]])
    old = np.transpose(old_labels)  # of each new label, on each day

    def reordered(part: np.ndarray) -> np.ndarray:
        return np.take_along_axis(part, old if part.ndim == 2 else old[:, None], axis=0)

    member = np.take_along_axis(old.argsort(axis=0).astype(np.int32), np.asarray(state.member), 0)
    return state._replace(cells=Cells._make(map(reordered, cells)), member=member)  # type: ignore[arg-type]


def draw_successors(
    affinities: Float[np.ndarray, "links knots knots"], rng: np.random.Generator
) -> Int[np.ndarray, "links knots"]:
    """For each link, the later day's cell that continues each of the earlier day's."""
    links, knots, _ = affinities.shape
    link, successors = np.arange(links), np.tile(np.arange(knots), (links, 1))
    for _ in range(_SWAPS_A_KNOT * knots):
        i, j = rng.integers(knots, size=(2, links))
        of_i, of_j = successors[link, i], successors[link, j]
        kept = affinities[link, i, of_i] + affinities[link, j, of_j]
        swapped = affinities[link, i, of_j] + affinities[link, j, of_i]
        take = swapped - kept + rng.standard_exponential(links) > 0
        successors[link, i] = np.where(take, of_j, of_i)
        successors[link, j] = np.where(take, of_i, of_j)
    return successors
