"""H, minus the Hessian of the log likelihood, by forward differentiation of its gradient."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxsk.data import Data
from jaxsk.inference.box import Vector
from jaxsk.inference.full import distance_matrix, full_loglik, has_same_gaps
from jaxsk.inference.lanes import tuning
from jaxsk.inference.layout import Layout, Params
from jaxsk.inference.pairwise import PairwiseObjective, block_sums
from jaxsk.inference.uncertainty.estimate import Estimate, Matrix

_LITTLE_WORK = 300_000  # rows times columns, for which optimising the kernel costs more than it saves


def curvature(estimate: Estimate) -> Matrix:
    """H in working coordinates. One column at a time, so that memory is that of a gradient."""
    problem, layout, slope = estimate.problem, estimate.layout, estimate.slope()
    if isinstance(problem.objective, PairwiseObjective):
        conditional = estimate.result.likelihood == "conditional"
        platform = problem.settings.devices.platform
        small = platform == "cpu" and problem.objective.n_rows * layout.size < _LITTLE_WORK
        kernel = _pairwise_kernel(layout, conditional, platform, small)
        parts: Any = problem.objective.blocks()
    else:
        kernel = functools.partial(_full_kernel, layout, has_same_gaps(problem.data))
        parts = [jax.device_put((problem.data, distance_matrix(problem.data)))]
    columns = [
        [np.asarray(kernel(estimate.params, direction, *part)) for direction in np.diag(slope)]
        for part in parts
    ]
    hessian = np.sum(columns, axis=0) * slope / estimate.share
    return -(hessian + hessian.T) / 2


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
def _pairwise_kernel(layout: Layout, conditional: bool, platform: str, small: bool) -> Callable[..., Array]:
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
