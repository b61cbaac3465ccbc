"""The Hessian of a sample of the pairs, which guides the last climb on them all.

The information that whitens a climb is noisy, and where the model is not the truth it is biased.
L-BFGS then spends its first steps, each on all the pairs, in learning the difference.
"""

import numpy as np
from jaxtyping import Float

from jaxsk.fitting.optimizer.steppers import Point
from jaxsk.fitting.problem import Problem
from jaxsk.likelihoods.objective import Objective

_NUDGE = 1e-3  # of a difference, in standard errors from one pair
_MOST_ENTRIES = 12  # each takes an evaluation of the sample, which may hold a quarter of the pairs


def sample_hessian(
    problem: Problem, sample: Objective, point: Point
) -> Float[np.ndarray, "p p"] | None:
    """That of the loss at this point, by differences; `None` if it is costly or not definite."""
    box, rows = problem.box, []
    if not 0 < len(point.at) <= _MOST_ENTRIES:
        return None
    lengths = _NUDGE / np.sqrt(np.maximum(point.information.diagonal(), box.stride**-2.0))
    for nudge in np.diag(np.where(point.at + lengths < box.upper, lengths, -lengths)):
        near = problem.evaluate(point.at + nudge, sample)
        if near is None:
            return None
        rows.append((near.gradient - point.gradient) / nudge.sum())
    hessian = (np.array(rows) + np.transpose(rows)) / 2
    return hessian if np.linalg.eigvalsh(lengths * hessian * lengths[:, None])[0] > 0 else None
