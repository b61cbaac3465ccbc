"""Geometric anisotropy: a correlation whose contours are ellipses."""

import math
from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError
from jaxsk._core.modules import holding, in_units, parts_of, surfaces_of, values_of, with_values
from jaxsk._core.parameters import POSITIVE, Parameter, is_traced, parameter
from jaxsk.correlations.composite import Composite, check_part
from jaxsk.correlations.correlation import Correlation
from jaxsk.geometry.lag import Lag, Separation, distance_of, make_lag
from jaxsk.geometry.space import Space

_HALF_TURN = 180.0
_MOST_RATIO, _MOST_VERTICAL_RATIO = 1e3, 1e7  # z may well be in another unit
_VERTICAL_RATIOS = (1.0, 10.0, 100.0, 1000.0)
# Grids favour multiples of 45°, where symmetry can leave the likelihood stationary.
_ANGLES = (20.0, 65.0, 110.0, 155.0)


class Anisotropic(Composite):
    """Geometric anisotropy: a correlation whose range depends on the direction.

    It is `correlation` along the direction `angle`, and falls `ratio` times as fast across it. A
    lag of length d that lies θ off that direction counts as d·√(cos²θ + `ratio`²·sin²θ). So the
    lengthscale is that along `angle`, and without a `vertical_ratio` also along any z axis. The
    sites must be planar.

    Args:
        correlation: The correlation along `angle`.
        angle: Degrees clockwise from north (the y axis). A fit reports it in [0, 180).
        ratio: The range along `angle`, over that across it. A fit reports it as 1 or more, unless
            the angle or a lengthscale is fixed, or z shares the lengthscale.
        vertical_ratio: The range along `angle`, over that along z. Give any value, such as 1, to
            have it fitted, as for boreholes.

    Example:
        >>> layers = sk.Anisotropic(sk.Exponential(400.0), vertical_ratio=100.0)
        >>> bool(np.isclose(layers(sk.Lag(z=4.0)), layers(sk.Lag(x=400.0))))
        True
    """

    correlation: Correlation = holding()
    angle: Parameter = parameter(0.0, period=_HALF_TURN, note="degrees clockwise from north")
    ratio: Parameter = parameter(1.0, POSITIVE, null=1.0)
    vertical_ratio: Parameter = parameter(None, POSITIVE, null=1.0)

    needs_direction = True

    if TYPE_CHECKING:  # a checker would take `lengthscale` for the first argument

        def __init__(self, correlation: Correlation, **parameters: Any) -> None: ...

    def __check_init__(self) -> None:
        check_part(self.correlation, "Anisotropic(Exponential())", direction=False)

    def __call__(self, h: Separation) -> Float[Array, "..."]:
        return self.correlation(self._stretched(h))

    def complement(self, h: Separation) -> Float[Array, "..."]:
        return self.correlation.complement(self._stretched(h))

    @property
    def is_divisible(self) -> bool:
        return self.correlation.is_divisible

    def minus_log(self, h: Separation) -> Float[Array, "..."]:
        return self.correlation.minus_log(self._stretched(h))

    def _stretched(self, h: Separation) -> Lag:
        """The distance times a factor that is smooth, also at lag 0."""
        d = distance_of(h)
        h = h if isinstance(h, Lag) else make_lag(distance=d)
        if h.x is None or h.y is None:
            if is_traced(d) or np.any(d):
                raise InputError(
                    "An anisotropic correlation needs the direction of a lag: give Lag(x=…, y=…) "
                    "or Lag(distance, direction=…) in place of the distance."
                )
            return h
        turn = self.angle * (math.pi / _HALF_TURN)
        sine = (h.x * jnp.cos(turn) - h.y * jnp.sin(turn)) * (1 / jnp.where(d > 0, d, 1.0))
        square = jnp.where(sine * sine > 1, 1.0, sine * sine)
        factor = 1 - square + self.ratio**2 * square
        if self.vertical_ratio is not None and h.z is not None:
            # A sum of squares, since 1 − (z/d)² would lose the small ratios to rounding.
            inverse = 1 / jnp.where(d > 0, d, 1.0)
            along = (h.x * jnp.sin(turn) + h.y * jnp.cos(turn)) * inverse
            down = h.z * inverse
            factor = along**2 + self.ratio**2 * square + (self.vertical_ratio * down) ** 2
            factor = jnp.where(d > 0, factor, 1.0)
        return make_lag(distance=d * jnp.sqrt(factor), time=h.time, ends=h.ends)

    def why_constant(self, name: str) -> str | None:
        if name in values_of(self.correlation):
            is_warp = surfaces_of(self.correlation)[name].gives_points
            return "a warp has directions of its own, so leave Anisotropic out" if is_warp else None
        if name == "vertical_ratio":
            return "give it one number, and let lengthscale, angle or ratio vary"
        if parts_of(self.correlation) and not self.correlation.is_stationary:
            return "make each part whose lengthscale varies Anisotropic by itself"
        if self.correlation.needs_time:
            return "put Anisotropic inside, as in Separable(Anisotropic(…), Exponential())"
        return Correlation.why_constant(self.correlation, "lengthscale")

    def check_axes(self, space: Space) -> None:
        if self.vertical_ratio is not None and space.dim < 3:
            raise InputError("vertical_ratio needs a volume: give the sites z=, or leave it out.")
        self.correlation.check_axes(space)

    @property
    def title(self) -> str:
        return f"anisotropic {self.correlation.title}"

    def log_spectra(
        self, lengthscales: Float[np.ndarray, " n"], space: Space
    ) -> Float[np.ndarray, "n frequencies"] | None:
        # All variables share one linear map, which only relabels the frequencies.
        return self.correlation.log_spectra(lengthscales, space)

    def starting_values(self, distance: Any, time: float) -> list[dict[str, Any]]:
        guesses = [
            guess | {"angle": angle, "ratio": 2.0}
            for guess in self.correlation.starting_values(1.5 * distance, time)
            for angle in _ANGLES
        ]
        if self.vertical_ratio is None:
            return guesses
        return [guess | {"vertical_ratio": x} for guess in guesses for x in _VERTICAL_RATIOS]

    def _own_limits(self, space: Space) -> dict[str, tuple[float, float]]:
        limits = {"ratio": (1 / _MOST_RATIO, _MOST_RATIO)}
        if self.vertical_ratio is not None:
            limits["vertical_ratio"] = 1 / _MOST_VERTICAL_RATIO, _MOST_VERTICAL_RATIO
        return limits

    def _own_canonical(self, free: Self, given: Self) -> Self:
        """A quarter turn, with 1/ratio and the lengthscales across, is the same correlation."""
        if not free.angle:
            return self
        values = {"angle": self.angle}
        along = in_units(self, "distance")  # and all else that is measured by the range along
        if self.vertical_ratio is not None:
            along["vertical_ratio"] = self.vertical_ratio
        if self.ratio < 1 and free.ratio and all(values_of(free)[name] for name in along):
            values = {name: x / self.ratio for name, x in along.items()}
            values |= {"angle": self.angle + _HALF_TURN / 2, "ratio": 1 / self.ratio}
        values["angle"] = values["angle"] % _HALF_TURN % _HALF_TURN  # −1e-20 first gives 180
        return with_values(self, {name: np.asarray(x) for name, x in values.items()})
