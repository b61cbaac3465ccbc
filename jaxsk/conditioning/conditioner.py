"""From sets of points to the weights and the covariance of their targets, on the host."""

import functools
import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Float, Int

from jaxsk._backend.batches import map_entries
from jaxsk._backend.devices import platform_of
from jaxsk._backend.one_kernel import map_first, without_one_kernel
from jaxsk._backend.settings import own_settings
from jaxsk._backend.tuning import TunedJit, filtered_jit, sets_at_once, tuned_jit
from jaxsk.conditioning.batched_cholesky import solver_for
from jaxsk.conditioning.correlation_table import CorrelationTable, tabulate_kernel
from jaxsk.conditioning.jitter import JITTERS, not_definite
from jaxsk.conditioning.kernels import Kernel
from jaxsk.conditioning.sets import (
    LANES,
    Members,
    at_both_ends,
    count_chunks,
    from_lanes,
    in_lanes,
    packed_entries,
)
from jaxsk.geometry import Space

_BATCH = 2**20  # matrix entries in one call
Points: TypeAlias = Float[np.ndarray, "... axes"]


class Regression(NamedTuple):
    """The targets' Gaussian distribution given the neighbours, as in `Solver`."""

    weights: Float[np.ndarray, "sets targets neighbors"]
    covariance: Float[np.ndarray, "sets targets targets"]


