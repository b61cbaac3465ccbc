"""What a fit asks of a likelihood."""

from typing import NamedTuple, Protocol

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


class Objective(Protocol):
    """A log likelihood of the parameters, called on the host."""

    weight: float  # of all its terms together

    def __call__(self, params: Params) -> Evaluation: ...
