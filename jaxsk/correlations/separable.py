"""A correlation in space times one in time."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.modules import IN_TIME, holding
from jaxsk.correlations.composite import Composite, check_part
from jaxsk.correlations.correlation import Correlation
from jaxsk.geometry.lag import Separation, time_of
from jaxsk.geometry.space import Space

_USAGE = "Separable(Matern(), Exponential())"


class Separable(Composite):
    """A space-time correlation that is a product: ρ(h, u) = `space`(h)·`time`(|u|).

    h is the lag in space and u that in time. A plain distance is a lag at one time.

    Args:
        space: The correlation in space.
        time: That in time. Its parameters have that word in front, as in `time_lengthscale`.

    Example:
        >>> correlation = sk.Separable(sk.Exponential(100.0), sk.Exponential(2.0))
        >>> round(float(correlation(sk.Lag(100.0, time=2.0))), 4)
        0.1353
    """

    space: Correlation = holding()
    time: Correlation = holding(IN_TIME)

    needs_time = True

    if TYPE_CHECKING:  # a checker would take `lengthscale` for the first argument

        def __init__(self, space: Correlation, time: Correlation) -> None: ...

    def __check_init__(self) -> None:
        check_part(self.space, _USAGE, time=False)
        check_part(self.time, _USAGE, direction=False, time=False)

    def __call__(self, h: Separation) -> Float[Array, "..."]:
        return self.space(h) * self.time(time_of(h))

    def complement(self, h: Separation) -> Float[Array, "..."]:
        in_time = self.time.complement(time_of(h))
        return in_time + (1 - in_time) * self.space.complement(h)

    @property
    def is_divisible(self) -> bool:
        return self.space.is_divisible and self.time.is_divisible

    def minus_log(self, h: Separation) -> Float[Array, "..."]:
        return self.space.minus_log(h) + self.time.minus_log(time_of(h))

    @property
    def title(self) -> str:
        return f"separable ({self.space.title} in space, {self.time.title} in time)"

    def log_spectra(
        self, lengthscales: Float[np.ndarray, " n"], space: Space
    ) -> Float[np.ndarray, "n frequencies"] | None:
        # All variables share the factor in time.
        return self.space.log_spectra(lengthscales, space.untimed)

    def starting_values(self, distance: Any, time: float) -> list[dict[str, Any]]:
        return [
            spatial | IN_TIME.named(temporal)
            for spatial in self.space.starting_values(distance, time)
            for temporal in self.time.starting_values(time, time)
        ]
