"""The generalised Cauchy correlation."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsk._core.parameters import POSITIVE, Interval, Parameter, parameter
from jaxsk.correlations.correlation import Correlation, check_on_sphere
from jaxsk.geometry.lag import Separation
from jaxsk.geometry.space import Space
from jaxsk.special.elementary import log1p, one_minus_exp


class Cauchy(Correlation):
    """The generalised Cauchy correlation, whose dependence fades slowly with distance.

    ρ = (1 + x^`shape`)^(−`decay`/`shape`), with x = h / `lengthscale`. It is valid in every
    dimension, and on the sphere with great-circle distance for `shape` ≤ 1 only (Gneiting, 2013).

    Args:
        lengthscale: Divides the distance, and is in the unit of the sites.
        shape: In (0, 2]. Near the origin, 1 − ρ grows like x^`shape`.
        decay: Positive. Far away, ρ falls like x^−`decay`.

    Example:
        >>> round(float(sk.Cauchy(2.0, shape=1.0, decay=1.0)(2.0)), 4)
        0.5
    """

    shape: Parameter = parameter(1.0, Interval(0.0, 2.0, "upper"), kw_only=False)
    decay: Parameter = parameter(1.0, POSITIVE, kw_only=False)

    in_every_dimension = True

    def __call__(self, h: Separation) -> Float[Array, "..."]:
        return jnp.exp(-cauchy_exponent(self.log_scaled(h), self.shape, self.decay))

    def complement(self, h: Separation) -> Float[Array, "..."]:
        return one_minus_exp(cauchy_exponent(self.log_scaled(h), self.shape, self.decay))

    def minus_log(self, h: Separation) -> Float[Array, "..."]:
        return cauchy_exponent(self.log_scaled(h), self.shape, self.decay)

    def check_space(self, space: Space) -> None:
        check_on_sphere(self, space, shape=1.0)

    def limits(self, space: Space) -> dict[str, tuple[float, float]]:
        return {"shape": (0.01, 2.0 if space.radius is None else 1.0)}


def cauchy_exponent(
    log_x: Float[Array, "..."], shape: Parameter, decay: Parameter
) -> Float[Array, "..."]:
    """`decay`/`shape`·log(1 + x^`shape`), with no overflow at either end."""
    z = shape * log_x
    return decay / shape * (jnp.where(z > 0, z, 0.0) + log1p(jnp.exp(jnp.where(z > 0, -z, z))))
