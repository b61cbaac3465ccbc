"""Exact draws from a factor of the whole correlation matrix."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import blas, lapack

from jaxsk._backend.batches import batches
from jaxsk._backend.devices import platform_of
from jaxsk._backend.memory import require_memory
from jaxsk.conditioning.kernels import Kernel, not_a_correlation
from jaxsk.geometry import Space
from jaxsk.simulation.resident import cholesky_factor, times_factor

_MATRICES = 3  # n×n arrays alive at once
_BLOCK = 2**18  # distances worked out at once


class Cholesky:
    """The field is F·e, where F·Fᵀ is the correlation matrix. Set-up takes n³/3 operations."""

    method = "cholesky"

    def __init__(self, kernel: Kernel, points: Float[np.ndarray, "n dim"], space: Space) -> None:
        self._shape = (len(points), kernel.count)
        n = len(points) * kernel.count
        job = f"method='cholesky' for {n:,} values"
        require_memory(_MATRICES * 8 * n**2, job, "use method='auto' or 'sequential'")
        matrix, self._is_resident = (
            _lower_half(kernel, points, space),
            platform_of() != "cpu" and n > 1,
        )
        self._factor: Any = _device_factor(matrix) if self._is_resident else _factor(matrix)
        self.size = self._factor.shape[1]

    def __call__(
        self, noise: Float[np.ndarray, "fields size"]
    ) -> Float[np.ndarray, "fields places variables"]:
        if self._is_resident:
            return np.array(times_factor(self._factor, noise)).reshape(len(noise), *self._shape)
        # NumPy has a BLAS of its own, whose threads would fight those that made the factor.
        fields = blas.dgemm(1.0, self._factor.T, noise.T, trans_a=True) if self.size else noise.T
        return fields.T.reshape(len(noise), *self._shape)


def _lower_half(kernel: Kernel, points: Float[np.ndarray, "n dim"], space: Space) -> np.ndarray:
    """The correlation matrix on and below its diagonal, with variables running fastest."""
    n, p = len(points), kernel.count
    matrix, step = np.zeros((n, p, n, p)), 1 + _BLOCK // (n + 1)
    for rows in batches(n, step):
        h = kernel.latent.lag(points[rows, None], points[: rows.stop], space)
        matrix[rows, :, : rows.stop] = kernel.table(h).transpose(0, 2, 1, 3)
    return matrix.reshape(n * p, n * p)


def _device_factor(matrix: Float[np.ndarray, "n n"]) -> Float[Array, "n rank"]:
    factor, exists = cholesky_factor(matrix)
    return factor if exists else jax.device_put(_factor(matrix))


def _factor(matrix: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n rank"]:
    """Where rounding makes the matrix singular, pivoting stops at its rank and adds no jitter."""
    factor, failed = lapack.dpotrf(matrix.T)
    if not failed:
        return factor.T
    # A pivot must stand clear of the error in the entries, which depends on the correlation.
    for floor in (1e-13, 1e-11, 1e-9):
        del factor
        factor, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=floor)
        for column in range(rank):
            factor[column + 1 :, column] = 0.0
        factor = factor[:rank].T[np.argsort(pivots)]
        if np.abs(np.einsum("ij,ij->i", factor, factor) - 1).max() < 1e3 * floor:
            return factor
    raise not_a_correlation()
