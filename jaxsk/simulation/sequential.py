"""Draws of near-linear cost: each place given its nearest earlier ones (Vecchia, 1988)."""

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from jaxsk._backend.batches import batches, map_batches
from jaxsk._backend.memory import require_memory
from jaxsk._core.errors import InputError
from jaxsk.conditioning.conditioner import Conditioner
from jaxsk.conditioning.jitter import ABSENT
from jaxsk.conditioning.kernels import Kernel
from jaxsk.conditioning.sets import LANES
from jaxsk.geometry import Space
from jaxsk.geometry.ordering import coarse_to_fine, earlier_neighbors

_BYTES = 48  # for each weight and entry, with room to spare


class Sequential:
    """The field x solves U·x = S·e, for a sparse lower-triangular U with a diagonal of 1.

    A row of U holds the negated kriging weights of a value on the places before it. S has a block
    for each place: the Cholesky factor of the covariance that those weights leave.
    """

    method = "sequential"

    def __init__(
        self, kernel: Kernel, points: Float[np.ndarray, "n dim"], space: Space, neighbors: int
    ) -> None:
        n, p = len(points), kernel.count
        neighbors = min(neighbors, n - 1)
        _check_size(n * p, p * (neighbors + 1), f"{n * p:,} values with neighbors={neighbors:,}")
        search = kernel.latent.search_points(points, space)
        order = coarse_to_fine(search)
        points = points[order]
        own = np.arange(n, dtype=np.int32)
        members = np.column_stack([earlier_neighbors(search[order], neighbors), own])
        conditioner, variable = Conditioner(kernel, space), np.tile(range(p), neighbors + 1)
        rows, self._factors = np.empty((n, p, len(variable))), np.empty((n, p, p))

        def fill(part: slice) -> None:
            places = members[part].repeat(p, axis=1)
            variances = np.where(places < 0, ABSENT, 1.0)
            found = conditioner.condition(points.take(places, axis=0), variable, variances, True)
            rows[part, :, :-p] = np.where(places[:, None, :-p] < 0, 0.0, -found.weights)
            rows[part, :, -p:] = np.eye(p)
            self._factors[part] = np.linalg.cholesky(found.covariance)

        list(map_batches(fill, batches(n, conditioner.batch_size(len(variable)))))
        self._matrix = _assemble(rows, members)
        self._position, self.size = np.argsort(order), n * p

    def __call__(
        self, noise: Float[np.ndarray, "fields size"]
    ) -> Float[np.ndarray, "fields places variables"]:
        shape = len(noise), *self._factors.shape[:2]
        errors = np.einsum("nab,fnb->fna", self._factors, noise.reshape(shape)).reshape(noise.shape)
        # The solver leaves a matrix with a diagonal of 1 as it is, so it need not copy ours.
        fields = spsolve_triangular(self._matrix, errors.T, overwrite_A=True, unit_diagonal=True)
        return fields.T.reshape(shape)[:, self._position]


def _check_size(values: int, members: int, job: str) -> None:
    way_out = "use fewer neighbors or sites"
    require_memory(_BYTES * members * (values + LANES * members), job, way_out, share=1.0)
    if values * members >= 2**31:
        raise InputError(f"{job} have more weights than a sparse matrix can number: {way_out}.")


def _assemble(rows: Float[np.ndarray, "n p members"], places: np.ndarray) -> sparse.csc_array:
    n, p, width = rows.shape
    # An absent neighbour has weight 0, and is dropped with the other zeros.
    columns = np.maximum(places, 0)[:, None, :, None] * p + np.arange(p, dtype=np.int32)
    columns = np.repeat(columns, p, axis=1).ravel()
    starts = np.arange(0, rows.size + 1, width, dtype=np.int32)
    matrix = sparse.csr_array((rows.ravel(), columns, starts), shape=(n * p, n * p))
    matrix.eliminate_zeros()
    return matrix.tocsc()
