"""H, minus the Hessian of the log likelihood, by forward differentiation of its gradient."""

import numpy as np
from jaxtyping import Float

from jaxsk._backend.batches import batches
from jaxsk.likelihoods.objective import Objective
from jaxsk.uncertainty.estimate import Estimate, Matrix

_WEAK = 0.1  # an eigenvalue of H with a unit diagonal, in which a sample leaves an error of 0.01
_SLICE = 2**19  # rows in memory at once


def curvature(estimate: Estimate) -> Matrix:
    """H in working coordinates. One column at a time, so that memory is that of a gradient."""
    H = _products(estimate, estimate.problem.objective, np.eye(estimate.layout.size))
    H = (H + H.T) / (2 * estimate.share)
    return _sharpened(estimate, H) if estimate.share < 1 and np.isfinite(H).all() else H


def _sharpened(estimate: Estimate, H: Matrix) -> Matrix:
    """A sample's H, made exact in the weak directions, which its noise would swamp."""
    inside, data, pairs = estimate.inside, estimate.problem.data, estimate.pairs
    size = np.sqrt(np.maximum(np.abs(H.diagonal()), 1e-300))
    values, vectors = np.linalg.eigh((H / size / size[:, None])[np.ix_(inside, inside)])
    weak = np.eye(len(H))[:, inside] @ vectors[:, values < _WEAK]
    if pairs is None or not weak.size:
        return H
    step, directions = max(1, _SLICE // data.n_replicates), weak.T / size
    parts = (estimate.pairwise(data, pairs[part]) for part in batches(len(pairs), step))
    error = sum(_products(estimate, part, directions) for part in parts) - directions @ H
    # The least symmetric change that gives those products.
    dual = weak * size[:, None]
    return H + dual @ error + (dual @ error).T - dual @ (error @ directions.T) @ dual.T


def _products(
    estimate: Estimate, objective: Objective, directions: Float[np.ndarray, "k p"]
) -> Float[np.ndarray, "k p"]:
    """This objective's H times each direction."""
    slope = estimate.slope()
    return (
        -objective.hessian_times(estimate.params, directions * slope, estimate.differences) * slope
    )