class Conditioner:
    """Conditions Gaussian values with this kernel on their neighbours.

    Args:
        kernel: The correlation of two different observations.
        space: Where the points lie.
        tabulated: Whether to look correlations up in a table, where they depend on distance alone.
            That makes a costly kernel as quick as any.
        platform: The kind of device to compile for, by default JAX's.
    """

    def __init__(
        self, kernel: Kernel, space: Space, tabulated: bool = False, platform: str | None = None
    ) -> None:
        self.kernel, self.space = kernel, space
        self._platform = platform or platform_of()
        self._table = None
        if tabulated and not kernel.latent.needs_lag:
            self._table = tabulate_kernel(kernel, space)

    def between(self, p: Points, q: Points, i: Any, j: Any) -> Float[np.ndarray, "..."]:
        """The correlation of variable i at p and variable j at q. All four broadcast."""
        if self._table is None:
            return self.exactly_between(p, q, i, j)
        chord = Space(self.space.dim).distance(p, q)
        result = map_entries(_look_up, self._table, chord, i, j)
        gaps = np.isnan(result)
        if gaps.any():
            p, q = (np.broadcast_to(end, (*gaps.shape, self.space.dim))[gaps] for end in (p, q))
            i, j = (np.broadcast_to(end, gaps.shape)[gaps] for end in (i, j))
            result[gaps] = self.exactly_between(p, q, i, j)
        return result

    def exactly_between(self, p: Points, q: Points, i: Any, j: Any) -> Float[np.ndarray, "..."]:
        """The same, never from the table."""
        return self.kernel.entries(self.kernel.latent.lag(p, q, self.space), i, j)

    @property
    def quickest(self) -> CorrelationTable | Kernel:
        """What `correlate` takes. A table gives NaN where the kernel must be asked."""
        return self.kernel if self._table is None else self._table

    def batch_size(self, members: int) -> int:
        """The most sets of so many members that `condition` takes."""
        if self._platform != "cpu":
            return sets_at_once(self._platform, members)
        return LANES * int(np.clip(_BATCH // members**2 // LANES, 1, 32))

    def condition(
        self,
        points: Float[np.ndarray, "sets members axes"],
        variable: Int[np.ndarray, " members"],
        variances: Float[np.ndarray, "sets members"],
        definite: bool = False,
    ) -> Regression:
        """Each set with the least jitter that it needs. Its targets are its last of each variable.

        Args:
            points, variable: Those of the members.
            variances: The diagonal, with `ABSENT` where a set lacks a neighbour.
            definite: Whether the targets' covariance must be positive definite, as for a draw.
        """
        count, size = len(points), self.batch_size(len(variable))
        if self._platform != "cpu":  # which would work through all the spare chunks
            size = min(size, LANES * 8 ** math.ceil(math.log(count_chunks(count), 8)))
        given = len(variable) - self.kernel.count
        takes_jitter = (np.arange(len(variable)) < given) | definite
        failed, added = np.ones(count, bool), np.zeros((count, 1))
        with own_settings():
            packed = self._matrices(in_lanes(points, size), variable, count_chunks(count))
            for jitter in JITTERS[1:] if definite else JITTERS:
                added[failed] = jitter.added
                diagonal = in_lanes(variances + added * takes_jitter, size)
                found = _solve(self._platform, given, packed, diagonal, count_chunks(count))
                weights, covariance, pivot = (from_lanes(part, count) for part in found)
                if definite:
                    least = np.linalg.eigvalsh(np.nan_to_num(covariance))[:, 0]
                    pivot = np.minimum(pivot, least)
                failed &= ~(pivot >= jitter.least_pivot)
                if not failed.any():
                    return Regression(weights, covariance)
        raise not_definite(self.space)

    def _matrices(
        self, points: np.ndarray, variable: np.ndarray, n_chunks: int
    ) -> Float[Any, "chunks packed lanes"]:
        """The packed matrices of points in lanes."""
        variables = variable[:, None].astype(np.int32) if self.kernel.count > 1 else None
        if self._table is None:
            inputs = points, variables, np.asarray(n_chunks)
            return _from_kernel(self._platform, self.space, self.kernel, *inputs)
        packed = _from_table(self._platform, self._table, points, variables, n_chunks)
        if not np.isnan(np.asarray(packed).min()):
            return packed
        mended, (column, row) = np.array(packed), packed_entries(len(variable))
        gaps = np.unravel_index(np.flatnonzero(np.isnan(mended)), mended.shape)
        chunk, entry, lane = gaps
        p, q = (points[chunk, end[entry], :, lane] for end in (column, row))
        mended[gaps] = self.exactly_between(p, q, variable[column[entry]], variable[row[entry]])
        return mended


def correlate(
    source: CorrelationTable | Kernel, space: Space, p: Array, q: Array, i: Any, j: Any
) -> Float[Array, "..."]:
    """`Conditioner.between` inside compiled code."""
    if isinstance(source, CorrelationTable):
        return source(Space(space.dim).distance(p, q), i, j)
    h: Any = source.latent.lag(p, q, space)
    return source(h, i, j)


_look_up = TunedJit(CorrelationTable.__call__, effort="default")


@tuned_jit(static=1, effort="full")
def _from_table(
    platform: str, table: CorrelationTable, points: Array, variable: Array | None, n_chunks: Array
) -> Float[Array, "chunks packed lanes"]:
    def chunk(points: Array) -> Array:
        p, q = at_both_ends(points)
        i, j = (0, 0) if variable is None else at_both_ends(variable)
        return table(Space(p.shape[1]).distance(p.mT, q.mT), i, j)

    with without_one_kernel():  # in which the look-ups take half as long again
        return map_first(chunk, points, n_chunks, platform)


@functools.partial(filtered_jit, effort="usual")
def _from_kernel(
    platform: str,
    space: Space,
    kernel: Kernel,
    points: Array,
    variable: Array | None,
    n_chunks: Array,
) -> Float[Array, "chunks packed lanes"]:
    def chunk(points: Array) -> Array:
        return kernel(*Members(points, variable).separations(kernel.latent, space))

    return map_first(chunk, points, n_chunks, platform)


@tuned_jit(static=2)
def _solve(
    platform: str, given: int, packed: Array, diagonal: Array, n_chunks: Array
) -> tuple[Array, Array, Array]:
    def chunk(matrices: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        solver = solver_for(platform)(*matrices, given)
        return solver.weights, solver.covariance, solver.least_pivot

    return map_first(chunk, (packed, diagonal), n_chunks, platform)
