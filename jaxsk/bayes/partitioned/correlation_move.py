"""The move of the correlation's parameters, which takes the one Cholesky factor of a sweep.

With g = L·e, a censored value bounds its own innovation e, given those before it. The move holds
the loose form of these innovations, so that the imputed values take on the new correlation and
only the seen ones judge it.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxsk._core.layout import Layout
from jaxsk.bayes.partitioned.priors import Priors
from jaxsk.bayes.partitioned.shared_moves import carry, log_priors
from jaxsk.bayes.partitioned.state import (
    CensoredData,
    Grid,
    State,
    SweepNoise,
    accepts,
    at_sites,
    loosen,
    restore,
    standardize,
    tighten,
)
from jaxsk.bayes.partitioned.walk import Factor, adapted
from jaxsk.correlations import Correlation
from jaxsk.geometry import Space
from jaxsk.special.elementary import log, materialize

Matrix = Float[Array, "sites sites"]
LEAST_NUGGET = 1e-8  # keeps the matrix of a smooth field at near sites positive definite
_SMALL = 64  # rows of a triangle that is inverted whole


def correlations(latent: Correlation, nugget: Array, distance: Array) -> Array:
    """Of two different observations."""
    return (1 - jnp.maximum(nugget, LEAST_NUGGET)) * latent(distance)


def cholesky(latent: Correlation, nugget: Array, distances: Float[Array, " pairs"]) -> Matrix:
    """The factor, from the distances below the diagonal. It is NaN where there is none."""
    n = round((2 * len(distances)) ** 0.5 + 0.5)
    i, j = (lax.broadcasted_iota(jnp.int32, (n, n), axis) for axis in (0, 1))
    position: Int[Array, "n n"] = jnp.where(j < i, (i * (i - 1) >> 1) + j, 0)
    # Without the branch, XLA would evaluate ρ inside the gather: for every entry, one at a time.
    rho = lax.cond(nugget < 1, lambda h: correlations(latent, nugget, h), jnp.zeros_like, distances)
    below = rho.at[position].get(mode="promise_in_bounds")
    return lax.linalg.cholesky(jnp.where(i == j, 1, below), symmetrize_input=False)


def pair_distances(space: Space, points: np.ndarray) -> Float[np.ndarray, " pairs"]:
    """The distances below the diagonal, row by row."""
    rows = [space.distance(point, points[:i]) for i, point in enumerate(points)]
    return np.concatenate(rows)


def update_correlation(
    layout: Layout,
    names: tuple[str, ...],
    priors: Priors,
    distances: Array,
    observed: CensoredData,
    state: State,
    factor: Factor,
    gain: Array,
    noise: SweepNoise,
) -> tuple[State, Factor, Array, Array]:
    """One Metropolis step: the state, the adapted factor, whether it was taken, and its log ratio.

    `scale` is in the block, as the data tie it to the lengthscale.
    """
    (params, cells), slope = carry(
        priors, (state.params, state.cells), names, factor @ noise.normal
    )
    if "skew" in priors.unpack():  # skew·z keeps its size
        ratio = state.params["scale"] / params["scale"]
        params, slope = params | {"skew": params["skew"] * ratio}, slope + jnp.log(ratio)
    root = cholesky(layout.model(params).latent, params["nugget"], distances)
    trial = state._replace(params=params, cells=cells)

    g, limit = (standardize(each, observed, state) for each in (state.values, observed.level))
    e, weight = state.whitener @ g, jnp.diag(state.whitener)[:, None]
    bound = e + (limit - g) * weight
    eta = loosen(e, bound, observed.censored)
    before = _log_density(eta, bound, weight, priors, observed, state)[0]
    bound = _bounds(root, eta, observed, standardize(observed.level, observed, trial))
    after, e = _log_density(eta, bound, 1 / jnp.diag(root)[:, None], priors, observed, trial)

    def taken() -> State:
        whitener = _inverse(root)
        values = restore(root @ e, observed, trial)
        precision = (
            materialize(whitener.T) @ whitener
        )  # a product of a transpose takes a slower path
        return trial._replace(values=values, whitener=whitener, precision=precision)

    take = accepts(log_ratio := after - before + slope, noise.exponential)
    factor = adapted(factor, noise.normal, log_ratio, gain)
    return lax.cond(take, taken, lambda: state), factor, take, log_ratio


def _log_density(
    eta: Grid, bound: Grid, weight: Array, priors: Priors, observed: CensoredData, state: State
) -> tuple[Array, Grid]:
    """The log posterior in terms of η, and the innovations. `weight` is 1/Lᵢᵢ."""
    e, slope = tighten(eta, bound, observed.seen, observed.censored)
    seen = log(weight) + at_sites(log(state.cells.a), state.member)
    total = jnp.sum(jnp.where(observed.seen, seen, slope) - e * e / 2)
    return total + log_priors(priors, state.params, state.cells), e


def _bounds(root: Matrix, eta: Grid, observed: CensoredData, limits: Grid) -> Grid:
    """Each innovation's bound: (limit − Σⱼ Lᵢⱼ·eⱼ)/Lᵢᵢ over the sites j before it."""

    def advance(e: Grid, site: tuple) -> tuple[Grid, Array]:
        i, row, limit, eta, seen, censored = site
        bound = (limit - row @ e) / row[i]
        return e.at[i].set(tighten(eta, bound, seen, censored)[0], mode="promise_in_bounds"), bound

    def in_turn() -> Grid:
        sites = jnp.arange(len(root), dtype=jnp.uint32), root, limits, eta, *observed[1:3]
        return lax.scan(advance, jnp.zeros_like(eta), sites)[1]

    return lax.cond(
        observed.seen.all(), lambda: solve_triangular(root, limits, lower=True), in_turn
    )


def _inverse(root: Matrix) -> Matrix:
    """By halves, since a matrix product runs several times faster than a triangular solve."""
    if len(root) <= _SMALL:
        return solve_triangular(root, jnp.eye(len(root)), lower=True)
    half = len(root) // 2
    first, last = _inverse(root[:half, :half]), _inverse(root[half:, half:])
    corner = -last @ (root[half:, :half] @ first)
    return jnp.block([[first, jnp.zeros(corner.T.shape)], [corner, last]])
