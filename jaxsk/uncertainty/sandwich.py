"""H⁻¹JH⁻¹, also where an estimate is on a bound or the data leave a direction open."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxsk._core.errors import InputError
from jaxsk.uncertainty.curvature import curvature
from jaxsk.uncertainty.estimate import Estimate, Mask, Matrix
from jaxsk.uncertainty.scores import Variability

# A direction is flat if its curvature is below this share of its entries' own, or if disjoint,
# independent pairs would leave it an error of 30 long steps.
_FLAT, _LEAST_CURVATURE = 1e-7, 1e-3


class Sandwich(NamedTuple):
    """H and the covariance of the estimates in working coordinates, and tr(JH⁻¹)."""

    H: Matrix
    cov: Matrix
    effective_parameters: float
    undetermined: Mask

    @classmethod
    def of(cls, estimate: Estimate, variability: Variability) -> Self:
        J = variability.J
        H, information, inside = curvature(estimate), estimate.information(), estimate.inside
        _check_finite(estimate, np.where(inside & inside[:, None], H, 0.0), J, information)
        # The information of the full likelihood is J, and that of its guiding pairs is not.
        guide = information if variability.information is None else variability.information
        H = _mend_bounds(estimate, H, J if estimate.result.pairs is None else guide)
        inverse, undetermined = invert(estimate, H, information)
        # An entry that a bound holds gains nothing from the noise, and does not count.
        effective = np.trace(J @ invert(estimate, H, information, inside).matrix)
        return cls(H, inverse @ J @ inverse, float(effective), undetermined)


class Inverse(NamedTuple):
    """A generalised inverse of H, and the entries that move along the directions it leaves out."""

    matrix: Matrix
    undetermined: Mask


def invert(
    estimate: Estimate, H: Matrix, information: Matrix, among: Mask | None = None
) -> Inverse:
    """Inverts H, or its block `among` some entries, in the directions where it curves down.

    Where two parameters do the same work, the pair scores show that exactly, while H has noise of
    either sign. So a direction must be informative in both.
    """
    objective, data = estimate.problem.objective, estimate.result.data
    least = _LEAST_CURVATURE * objective.weight / estimate.share / (data.n_observed / 2)
    basis = np.diag((np.abs(H.diagonal()) + least / _FLAT) ** -0.5)
    basis, open_variance = basis if among is None else basis[:, among], np.zeros(len(H))
    for matrix in (information, H):
        values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
        flat = values < _FLAT
        open_variance += (basis @ vectors[:, flat]) ** 2 @ (1 / np.maximum(-values[flat], _FLAT))
        basis, values = basis @ vectors[:, ~flat], values[~flat]
    inverse = (basis / values) @ basis.T
    return Inverse(inverse, open_variance > inverse.diagonal())


def _mend_bounds(estimate: Estimate, H: Matrix, information: Matrix) -> Matrix:
    """H with the rows of entries on a bound rebuilt from the `information`.

    On a bound the likelihood is not at a peak, and its Hessian is often indefinite. Holding the
    entry fixed instead would hide from the other errors that its true value may lie inside. The
    new rows keep the information's regression on the other entries, and what that leaves over.
    """
    inside = estimate.inside
    if inside.all():
        return H
    inverse = invert(estimate, information, information, inside).matrix
    projection = inverse @ information
    projection[:, inside] = np.eye(len(H))[:, inside]
    kept = np.where(inside & inside[:, None], H, 0.0)
    rank = np.trace(inverse @ information)
    ratio = max(np.trace(inverse @ kept) / rank, 1e-3) if rank > 0.5 else 1.0
    left_over = information - information @ inverse @ information
    return projection.T @ kept @ projection + ratio * np.where(
        ~inside & ~inside[:, None], left_over, 0
    )


def _check_finite(estimate: Estimate, *matrices: Float[np.ndarray, "p p"]) -> None:
    finite = np.isfinite(sum(matrices, np.zeros_like(matrices[0])))
    if not finite.all():
        broken = ~finite.diagonal() if not finite.diagonal().all() else ~finite.all(axis=0)
        names = ", ".join(np.compress(broken, estimate.names))
        raise InputError(
            f"The derivatives of the likelihood in {names} are not finite at the estimates: name "
            "them in fixed=, and fit again."
        )
