"""Exact draws from a factor of the whole correlation matrix."""

import numpy as np
from jaxtyping import Float
from scipy.linalg import blas, lapack

from jaxsk._backend.memory import machine_memory
from jaxsk._core.errors import InputError
from jaxsk.geometry import Space
from jaxsk.simulation.kernels import Kernel, not_a_correlation

_MATRICES = 3  # n×n arrays alive at once
_BLOCK = 2**18  # distances worked out at once


class Cholesky:
    """The field is F·e, where F·Fᵀ is the correlation matrix. Set-up takes n³/3 operations."""

    method = "cholesky"

    def __init__(self, kernel: Kernel, points: Float[np.ndarray, "n dim"], space: Space) -> None:
        self._shape = (len(points), kernel.count)
        _check_size(len(points) * kernel.count)
        self._factor = _factor(_lower_half(kernel, points, space))
        self.size = self._factor.shape[1]

    def __call__(
        self, noise: Float[np.ndarray, "fields size"]
    ) -> Float[np.ndarray, "fields places variables"]:
        # NumPy has a BLAS of its own, whose threads would fight those that made the factor.
        fields = blas.dgemm(1.0, self._factor.T, noise.T, trans_a=True) if self.size else noise.T
        return fields.T.reshape(len(noise), *self._shape)


def _check_size(n: int) -> None:
    needed = _MATRICES * 8 * n**2
    if needed > machine_memory() / 2:
        raise InputError(
            f"method='cholesky' needs about {needed / 2**30:,.0f} GB for {n:,} values, more than "
            "half of this machine's memory: use method='auto' or 'sequential'."
        )


def _lower_half(kernel: Kernel, points: Float[np.ndarray, "n dim"], space: Space) -> np.ndarray:
    """The correlation matrix on and below its diagonal, with variables running fastest."""
    n, p = len(points), kernel.count
    matrix, step = np.zeros((n, p, n, p)), 1 + _BLOCK // (n + 1)
    for start in range(0, n, step):
        stop = start + step
        h = kernel.latent.lag(points[start:stop, None], points[:stop], space)
        matrix[start:stop, :, :stop] = kernel.table(h).transpose(0, 2, 1, 3)
    return matrix.reshape(n * p, n * p)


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
