"""What is added to the diagonal of a correlation matrix, for it to be factorised.

Observations that coincide, and have no nugget, are merged before they come here. What is left is
the rounding of a smooth field's entries, which can make its matrix singular.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsk._core.errors import InputError
from jaxsk.geometry import Space


class Jitter(NamedTuple):
    """A share of the variance to add, and the least squared pivot that is then accepted."""

    added: float
    least_pivot: float


# Tried in turn. Kriging starts with none, so that it can honour the data exactly. A draw or a
# density needs every conditional variance to be positive, and starts with the second.
JITTERS = (
    Jitter(0.0, 1e-12),
    Jitter(1e-12, 5e-13),
    Jitter(1e-10, 5e-11),
    Jitter(1e-8, 5e-9),
    Jitter(1e-6, 5e-7),
)
ABSENT = 1e30  # the variance of a stand-in for a missing neighbour, which thus gets no weight


def constant_jitter(dtype: Any) -> float:
    """That of a likelihood, which would jump if its jitter changed with the parameters."""
    return JITTERS[1].added if dtype == np.float64 else JITTERS[-1].added


def not_definite(space: Space) -> InputError:
    return InputError(
        "The model's correlation is not positive definite at these sites, or not finite: use a "
        f"correlation that is valid on {space}, or give the model a nugget."
    )
