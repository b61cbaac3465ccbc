"""The choice among the ways to draw a Gaussian field."""

import numpy as np
from jaxtyping import Float

from jaxsk.correlations import Space
from jaxsk.simulation.cholesky import Cholesky
from jaxsk.simulation.kernels import Kernel, Sampler

METHODS = ("auto", "cholesky")
NEIGHBORS = 30


def make_sampler(
    kernel: Kernel, points: Float[np.ndarray, "n dim"], space: Space, method: str, neighbors: int
) -> Sampler:
    """The sampler for these distinct points."""
    return Cholesky(kernel, points, space)
