"""The Dagum correlation."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsk._core.parameters import Interval, Parameter, parameter
from jaxsk.correlations.cauchy import cauchy_exponent
from jaxsk.correlations.correlation import Correlation, check_on_sphere
from jaxsk.geometry.lag import Separation
from jaxsk.geometry.space import Space
from jaxsk.special.elementary import one_minus_exp


class Dagum(Correlation):
    """The Dagum correlation, whose roughness and slow decay each have a parameter.

    ρ = 1 − (x^`shape`/(1 + x^`shape`))^(`decay`/`shape`), with x = h / `lengthscale`: 1 less the
    Cauchy correlation at 1/x. When `shape` and `decay` are at most 1, −ρ′ ∝ x^(decay−1)·(1 +
    x^shape)^(−1−decay/shape) is a product of completely monotone functions, so ρ is valid on the
    sphere with great-circle distance. When both are at most 2 the same holds in x², so ρ is valid
    in every dimension.

    Args:
        lengthscale: Divides the distance, and is in the unit of the sites.
        shape: In (0, 2]. Far away, ρ falls like x^−`shape`.
        decay: In (0, 2]. Near the origin, 1 − ρ grows like x^`decay`.

    Example:
        >>> round(float(sk.Dagum(2.0, shape=1.0, decay=1.0)(2.0)), 4)
        0.5
    """

    shape: Parameter = parameter(1.0, Interval(0.0, 2.0, "upper"), kw_only=False)
    decay: Parameter = parameter(1.0, Interval(0.0, 2.0, "upper"), kw_only=False)

    in_every_dimension = True

    def __call__(self, h: Separation) -> Float[Array, "..."]:
        return one_minus_exp(cauchy_exponent(-self.log_scaled(h), self.shape, self.decay))

    def complement(self, h: Separation) -> Float[Array, "..."]:
        return jnp.exp(-cauchy_exponent(-self.log_scaled(h), self.shape, self.decay))

    def check_space(self, space: Space) -> None:
        check_on_sphere(self, space, shape=1.0, decay=1.0)

    def limits(self, space: Space) -> dict[str, tuple[float, float]]:
        box = (0.01, 2.0 if space.radius is None else 1.0)
        return {"shape": box, "decay": box}
