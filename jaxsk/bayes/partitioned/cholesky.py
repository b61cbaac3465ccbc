"""The Cholesky factor of the sites' correlation matrix, its inverse, and gradients through it."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Int

from jaxsk._core.layout import Layout, Params
from jaxsk.bayes.partitioned.distances import Distances
from jaxsk.bayes.partitioned.innovations import RootSlope
from jaxsk.bayes.partitioned.state import Matrix
from jaxsk.correlations import Correlation

LEAST_NUGGET = 1e-8  # keeps the matrix of a smooth field at near sites positive definite


def correlations(latent: Correlation, nugget: Array, distance: Array) -> Array:
    """The correlation of two different observations at this distance."""
    return (1 - jnp.maximum(nugget, LEAST_NUGGET)) * latent(distance)


def cholesky(layout: Layout, params: Params, distances: Distances) -> tuple[Matrix, Matrix]:
    """The correlation matrix, right on and below its diagonal, and its factor or else NaN."""
    latent, nugget = layout.model(params).latent, params["nugget"]

    def evaluate(h: Array) -> Array:
        # Without the branch, XLA would evaluate ρ inside a gather: for every entry, one at a time.
        return lax.cond(nugget < 1, lambda h: correlations(latent, nugget, h), jnp.zeros_like, h)

    rho = distances.apply(evaluate)
    n = round((2 * len(rho)) ** 0.5 + 0.5)
    i, j = (lax.broadcasted_iota(jnp.int32, (n, n), axis) for axis in (0, 1))
    position: Int[Array, "n n"] = jnp.where(j < i, (i * (i - 1) >> 1) + j, 0)
    below = rho.at[position].get(mode="promise_in_bounds")
    matrix = jnp.where(i == j, 1, below)
    return matrix, lax.linalg.cholesky(matrix, symmetrize_input=False)


def pull_back(
    layout: Layout,
    dtype: type,
    params: Params,
    distances: Distances,
    places: Int[Array, " pairs"],
    root: Matrix,
    slopes: list[RootSlope],
) -> Params:
    """The gradient in the parameters, from the sum of these gradients in their factor L.

    The gradient in the matrix is L⁻ᵀ·S·L⁻¹, for S the symmetric matrix that agrees with LᵀL̄ below
    the diagonal and on it (Murray, 2016). `places` are those of the pairs in the flat matrix.
    The matrices are solved in the precision `dtype`.
    """
    left = jnp.hstack([each.left for each in slopes]).astype(dtype)
    right = jnp.hstack([each.e for each in slopes]).astype(dtype)
    diagonal = jnp.stack([each.diagonal for each in slopes]).sum(axis=0).astype(dtype)
    lower = jnp.tril(left @ right.T) + jnp.diag(diagonal)
    root = root.astype(dtype)
    half = solve_triangular(root, lower + jnp.tril(lower, -1).T, lower=True, trans="T")
    whole = lax.linalg.triangular_solve(root, half, lower=True)
    weights = whole.ravel().at[places].get(mode="promise_in_bounds").astype(float)

    def weighted(params: Params) -> Array:
        latent = layout.model(params).latent
        return weights @ distances.apply(lambda h: correlations(latent, params["nugget"], h))

    return jax.grad(weighted)(params)


def invert(root: Matrix) -> Matrix:
    """The inverse of the factor, which turns a field into its innovations."""
    return solve_triangular(root, jnp.eye(len(root)), lower=True)
