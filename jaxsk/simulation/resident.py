"""The three samplers on an accelerator, which keeps their factors and makes their draws.

The random numbers come from the host, so that a key gives the same field on any device.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsk._backend.batches import padded
from jaxsk._backend.memory import require_memory
from jaxsk._backend.tuning import at_once, filtered_jit, sets_at_once, tuned_jit
from jaxsk.conditioning.jitter import ABSENT, JITTERS, not_definite
from jaxsk.conditioning.kernels import Kernel
from jaxsk.conditioning.sets import Members
from jaxsk.conditioning.solver import DenseSolver
from jaxsk.geometry import Space
from jaxsk.geometry.ordering import coarse_to_fine, earlier_neighbors

_BLOCK = 2**14  # places that one step of the sequential solve takes, at most


@tuned_jit()
def cholesky_factor(lower_half: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Array]:
    """The factor, and whether the matrix has one."""
    factor = lax.linalg.cholesky(lower_half, symmetrize_input=False)
    return factor, jnp.isfinite(factor).all()


@tuned_jit()
def times_factor(factor: Float[Array, "n rank"], noise: Float[Array, "fields rank"]) -> Array:
    return noise @ factor.T


@tuned_jit(static=1)
def convolve(torus: tuple[int, ...], root: Array, nodes: Any, noise: Array) -> Array:
    """A draw of `Circulant`."""
    axes = tuple(range(1, 1 + len(torus)))
    waves = jnp.fft.rfftn(noise.reshape(len(noise), *torus, -1), axes=axes)
    waves = jnp.sum(root * waves[..., None, :], axis=-1)
    return jnp.fft.irfftn(waves, torus, axes)[:, *nodes]


class ResidentSequential:
    """`Sequential`, for one variable."""

    method = "sequential"

    def __init__(
        self,
        kernel: Kernel,
        points: Float[np.ndarray, "n dim"],
        space: Space,
        neighbors: int,
        platform: str,
    ) -> None:
        self.size, neighbors = len(points), min(neighbors, len(points) - 1)
        job = f"{self.size:,} values with neighbors={neighbors:,}"
        require_memory(24 * neighbors * self.size, job, "use fewer neighbors or sites", share=1.0)
        search = kernel.latent.search_points(points, space)
        order = coarse_to_fine(search)
        block = min(_BLOCK, 2 ** math.ceil(math.log2(self.size)))
        length = self.size + -self.size % block
        earlier = earlier_neighbors(search[order], neighbors)
        earlier = np.pad(earlier, ((0, length - self.size), (0, 0)), constant_values=-1)
        self._earlier, self._position = jax.device_put((earlier, np.argsort(order)))
        lanes = min(sets_at_once(platform, neighbors + 1), block)
        inputs = kernel, padded(points[order], length), self._earlier
        self._weights, self._sd, is_definite = _regress(space, lanes, *inputs)
        if not is_definite:
            raise not_definite(space)

    def __call__(
        self, noise: Float[np.ndarray, "fields size"]
    ) -> Float[np.ndarray, "fields places variables"]:
        length, neighbors = self._earlier.shape
        block = min(at_once(8 * neighbors * len(noise), _BLOCK), length)
        fields = _substitute(block, self._earlier, self._weights, self._sd, self._position, noise)
        return np.array(fields)[..., None]


@filtered_jit
def _regress(
    space: Space, lanes: int, kernel: Kernel, points: Array, earlier: Int[Array, "n neighbors"]
) -> tuple[Float[Array, "n neighbors"], Float[Array, " n"], Array]:
    """Each place's weights and conditional sd, with the least jitter that it needs."""
    added, least_pivots = jnp.array(JITTERS[1:]).T

    def chunk(rows: Array) -> tuple[Array, Array, Array]:
        index = jnp.vstack([earlier[rows].T, rows])
        packed = kernel(*Members(points[index].mT, None).separations(kernel.latent, space))

        def attempt(state: tuple) -> tuple:
            k, weights, variance, failed = state
            diagonal = jnp.where(index < 0, ABSENT, 1.0) + added[k]
            solver = DenseSolver(packed, diagonal, len(index) - 1)
            weights = jnp.where(failed, solver.weights[0], weights)
            variance = jnp.where(failed, solver.covariance[0, 0], variance)
            passed = (solver.least_pivot >= least_pivots[k]) & (variance >= least_pivots[k])
            return k + 1, weights, variance, failed & ~passed

        first = 0, jnp.zeros(index[:-1].shape), jnp.zeros(lanes), jnp.ones(lanes, bool)
        found = lax.while_loop(
            lambda state: state[3].any() & (state[0] < len(added)), attempt, first
        )
        _, weights, variance, failed = found
        return jnp.where(index[:-1] < 0, 0.0, weights).T, jnp.sqrt(variance), failed

    rows = jnp.arange(len(earlier), dtype=jnp.int32).reshape(-1, lanes)
    weights, sd, failed = lax.map(chunk, rows)
    return weights.reshape(earlier.shape), sd.ravel(), ~failed.any()


@tuned_jit(static=1)
def _substitute(
    block: int, earlier: Array, weights: Array, sd: Array, position: Array, noise: Array
) -> Float[Array, "fields places"]:
    """Forward substitution, a block of places at a time.

    A sweep settles each place whose neighbours are settled, and few neighbours share a block. So a
    block is swept until nothing changes, which gives the exact solution.
    """
    errors = sd[:, None] * jnp.pad(noise.T, ((0, len(sd) - noise.shape[1]), (0, 0)))

    def solve_block(k: Array, fields: Array) -> Array:
        index, own, error = (
            lax.dynamic_slice_in_dim(each, k * block, block) for each in (earlier, weights, errors)
        )

        def sweep(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            fields, old, _ = state
            new = error + jnp.sum(own[..., None] * fields[index], axis=1)
            fields = lax.dynamic_update_slice_in_dim(fields, new, k * block, 0)
            return fields, new, jnp.any(jnp.abs(new - old) > 0)

        return lax.while_loop(lambda state: state[2], sweep, (fields, 0 * error, True))[0]

    return lax.fori_loop(0, len(sd) // block, solve_block, jnp.zeros_like(errors))[position].T
