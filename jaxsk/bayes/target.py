"""A fit's posterior in coordinates where it is nearly a standard normal."""

import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, softplus
from jaxtyping import Array, Float
from scipy import linalg

from jaxsk._core.layout import Layout, Params
from jaxsk.bayes.adjusted_likelihood import AdjustedLikelihood
from jaxsk.bayes.adjustment import Adjustment
from jaxsk.bayes.curvature import Scale
from jaxsk.bayes.priors import Prior
from jaxsk.fitting.optimizer.coordinates import Vector
from jaxsk.uncertainty.estimate import Estimate, Matrix


class Target(eqx.Module):
    """The sampler moves w, and `origin + spread @ w` is clipped softly to a point on the `scale`.

    The clip bends only within `softness`, about one error, of `lower` and `upper`. A logit would
    bend the whole posterior of a small nugget, and NUTS would need twice the steps. Every number
    is a leaf, so that other data of the same shape need no compilation.
    """

    likelihood: AdjustedLikelihood
    priors: dict[str, Prior]
    params: Params
    scale: Scale
    origin: Vector
    spread: Matrix
    lower: Vector
    upper: Vector
    softness: Vector

    @classmethod
    def of(
        cls, estimate: Estimate, adjustment: Adjustment | None, priors: dict[str, Prior]
    ) -> Self:
        result, layout, scale = estimate.result, estimate.layout, Scale.of(estimate)
        likelihood = AdjustedLikelihood.of(result, adjustment)
        ends = np.hstack([(prior.lower.ravel(), prior.upper.ravel()) for prior in priors.values()])
        with np.errstate(divide="ignore"):
            lower, upper = np.sort(scale.link(ends), axis=0)
        precision = _precision(estimate, likelihood) + np.diag((4 / (upper - lower)) ** 2)
        centre = scale.link(layout.vector(result.model.params))
        error = np.minimum(estimate.problem.box.stride, (upper - lower) / 4)
        error = np.minimum(error, np.maximum(precision.diagonal(), 1e-300) ** -0.5)
        inside = np.clip(centre, lower + error, upper - error)
        precision += np.diag(
            np.fmax(np.asarray(_prior_curvature(layout, scale, priors, inside)), 0)
        )
        # Neither data nor prior may curve in some direction.
        precision += np.diag(1e-14 * precision.diagonal() + (1e-6 / error) ** 2)
        spread = linalg.solve_triangular(linalg.cholesky(precision), np.eye(layout.size))
        softness = 0.7 * np.linalg.norm(spread, axis=1)
        return cls(
            likelihood, priors, result.model.params, scale, np.clip(centre, lower, upper), spread,
            lower, upper, softness,
        )  # fmt: skip

    def entries(self, w: Float[Array, " p"]) -> Float[Array, " p"]:
        """The free entries on their natural scale."""
        return self.scale.unlink(self._point(w)[0])

    def potential(self, w: Float[Array, " p"]) -> Float[Array, ""]:
        """Minus the log posterior density of w, up to a constant."""
        point, log_slope = self._point(w)
        layout = self.likelihood.layout
        log_prior = _log_prior(layout, self.scale, self.priors, point) + log_slope
        return -log_prior - self.likelihood(self.params | layout.unpack(self.scale.unlink(point)))

    def _point(self, w: Float[Array, " p"]) -> tuple[Float[Array, " p"], Float[Array, ""]]:
        """The point on the `scale`, and its log Jacobian up to a constant."""
        x = self.origin + jnp.dot(self.spread, w)
        below, above = (self.lower - x) / self.softness, (x - self.upper) / self.softness
        point = x + self.softness * (softplus(below) - softplus(above))
        return point, jnp.sum(log_sigmoid(-below) + log_sigmoid(-above))


def _log_prior(layout: Layout, scale: Scale, priors: dict[str, Prior], point: Any) -> Array:
    """The log prior density of a point on the `scale`."""
    entries, slopes = jax.jvp(scale.unlink, (point,), (jnp.ones_like(point),))

    def value(name: str, prior: Prior) -> Array:
        if layout.declarations[name].is_simplex and prior.law.shape() > prior.lower.shape:
            return layout.unpack(entries)[name]  # as for a Dirichlet law, with the last weight
        return entries[layout.slices[name]].reshape(prior.lower.shape)

    return jnp.log(jnp.abs(slopes)).sum() + sum(
        jnp.sum(prior.law.log_prob(value(name, prior))) for name, prior in priors.items()
    )


@functools.partial(jax.jit, static_argnums=0)
def _prior_curvature(layout: Layout, scale: Scale, priors: Any, point: Vector) -> Array:
    log_prior = functools.partial(_log_prior, layout, scale, priors)
    return -jax.jacfwd(jax.grad(log_prior))(point).diagonal()


def _precision(estimate: Estimate, likelihood: AdjustedLikelihood) -> Matrix:
    """Roughly minus the Hessian of the adjusted log likelihood, on the `Scale`."""
    if likelihood.map is not None:
        return likelihood.map.precision
    back = estimate.jacobians()[1] * estimate.slope() / estimate.problem.box.stride
    return likelihood.weight * back.T @ estimate.information() @ back
