"""The Gaussian distribution of a set's targets given its neighbours, in plain linear algebra."""

import abc

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from jaxsk.conditioning.sets import packed_entries


class Solver(abc.ABC):
    """Factorises one chunk of matrices [[K, c], [cᵀ, T]], whose first `given` members are K's.

    Attributes:
        weights: K⁻¹c. The conditional mean is their product with the neighbours' values.
        covariance: The conditional one, T − cᵀK⁻¹c.
        least_pivot: The smallest squared pivot of K. It is NaN or negative unless K is definite.
    """

    weights: Float[Array, "targets neighbors lanes"]
    covariance: Float[Array, "targets targets lanes"]
    least_pivot: Float[Array, " lanes"]

    @abc.abstractmethod
    def __init__(
        self,
        packed: Float[Array, "packed lanes"],
        diagonal: Float[Array, "members lanes"],
        given: int,
    ) -> None: ...

    @abc.abstractmethod
    def solve(self, x: Float[Array, "neighbors lanes"]) -> Float[Array, "neighbors lanes"]:
        """K⁻¹x."""


class DenseSolver(Solver):
    """By JAX's own Cholesky factor, which runs on any device and has derivatives of any order."""

    def __init__(self, packed: Array, diagonal: Array, given: int) -> None:
        matrix = jnp.moveaxis(unpack(packed, diagonal), -1, 0)
        self._factor = jnp.linalg.cholesky(matrix[:, :given, :given])
        whitened = solve_triangular(self._factor, matrix[:, :given, given:], lower=True)
        explained = jnp.matmul(whitened.mT, whitened, precision="highest")
        self.weights = solve_triangular(self._factor, whitened, lower=True, trans="T").T
        self.covariance = (matrix[:, given:, given:] - explained).T
        pivots = jnp.diagonal(self._factor, axis1=1, axis2=2) ** 2
        self.least_pivot = jnp.nan_to_num(pivots, nan=-1.0).min(axis=1)  # `min` may skip a NaN

    def solve(self, x: Array) -> Array:
        return cho_solve((self._factor, True), x.T[..., None])[..., 0].T


def unpack(
    packed: Float[Array, "packed lanes"], diagonal: Float[Array, "members lanes"]
) -> Float[Array, "members members lanes"]:
    """The symmetric matrices."""
    column, row = packed_entries(len(diagonal))
    position = np.diag(np.arange(len(diagonal)) + len(column))
    position[column, row] = position[row, column] = np.arange(len(column))
    return jnp.concatenate([packed, diagonal])[position]
