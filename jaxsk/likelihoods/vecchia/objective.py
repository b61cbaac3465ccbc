"""The Vecchia likelihood as a fit evaluates it: in batches of one shape, on every core."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxsk._backend.devices import Devices
from jaxsk._core.layout import Layout, Params
from jaxsk._core.parameters import values_of, with_values
from jaxsk.conditioning.batched_cholesky import BOUNDLESS, LANES, chunked, unchunked
from jaxsk.data import Data
from jaxsk.geometry.neighbors import Index
from jaxsk.likelihoods.objective import Evaluation
from jaxsk.likelihoods.pairwise import GROUPS, outer_product
from jaxsk.likelihoods.vecchia.conditionals import Members, kernel
from jaxsk.likelihoods.vecchia.margins import Margins, Standardized, part_of, positions
from jaxsk.likelihoods.vecchia.terms import Terms
from jaxsk.models import Model
from jaxsk.special.normal import LOG_2PI

_DIAGONAL = 1 + 1e-12  # keeps a smooth field's matrix clear of the rounding of its entries
_BATCH = 2**17  # numbers that one call takes in


class VecchiaObjective:
    """The sum of the `terms`, or its estimate from a `sample`.

    Each is a true conditional log density. Their scores are nearly uncorrelated, so that their
    outer product is the information.
    """

    def __init__(
        self, model: Model, layout: Layout, data: Data, terms: Terms, sample: int | None = None
    ) -> None:
        self.terms, self._layout, self._is_multivariate = terms, layout, model.is_multivariate
        self._margins, self._table = Margins(model, layout, data, terms), terms.table(data.cube)
        if model.transforms_gaussian:
            gaussian, moving = model.gaussian, {"nugget", *values_of(model.latent)}
        else:
            gaussian, moving = with_values(model, {"beta": None}), model.params.keys() - {"loc"}
        self._gaussian = part_of(gaussian, [name for name in layout.free if name in moving])
        self._entries, self._devices = positions(layout, self._gaussian.free), Devices.of(None)
        self._kernel = kernel(self._gaussian, data.sites.space, self._devices.platform)
        self._rows, self._weights = terms.sample(sample or len(self._table))
        self._counts = terms.replicates >= 0
        self._axes, self._replicates = terms.points.T.copy(), self._counts.sum(axis=1, dtype=float)
        self.weight = float(self._replicates[self._rows] @ self._weights)

    @np.errstate(all="ignore")  # NaN marks parameters at which a matrix is not definite
    def __call__(self, params: Params) -> Evaluation:
        standardized = self._margins(params, self._table, self._devices)
        by_replicate = np.ascontiguousarray(standardized.values[..., 0].T)
        found = self._each_batch(
            params, by_replicate, functools.partial(self._scores, standardized)
        )
        total = np.einsum("t,tp->p", self._weights, found)
        found *= np.sqrt(self._weights)[:, None]
        blocks = int(np.clip(len(found) // GROUPS, 1, 8))
        groups = np.pad(found, ((0, -len(found) % (blocks * GROUPS)), (0, 0)))
        sums = groups.reshape(-1, blocks, GROUPS, found.shape[1]).sum(axis=0).mT
        return Evaluation(float(total[0]), total[1:], outer_product(sums))

    @np.errstate(all="ignore")
    def logliks(
        self, params: Params, cubes: Float[np.ndarray, "draws replicates sites variables"]
    ) -> Float[np.ndarray, "draws replicates"]:
        """The log likelihood of each replicate of other values. One factorisation serves all."""
        u = self._each_batch(params, np.zeros(self._table.T.shape), lambda members, u, scores: u)
        members = self._members(self._rows)
        whitener, sums = _rows_of(u, members, len(u)), []
        for cube in cubes:
            y, log_jacobian = self._margins(params, self.terms.table(cube), self._devices)
            each = _log_density(u, whitener @ y[..., 0]) + log_jacobian[..., 0]
            replicate = self.terms.replicates[self._counts]
            sums.append(np.bincount(replicate, each[self._counts], len(cube)))
        return np.array(sums)

    def _members(self, rows: Index) -> Int[np.ndarray, "terms members"]:
        """Each term's neighbours and then itself, which also stands for any that is absent."""
        neighbors = self.terms.neighbors[rows]
        return np.column_stack([np.where(neighbors < 0, rows[:, None], neighbors), rows])

    def _each_batch(
        self, params: Params, y: Float[np.ndarray, "width terms"], finish: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """`finish` of the members of each batch and of what the kernel finds for them."""
        flat, n = self._gaussian.flatten(params), self.terms.neighbors.shape[1] + 1
        size = LANES * int(np.clip(_BATCH // (n * (len(y) + 3) * LANES), 1, 32))

        def run(k: int) -> np.ndarray:
            rows = self._rows[k * size : (k + 1) * size]
            members = self._members(np.resize(rows, size))
            with jax.enable_x64(), np.errstate(all="ignore"):  # these are one thread's own
                found: Any = self._kernel(flat, self._inputs(members, y), -(-len(rows) // LANES))
                return finish(*(a[: len(rows)] for a in (members, *map(unchunked, found))))

        return np.concatenate(self._devices.map(run, -(-len(self._rows) // size)))

    def _inputs(self, members: Int[np.ndarray, "terms members"], y: np.ndarray) -> Members:
        index = chunked(members, len(members))
        diagonal = np.where(index == index[:, -1:], BOUNDLESS, _DIAGONAL)
        diagonal[:, -1] = _DIAGONAL
        points, values = (a.take(index, axis=1).swapaxes(0, 1) for a in (self._axes, y))
        variable = self.terms.variable[index] if self._is_multivariate else None
        return Members(points, variable, diagonal, values, self._replicates[index[:, -1]])

    def _scores(
        self, standardized: Standardized, members: np.ndarray, u: np.ndarray, scores: np.ndarray
    ) -> Float[np.ndarray, "terms 1+p"]:
        """Each term, summed over its replicates, and its derivatives."""
        values, rows = standardized.values, members[:, -1]
        whitened = _rows_of(u, members, len(values)) @ values.reshape(len(values), -1)
        whitened = whitened.reshape(len(rows), *values.shape[1:])
        e, counts = whitened[..., 0], self._counts[rows]
        found = np.zeros((len(rows), 1 + self._layout.size))
        log_jacobian = standardized.log_jacobian[rows].sum(axis=1)
        found[:, 0] = np.sum(counts * _log_density(u, e), axis=1) + log_jacobian[:, 0]
        by_margin = log_jacobian - np.einsum("tr,trq->tq", e, whitened)
        found[:, 1 + self._margins.entries] = by_margin[:, 1:]
        found[:, 1 + self._entries] += scores[:, : len(self._entries)]
        return found


def _rows_of(u: Float[np.ndarray, "terms members"], members: Index, size: int) -> sparse.csr_array:
    """The matrix that takes values to innovations."""
    starts = np.arange(0, u.size + 1, u.shape[1])
    return sparse.csr_array((u.ravel(), members.ravel(), starts), shape=(len(u), size))


def _log_density(
    u: Float[np.ndarray, "terms members"], e: Float[np.ndarray, "terms width"]
) -> Float[np.ndarray, "terms width"]:
    return np.log(u[:, -1:]) - (e * e + LOG_2PI) / 2
