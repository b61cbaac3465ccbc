"""What a fit asks of a likelihood."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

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

    weight: float  # of all its terms together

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
