"""The full likelihood of a model whose joint laws are Gaussian."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

from jaxsk._backend.memory import machine_memory
from jaxsk._core.errors import InputError
from jaxsk._core.layout import Layout, Params
from jaxsk.data import Data
from jaxsk.data.binding import covariate_effect
from jaxsk.geometry import Lag
from jaxsk.geometry.neighbors import first_equal
from jaxsk.likelihoods.objective import Evaluation, Objective
from jaxsk.special.normal import LOG_2PI

_MATRICES = 20  # n×n arrays alive at once in the gradient, with room to spare


def check_full(model: Any, data: Data) -> None:
    """Refuses a model that has no full likelihood, and data too large for one."""
    if not model.is_gaussian:
        raise InputError(
            f"{type(model).__name__} has no full likelihood: use likelihood='pairwise', or wrap "
            "the model in MomentMatched for its Gaussian approximation."
        )
    n = len(data.sites) * data.n_variables
    needed, budget = _MATRICES * 8 * n**2, machine_memory() / 2
    if needed > budget:
        raise InputError(
            f"The full likelihood of {n:,} observations needs about {needed / 2**30:,.0f} GB, more "
            f"than half of this machine's memory: use likelihood='pairwise', or at most "
            f"{int((budget / _MATRICES / 8) ** 0.5):,} observations."
        )


def without_copies(data: Data) -> Data:
    """Blanks the repeats of a variable if all agree: the likelihood would have no maximum."""
    if (first := first_equal(data.sites.points)) is None:
        return data
    cube, is_later = data.cube, (first != np.arange(len(first)))[:, None]
    repeats = is_later & ~np.isnan(cube + cube[:, first])
    copies = repeats & np.all((cube == cube[:, first]) | ~repeats, axis=(0, 1))
    if not copies.any():
        return data
    return data.with_values(np.where(copies, np.nan, cube).reshape(data.values.shape))


def joint_moments(
    model: Any, data: Data, distance: Float[Array, "sites sites"]
) -> tuple[Float[Array, "#replicates n"], Float[Array, "n n"]]:
    """The mean and the covariance matrix of one replicate. Variables run fastest."""
    n, count = data.cube.shape[1:]
    if model.is_multivariate:
        variable = np.arange(count)
        components = variable[:, None, None], variable
        covariance = model.covariance(distance[:, None, :, None], components)
    else:
        covariance = model.covariance(distance)
    variance = jnp.broadcast_to(model.variance, (n, count)).ravel()
    covariance = jnp.where(
        jnp.eye(n * count, dtype=bool), variance, covariance.reshape(n * count, -1)
    )
    mean = covariate_effect(model, data.sites) + model.mean + jnp.zeros((n, count))
    return mean.reshape(-1, n * count), covariance


def full_loglik(
    model: Any, data: Data, distance: Float[Array, "sites sites"], same_gaps: bool = False
) -> Float[Array, ""]:
    """The Gaussian log likelihood with the model's mean and covariance, over all replicates.

    `same_gaps` promises that every replicate lacks the same values, so that one factor serves all.
    """
    mean, covariance = joint_moments(model, data, distance)
    seen = ~jnp.isnan(data.cube).reshape(-1, len(covariance))
    residual = jnp.where(seen, jnp.nan_to_num(data.cube).reshape(seen.shape) - mean, 0.0)

    def observed(seen: Array, residual: Array) -> Array:
        """A missing value becomes an independent standard normal at 0, whose term is known."""
        matrix = jnp.where(seen[:, None] & seen, covariance, jnp.eye(len(seen)))
        return _normal_logpdf(matrix, residual) - len(residual) * seen.sum() * LOG_2PI / 2

    if same_gaps:
        return observed(seen[0], residual)
    return jax.lax.map(
        jax.checkpoint(lambda each: observed(*each)), (seen, residual[:, None])
    ).sum()


@jax.custom_jvp
def _normal_logpdf(matrix: Float[Array, "n n"], residual: Float[Array, "replicates n"]) -> Array:
    """−½·Σ (log det C + xᵀC⁻¹x) over the rows x."""
    factor = cho_factor(matrix, lower=True)
    half_log_det = jnp.log(jnp.diagonal(factor[0])).sum()
    return -len(residual) * half_log_det - jnp.sum(residual.T * cho_solve(factor, residual.T)) / 2


@_normal_logpdf.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """One inverse is much cheaper than differentiating the factorisation."""
    (matrix, residual), (dmatrix, dresidual) = primals, tangents
    factor = cho_factor(matrix, lower=True)
    inverse, solved = cho_solve(factor, jnp.eye(len(matrix))), cho_solve(factor, residual.T)
    slope = (solved @ solved.T - len(residual) * inverse) / 2
    return _normal_logpdf(*primals), jnp.sum(slope * dmatrix) - jnp.sum(solved.T * dresidual)


def lag_matrix(layout: Layout, data: Data) -> Float[np.ndarray, "sites sites"] | Lag:
    """The `h` between all sites."""
    points = data.sites.points
    return layout.model({}).latent.lag(points[:, None], points, data.sites.space)


def has_same_gaps(data: Data) -> bool:
    missing = np.isnan(data.cube)
    return bool(np.all(missing == missing[0]))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _value_and_gradient(
    layout: Layout, same_gaps: bool, params: Params, data: Data, distance: Array
) -> tuple[Array, Array]:
    def value(vector: Array) -> Array:
        return full_loglik(layout.model(params | layout.unpack(vector)), data, distance, same_gaps)

    return jax.value_and_grad(value)(layout.vector(params))


class FullObjective:
    """The full log likelihood. A pairwise `guide` lends it the scale of each parameter."""

    def __init__(self, layout: Layout, data: Data, guide: Objective) -> None:
        self._layout, self._guide, self._same_gaps = layout, guide, has_same_gaps(data)
        self._inputs = jax.device_put((data, lag_matrix(layout, data)))
        self.weight = float(data.n_observed)

    def __call__(self, params: Params) -> Evaluation:
        value, gradient = _value_and_gradient(self._layout, self._same_gaps, params, *self._inputs)
        information = self._guide(params).information * (self.weight / self._guide.weight)
        return Evaluation(float(value), np.asarray(gradient), information)
