"""The curvature adjustment of Ribatet, Cooley and Davison (2012): ℓ(θ̂ + C·(θ − θ̂))."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from jaxsk._core.parameters import is_traced
from jaxsk.fitting.optimizer.coordinates import Vector
from jaxsk.uncertainty import Uncertainty
from jaxsk.uncertainty.estimate import Estimate, Mask, Matrix
from jaxsk.uncertainty.sandwich import Sandwich
from jaxsk.uncertainty.scores import Variability


class Scale(NamedTuple):
    """Each free entry as a fit has it: as itself, its logarithm or its reciprocal.

    A nugget stays as it is. Its logit would put an estimate of 0 at −∞, and stretch the errors of
    one near 0 without limit.
    """

    is_log: Mask
    is_reciprocal: Mask

    @classmethod
    def of(cls, estimate: Estimate) -> Self:
        return cls(estimate.problem.box.is_log, estimate.problem.box.is_reciprocal)

    def link(self, entries: Float[Any, " p"]) -> Float[Any, " p"]:
        return self._apply("log", entries)

    def unlink(self, point: Float[Any, " p"]) -> Float[Any, " p"]:
        return self._apply("exp", point)

    def _apply(self, name: str, x: Any) -> Any:
        xp: Any = jnp if is_traced((self, x)) else np
        x = xp.where(self.is_log, getattr(xp, name)(xp.where(self.is_log, x, 1.0)), x)
        return xp.where(self.is_reciprocal, 1 / xp.where(self.is_reciprocal, x, 1.0), x)


class CurvatureMap(NamedTuple):
    """A likelihood as wide as the estimates' covariance. All arrays are on the `Scale`.

    Beyond the box of valid parameters ℓ is continued as a quadratic. So it has a peak to be
    stretched about even where an estimate is on a bound. Entries in which ℓ jumps stay at their
    estimates and get their normal law, and ℓ serves for the others given them.

    Attributes:
        peak: Where the continued ℓ peaks.
        C: The map, with rows of 0 for the entries that jump.
        jumps: Whitens those entries, and has rows of 0 for the others.
        lower, upper: The box.
        ridge: Column k is how the entries best follow a unit step in entry k.
        pull, bend: The slope and the curvature of ℓ along each ridge, where it leaves the box.
        precision: The inverse of the covariance.
    """

    scale: Scale
    peak: Vector
    C: Matrix
    jumps: Matrix
    lower: Vector
    upper: Vector
    ridge: Matrix
    pull: Vector
    bend: Vector
    precision: Matrix

    @classmethod
    def of(cls, uncertainty: Uncertainty, estimate: Estimate, jumping: Mask) -> Self:
        """Raises `LinAlgError` unless H and the covariance are positive definite."""
        box, scale = estimate.problem.box, Scale.of(estimate)
        slope = estimate.slope() / box.stride
        H, cov = uncertainty.H * np.outer(slope, slope), uncertainty.cov / np.outer(slope, slope)
        if jumping.any():  # `uncertainty.H` is then only the pair scores' outer product
            unused = Variability(np.zeros_like(H), uncertainty.dof, uncertainty.source, [])
            H = Sandwich.of(estimate, unused).H / np.outer(box.stride, box.stride)
        gradient = estimate.problem.objective(estimate.params).gradient * slope
        pull, precision = np.where(estimate.inside, 0.0, gradient), _inverse(cov)

        smooth, rough = np.ix_(~jumping, ~jumping), np.ix_(jumping, jumping)
        C, jumps, naive = np.zeros((3, *H.shape))
        given_rough = _inverse(precision[smooth])
        C[~jumping] = _matching(H[smooth], given_rough) @ given_rough @ precision[~jumping]
        jumps[rough] = linalg.cholesky(_inverse(cov[rough]))
        naive[smooth] = _inverse(H[smooth])
        bend = np.divide(1, naive.diagonal(), out=np.zeros(len(H)), where=~jumping)
        peak = scale.link(estimate.layout.vector(estimate.result.model.params)) + naive @ pull
        return cls(scale, peak, C, jumps, box.lower, box.upper, naive * bend, pull, bend, precision)

    def apply(self, loglik: Callable[[Array], Array], entries: Float[Array, " p"]) -> Array:
        """The adjusted log likelihood of the free entries. `loglik` meets only valid ones."""
        step = jnp.asarray(self.scale.link(entries) - self.peak)
        point = self.peak + _times(self.C, step)
        beyond = point - jnp.clip(point, self.lower, self.upper)
        point = jnp.clip(point - _times(self.ridge, beyond), self.lower, self.upper)
        rest = beyond * (self.pull - self.bend * beyond / 2) - _times(self.jumps, step) ** 2 / 2
        return loglik(self.scale.unlink(point)) + rest.sum()


def _matching(H: Matrix, cov: Matrix) -> Matrix:
    """C = (cov·H)^(−½), for which CᵀHC = cov⁻¹.

    Unlike the paper's product of two symmetric roots, this solution does not depend on the units,
    and the matrix to be decomposed has none.
    """
    root = np.linalg.cholesky(H)
    ratios, vectors = np.linalg.eigh(root.T @ cov @ root)
    if np.any(ratios <= 0):
        raise np.linalg.LinAlgError
    return linalg.solve_triangular(root.T, (vectors / np.sqrt(ratios)) @ vectors.T @ root.T)


def _inverse(matrix: Matrix) -> Matrix:
    """By Cholesky's factor, whose accuracy does not depend on the entries' units."""
    return linalg.cho_solve(linalg.cho_factor(matrix), np.eye(len(matrix)))


def _times(matrix: Matrix, vector: Array) -> Array:
    """A matrix product that no accelerator rounds to fewer digits."""
    return jnp.sum(matrix * vector, axis=1)
