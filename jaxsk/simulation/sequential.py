"""Draws of near-linear cost: each place given its nearest earlier ones (Vecchia, 1988)."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from jaxsk._backend.memory import machine_memory
from jaxsk._core.errors import InputError
from jaxsk.geometry import Space
from jaxsk.geometry.ordering import coarse_to_fine, earlier_neighbors
from jaxsk.simulation.kernels import Kernel, not_a_correlation

_ENTRIES = 2**18  # of the small matrices that are factorised in one call
_FEWEST = 16  # matrices in one call, however large
_BYTES = 48  # for each weight and entry, with room to spare
# Added to the diagonal, to keep it clear of the error in the entries. Only a matrix that still
# cannot be factorised moves on to the next.
_FLOORS = (1e-12, 1e-10, 1e-8)


class Sequential:
    """The field x solves U·x = s·e, for a sparse lower-triangular U with a diagonal of 1.

    A row of U holds the negated kriging weights of a value on those before it, and s is the
    kriging standard deviation.
    """

    method = "sequential"

    def __init__(
        self, kernel: Kernel, points: Float[np.ndarray, "n dim"], space: Space, neighbors: int
    ) -> None:
        n, p = len(points), kernel.count
        neighbors = min(neighbors, n - 1)
        _check_size(n, p, neighbors)
        search = kernel.latent.search_points(points, space)
        order = coarse_to_fine(search)
        points = points[order]
        own = np.arange(n, dtype=np.int32)
        members = np.column_stack([earlier_neighbors(search[order], neighbors), own])
        weights = _all_rows(kernel, space, points, members)
        self._sd = 1 / np.diagonal(weights[..., -p:], axis1=1, axis2=2).ravel()
        weights *= self._sd.reshape(n, p, 1)
        self._matrix = _assemble(weights, members)
        self._position, self.size = np.argsort(order), n * p

    def __call__(
        self, noise: Float[np.ndarray, "fields size"]
    ) -> Float[np.ndarray, "fields places variables"]:
        # The solver leaves a matrix with a diagonal of 1 as it is, so it need not copy ours.
        fields = spsolve_triangular(
            self._matrix, (noise * self._sd).T, overwrite_A=True, unit_diagonal=True
        )
        return fields.T.reshape(len(noise), len(self._position), -1)[:, self._position]


def _check_size(n: int, p: int, neighbors: int) -> None:
    width = p * (neighbors + 1)
    needed = _BYTES * width * (n * p + _FEWEST * width)
    if needed > machine_memory() or n * p * width >= 2**31:
        raise InputError(
            f"{n * p:,} values with neighbors={neighbors:,} need about "
            f"{needed / 2**30:,.0f} GB, which is too much: use fewer neighbors or sites."
        )


def _all_rows(
    kernel: Kernel, space: Space, points: np.ndarray, members: Int[np.ndarray, "n m"]
) -> Float[np.ndarray, "n p m*p"]:
    """The last p rows of L⁻¹, where L·Lᵀ is the correlation matrix of each set of m places."""
    (n, m), p = members.shape, kernel.count
    rows, batch = np.empty((n, p, m * p)), max(_FEWEST, _ENTRIES // (m * p) ** 2)
    pending, diagonal = np.arange(n), np.arange(m * p)
    for floor in _FLOORS:
        for start in range(0, len(pending), batch):
            some = pending[start : start + batch]
            matrices = _matrices(kernel, space, points, members[np.resize(some, batch)].T)
            matrices[diagonal, diagonal] = 1 + floor
            rows[some] = _last_rows(matrices, p).T[: len(some)]
        pending = np.flatnonzero(~np.isfinite(rows.sum(axis=(1, 2))))
        if not len(pending):
            return rows
    raise not_a_correlation()


def _matrices(
    kernel: Kernel, space: Space, points: np.ndarray, sets: Int[np.ndarray, "m batch"]
) -> Float[np.ndarray, "m*p m*p batch"]:
    """The correlations within each set. An absent member is correlated with nothing."""
    blocks = np.asarray(_lower_blocks(kernel, space, points.take(sets, axis=0)))
    matrices = blocks.reshape(-1, sets.shape[1]).take(_positions(len(sets), kernel.count), axis=0)
    if sets.min() < 0:
        present = np.repeat(sets >= 0, kernel.count, axis=0)
        matrices *= present[:, None] & present
    return matrices


@eqx.filter_jit
def _lower_blocks(
    kernel: Kernel, space: Space, points: Float[Any, "m batch dim"]
) -> Float[Array, "pairs p p batch"]:
    a, b = np.tril_indices(len(points))
    return jnp.moveaxis(kernel.blocks(kernel.latent.lag(points[a], points[b], space)), 1, -1)


@functools.lru_cache(maxsize=4)
def _positions(m: int, p: int) -> Int[np.ndarray, "m*p m*p"]:
    """Where `_lower_blocks` holds each entry on or below the diagonal."""
    place, variable = np.divmod(np.arange(m * p), p)
    pair = (place * (place + 1) // 2)[:, None] + place
    return np.tril((pair * p + variable[:, None]) * p + variable)


@np.errstate(all="ignore")  # NaN marks a matrix that is not positive definite
def _last_rows(matrices: Float[np.ndarray, "k k batch"], p: int) -> Float[np.ndarray, "k p batch"]:
    """Factorises in place and substitutes back, across the batch: LAPACK is slow at this size."""
    L, k = matrices, len(matrices)
    for j in range(k):
        L[j:, j] -= np.einsum("ikb,kb->ib", L[j:, :j], L[j, :j])
        L[j:, j] /= np.sqrt(L[j, j])
    x = np.repeat(np.eye(k)[:, -p:, None], L.shape[-1], axis=2)
    for j in reversed(range(k)):
        x[j] -= np.einsum("kb,kpb->pb", L[j + 1 :, j], x[j + 1 :])
        x[j] /= L[j, j]
    return x


def _assemble(weights: Float[np.ndarray, "n p m*p"], members: np.ndarray) -> sparse.csc_array:
    n, p, width = weights.shape
    # An absent neighbour has weight 0, and is dropped with the other zeros.
    columns = np.maximum(members, 0)[:, None, :, None] * p + np.arange(p, dtype=np.int32)
    columns = np.repeat(columns, p, axis=1).ravel()
    starts = np.arange(0, weights.size + 1, width, dtype=np.int32)
    matrix = sparse.csr_array((weights.ravel(), columns, starts), shape=(n * p, n * p))
    matrix.eliminate_zeros()
    return matrix.tocsc()
