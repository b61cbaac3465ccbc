"""H, minus the Hessian of the log likelihood, by forward differentiation of its gradient."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsk._backend.tuning import tuning
from jaxsk._core.layout import Layout, Params
from jaxsk.data import Data
from jaxsk.fitting.optimizer.coordinates import Vector
from jaxsk.likelihoods.full import full_loglik, has_same_gaps, lag_matrix
from jaxsk.likelihoods.objective import Objective
from jaxsk.likelihoods.pairwise import PairwiseObjective, block_sums
from jaxsk.likelihoods.vecchia import VecchiaObjective
from jaxsk.uncertainty.estimate import Estimate, Matrix

_LITTLE_WORK = 300_000  # rows times columns, below which optimising the kernel does not pay
_WEAK = 0.1  # an eigenvalue of H with a unit diagonal, in which a sample leaves an error of 0.01
_SLICE = 2**19  # rows in memory at once


def curvature(estimate: Estimate) -> Matrix:
    """H in working coordinates. One column at a time, so that memory is that of a gradient."""
    H = _products(estimate, estimate.problem.objective, np.eye(estimate.layout.size))
    H = (H + H.T) / (2 * estimate.share)
    return _sharpened(estimate, H) if estimate.share < 1 and np.isfinite(H).all() else H


def _sharpened(estimate: Estimate, H: Matrix) -> Matrix:
    """A sample's H, made exact in the weak directions, which its noise would swamp."""
    inside, data, pairs = estimate.inside, estimate.problem.data, estimate.result.pairs
    size = np.sqrt(np.maximum(np.abs(H.diagonal()), 1e-300))
    values, vectors = np.linalg.eigh((H / size / size[:, None])[np.ix_(inside, inside)])
    weak = np.eye(len(H))[:, inside] @ vectors[:, values < _WEAK]
    if pairs is None or not weak.size:
        return H
    step, directions = max(1, _SLICE // data.n_replicates), weak.T / size
    parts = (estimate.pairwise(data, pairs[k : k + step]) for k in range(0, len(pairs), step))
    error = sum(_products(estimate, part, directions) for part in parts) - directions @ H
    # The least symmetric change that gives those products.
    dual = weak * size[:, None]
    return H + dual @ error + (dual @ error).T - dual @ (error @ directions.T) @ dual.T


def _products(
    estimate: Estimate, objective: Objective, directions: Float[np.ndarray, "k p"]
) -> Float[np.ndarray, "k p"]:
    """This objective's H times each direction."""
    problem, layout, slope = estimate.problem, estimate.layout, estimate.slope()
    if isinstance(objective, VecchiaObjective):  # its gradient is put together on the host
        hessian = estimate.differences(lambda params: objective(params).gradient, estimate.params)
        return -(directions * slope) @ hessian * slope
    if isinstance(objective, PairwiseObjective):
        conditional = estimate.result.likelihood == "conditional"
        devices, work = (
            problem.settings.devices,
            estimate.result.n_pairs * problem.data.n_replicates,
        )
        small = devices.platform == "cpu" and work * layout.size < _LITTLE_WORK
        kernel = _pairwise_kernel(layout, conditional, devices.platform, small)
        parts: Any = objective.blocks()
    else:
        kernel = functools.partial(_full_kernel, layout, has_same_gaps(problem.data))
        parts = iter([jax.device_put((problem.data, lag_matrix(layout, problem.data)))])

    def of_part(some: list[Any], k: int) -> list[np.ndarray]:
        with jax.enable_x64():  # the setting is one thread's own
            return [np.asarray(kernel(estimate.params, d * slope, *some[k])) for d in directions]

    # The first part compiles the kernel, which other threads must not do again.
    columns = [of_part([next(parts)], 0)]
    while some := list(itertools.islice(parts, 16)):
        columns += problem.settings.devices.map(functools.partial(of_part, some), len(some))
    return -np.sum(columns, axis=0) * slope


def along(
    function: Callable[[Params], Any], layout: Layout, params: Params, direction: Vector
) -> tuple[Any, Any]:
    """A function of the parameters, and its derivative as the free entries move that way."""
    return jax.jvp(
        lambda vector: function(params | layout.unpack(vector)),
        (layout.vector(params),),
        (direction,),
    )


@functools.lru_cache(maxsize=128)
def _pairwise_kernel(
    layout: Layout, conditional: bool, platform: str, small: bool
) -> Callable[..., Array]:
    def change(params: Params, direction: Vector, block: Any, count: Array) -> Array:
        sums = functools.partial(
            block_sums, layout, conditional, platform, block=block, count=count
        )
        return along(sums, layout, params, direction)[1][0, 1:].sum(axis=-1)

    options = {"xla_backend_optimization_level": 0} if small else tuning(platform).compiler_options
    return jax.jit(change, compiler_options=options)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _full_kernel(
    layout: Layout, same_gaps: bool, params: Params, direction: Vector, data: Data, distance: Array
) -> Array:
    def value(vector: Array) -> Array:
        return full_loglik(layout.model(params | layout.unpack(vector)), data, distance, same_gaps)

    return jax.jvp(jax.grad(value), (layout.vector(params),), (direction,))[1]
