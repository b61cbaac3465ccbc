"""The space-time correlations of Gneiting (2002)."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError
from jaxsk._core.modules import holding
from jaxsk._core.parameters import POSITIVE, Interval, Parameter, is_traced, parameter
from jaxsk.correlations.cauchy import cauchy_exponent
from jaxsk.correlations.composite import Composite, check_part
from jaxsk.correlations.correlation import Correlation, log_ratio
from jaxsk.geometry.lag import Separation, time_of
from jaxsk.geometry.space import Space
from jaxsk.special.elementary import one_minus_exp


class Gneiting(Composite):
    """The space-time correlation of Gneiting (2002), in which space and time interact.

    ρ(h, u) = `space`(h / ψ^(β/2)) / ψ, with ψ = 1 + (|u| / `time_lengthscale`)^`time_shape`, at a
    lag of h in space and u in time. At β = 0 this is
    `Separable(space, Cauchy(time_lengthscale, time_shape, time_shape))`. It is valid in d
    dimensions for β ≤ 2/d, so β ≤ ⅔ with chordal distance. Great-circle distance is refused.

    Args:
        space: The correlation at one time. It must be valid in every dimension.
        time_lengthscale: In the unit of the sites' times, which for dates is days.
        time_shape: In (0, 2]. The larger, the smoother the field is in time.
        interaction: β, in [0, 1]. The larger, the more slowly ρ falls with distance at long time
            lags.

    Example:
        >>> correlation = sk.Gneiting(sk.Exponential(100.0), time_lengthscale=2.0)
        >>> round(float(correlation(sk.Lag(0.0, time=2.0))), 4)
        0.5
    """

    space: Correlation = holding()
    time_lengthscale: Parameter = parameter(1.0, POSITIVE, units="time")
    time_shape: Parameter = parameter(1.0, Interval(0.0, 2.0, "upper"))
    interaction: Parameter = parameter(0.5, Interval(0.0, 1.0, "both"), null=0.0)

    needs_time = True

    if TYPE_CHECKING:  # a checker would take `lengthscale` for the first argument

        def __init__(self, space: Correlation, **parameters: Any) -> None: ...

    def __check_init__(self) -> None:
        check_part(self.space, "Gneiting(Exponential())", time=False)
        if not self.space.in_every_dimension:
            raise InputError(
                f"Gneiting needs a correlation that is valid in every dimension, and "
                f"{self.space.title} is not known to be: use Exponential, Matern, Cauchy or "
                "Dagum, or else Separable."
            )

    def __call__(self, h: Separation) -> Float[Array, "..."]:
        log_psi, shrunk = self._split(h)
        return jnp.exp(-log_psi) * self.space(shrunk)

    def complement(self, h: Separation) -> Float[Array, "..."]:
        log_psi, shrunk = self._split(h)
        in_time = one_minus_exp(log_psi)
        return in_time + (1 - in_time) * self.space.complement(shrunk)

    def why_constant(self, name: str) -> str | None:
        return "no valid correlation is known for that. Use Separable, whose part in space may vary"

    def _split(self, h: Separation) -> tuple[Float[Array, "..."], Separation]:
        """log ψ, and h / ψ^(β/2)."""
        log_u = log_ratio(time_of(h), self.time_lengthscale)
        log_psi = cauchy_exponent(log_u, self.time_shape, self.time_shape)
        factor = jnp.exp(-self.interaction / 2 * log_psi)
        h = jnp.asarray(h) if isinstance(h, list | tuple) else h
        return log_psi, jax.tree.map(lambda part: part * factor, h)

    @property
    def title(self) -> str:
        return f"Gneiting ({self.space.title} in space)"

    def starting_values(self, distance: Any, time: float) -> list[dict[str, Any]]:
        own = {"time_lengthscale": time, "time_shape": 1.0, "interaction": 0.5}
        return [guess | own for guess in self.space.starting_values(distance, time)]

    def check_axes(self, space: Space) -> None:
        if space.radius is not None:
            raise InputError(
                f'Gneiting is not known to be valid on {space}: give the sites metric="chordal", '
                "project them to x= and y=, or use Separable."
            )

    def _check_own(self, space: Space) -> None:
        self.check_axes(space)
        most = self._own_limits(space)["interaction"][1]
        if not is_traced(self.interaction) and self.interaction > most * (1 + 1e-12):
            raise InputError(
                f"Gneiting with interaction={self.interaction:g} is not valid in {space}, which "
                "chordal distance also takes: keep it at most 2/3, or project to x= and y=."
            )

    def _own_limits(self, space: Space) -> dict[str, tuple[float, float]]:
        return {"time_shape": (0.01, 2.0), "interaction": (0.0, min(1.0, 2 / space.dim))}
