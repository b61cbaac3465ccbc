"""What a fit asks of a likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from jaxtyping import Float

from jaxsk._core.layout import Params


class Evaluation(NamedTuple):
    """A likelihood at one point. Derivatives are in the free entries of the `Layout`.

    `information` is roughly minus the Hessian. It scales the steps and the stopping rule.
    """

    loglik: float
    gradient: Float[np.ndarray, " p"]
    information: Float[np.ndarray, "p p"]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.loglik + self.gradient.sum() + self.information.sum()))


Cubes: TypeAlias = Float[np.ndarray, "draws replicates sites variables"]
# The derivatives of a function of the parameters in each free entry, by finite differences.
Differences: TypeAlias = Callable[[Callable[[Params], np.ndarray], Params], np.ndarray]


class Objective(Protocol):
    """A log likelihood of the parameters, called on the host."""

    @property
    def weight(self) -> float:
        """That of all its terms together."""

    def __call__(self, params: Params) -> Evaluation: ...

    def hessian_times(
        self, params: Params, directions: Float[np.ndarray, "k p"], differences: Differences
    ) -> Float[np.ndarray, "k p"]:
        """The Hessian times each direction, one at a time, so that memory is a gradient's."""


class JointObjective(Objective, Protocol):
    """That of a likelihood which is no sum over pairs."""

    def replicate_scores(
        self, params: Params, cubes: Cubes, differences: Differences
    ) -> Float[np.ndarray, "draws replicates p"]:
        """The gradient for each replicate of other values, which have the same gaps."""


@runtime_checkable
class RescoringObjective(Objective, Protocol):
    """One that takes other data with the same sites and gaps, with no new set-up."""

    def scores_of(self, params: Params, data: Any) -> Float[np.ndarray, "replicates p"]:
        """The gradient for each of their replicates."""


@np.errstate(all="ignore")  # a term that is not finite marks the whole evaluation
def sums_and_information(
    columns: Float[np.ndarray, "1+k terms"], weight: Float[np.ndarray, " terms"]
) -> Float[np.ndarray, "2+k 1+k"]:
    """The weighted sums of some terms and their scores; then the moments of 1 and the scores.

    A gross outlier adds its size to the Hessian, but its square to those moments. So a term that is
    far below the others counts that much less in them. The `columns` are overwritten.
    """
    sums, some = (
        np.einsum("kt,t->k", columns, weight),
        np.sort(columns[0, :: 1 + len(weight) // 64]),
    )
    low, high = some[len(some) // 8], some[-1 - len(some) // 8]
    share = weight / np.maximum(1, (low - columns[0]) / (3 * (high - low) + 10))
    columns[0] = 1.0
    columns *= np.sqrt(share)
    return np.vstack([sums, columns @ columns.T])


@np.errstate(all="ignore")
def as_evaluation(
    found: Float[np.ndarray, "2+k 1+k"], to_entries: Float[np.ndarray, "p k"]
) -> Evaluation:
    """From a sum of `sums_and_information`, and the entries of the fit that each score is for."""
    sums, weight, first, second = found[0], found[1, 0], found[1, 1:], found[2:, 1:]
    centred = second - np.outer(first, first) / (weight or 1.0)
    centred[np.diag_indices_from(centred)] = np.maximum(
        centred.diagonal(), 1e-8 * second.diagonal()
    )
    return Evaluation(float(sums[0]), to_entries @ sums[1:], to_entries @ centred @ to_entries.T)
