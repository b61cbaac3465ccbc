"""What every latent correlation function offers."""

import abc
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._backend.precision import allow_both_precisions
from jaxsk._core.errors import InputError
from jaxsk._core.modules import check_supports, hash_of, in_units, surfaces_of
from jaxsk._core.parameters import POSITIVE, Parameter, is_traced, parameter
from jaxsk.geometry.lag import Lag, Separation, distance_of, make_lag
from jaxsk.geometry.space import Space
from jaxsk.geometry.stretch import stretch
from jaxsk.special.elementary import as_floats, log

# Stands for log 0 and log ∞: every power of x then takes its limit, and no product is 0·∞.
_LOG_LIMIT = 1e9


class Correlation(eqx.Module):
    """The base of every correlation function ρ of the distance h.

    A subclass writes `__call__`, usually through x = `self.scaled(h)`, and declares its own
    parameters with `parameter`. The other methods have defaults. Distances and parameters
    broadcast. Given a `Lag`, its methods receive the distance alone, unless the class sets
    `needs_direction` or `needs_time`.

    Args:
        lengthscale: Divides the distance, and is in the unit of the sites.

    Example:
        >>> class Rational(sk.Correlation):
        ...     def __call__(self, h):
        ...         return 1 / (1 + self.scaled(h) ** 2)
        >>> float(Rational(lengthscale=2.0)(2.0))
        0.5
    """

    lengthscale: Parameter = parameter(1.0, POSITIVE, units="distance", kw_only=False)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in {"__call__", "complement", "minus_log"} & vars(cls).keys():
            setattr(cls, name, _taking_lags(vars(cls)[name]))

    def __check_init__(self) -> None:
        allow_both_precisions()  # the parameters are NumPy arrays, which either may trace
        check_supports(self)

    def __hash__(self) -> int:
        return hash_of(self)

    @abc.abstractmethod
    def __call__(self, h: Any) -> Float[Array, "..."]:
        """ρ(h), for distances or a `Lag`."""

    def lag(
        self, p: Float[Any, "*#batch axes"], q: Float[Any, "*#batch axes"], space: Space
    ) -> Float[Any, "*#batch"] | Lag:
        """The `h` that this correlation takes between rows of `Sites.points`, which broadcast.

        That is their distance, or a `Lag` with what ρ needs. In NumPy, unless they are traced.
        """
        distance = space.distance(p, q)
        axes = dict(zip("xyz", range(space.dim), strict=False)) if self.needs_direction else {}
        axes |= {"time": space.n_axes - 1} if self.needs_time and space.timed else {}
        if not axes:
            return distance
        return make_lag(distance=distance, **{n: q[..., k] - p[..., k] for n, k in axes.items()})

    def search_points(
        self, points: Float[np.ndarray, "... axes"], space: Space
    ) -> Float[np.ndarray, "... axes"]:
        """Coordinates in which the nearest points are about the most correlated, for a k-d tree.

        The map is linear, and runs on the host. An isotropic correlation returns `points` itself.
        """
        return points @ stretch(self, space) if self.needs_lag else points

    @property
    def needs_direction(self) -> bool:
        """Whether ρ depends on the offset. The verbs then hand it a `Lag` with `x` and `y`."""
        return False

    @property
    def needs_time(self) -> bool:
        """Whether ρ depends on the time lag. The verbs then hand it a `Lag` with `time`."""
        return False

    @property
    def needs_lag(self) -> bool:
        """Whether ρ depends on more than the distance."""
        return self.needs_direction or self.needs_time

    @property
    def in_every_dimension(self) -> bool:
        """Whether ρ is known to be valid in every dimension, as `Gneiting` asks of it."""
        return False

    @property
    def is_stationary(self) -> bool:
        """Whether ρ depends on the lag alone, and not on where its ends are."""
        return not surfaces_of(self)

    def why_constant(self, name: str) -> str | None:
        """Why a parameter may not vary by site, and the way out; `None` if it may."""
        if name != "lengthscale":
            return (
                "no valid correlation is known for that. Give it one number, and let lengthscale "
                "vary, or use Warped"
            )
        if not self.in_every_dimension:
            return (
                "that needs a correlation which is valid in every dimension, as Exponential, "
                "Matern and Cauchy are, and one of your own if it sets in_every_dimension = True. "
                "Use one of those, or Warped"
            )
        return None

    @property
    def title(self) -> str:
        """What summaries call the correlation."""
        return type(self).__name__

    def scaled(self, h: Separation) -> Float[Array, "..."]:
        """x = h / `lengthscale`."""
        return jnp.asarray(h) * (1 / self.lengthscale)

    def log_scaled(self, h: Separation) -> Float[Array, "..."]:
        """log x, kept finite. Powers of x written with it have finite derivatives at h = 0."""
        return log_ratio(h, self.lengthscale)

    def complement(self, h: Any) -> Float[Array, "..."]:
        """1 − ρ(h). Pair densities divide by it, so it should keep its digits as h → 0."""
        return 1 - self(h)

    @property
    def is_divisible(self) -> bool:
        """Whether every power of ρ is valid too, so that `minus_log` is a semivariogram."""
        return type(self).minus_log is not Correlation.minus_log

    def minus_log(self, h: Any) -> Float[Array, "..."]:
        """−log ρ(h), in a form that holds where ρ underflows. A divisible correlation writes it."""
        raise InputError(f"−log ρ of the {self.title} correlation is no semivariogram.")

    def check_axes(self, space: Space) -> None:
        """The part of `check_space` that needs no parameter, and so is also made under `jit`."""

    def check_space(self, space: Space) -> None:
        """Raises `InputError`, with the way out, unless ρ is positive definite on this space."""

    def limits(self, space: Space) -> dict[str, tuple[float, float]]:
        """The closed range that a fit must keep a parameter in, for ρ to stay valid here."""
        return {}

    def starting_values(self, distance: Any, time: float) -> list[dict[str, Any]]:
        """Guesses at the parameters, for a field that is correlated over this distance and time."""
        return [{"lengthscale": distance} | dict.fromkeys(in_units(self, "time"), time)]

    def canonical(self, free: Self, given: Self) -> Self:
        """The same correlation, with the parameters that a fit reports where several give it.

        `free` holds for each parameter whether it may change, and `given` its value before the fit.
        """
        return self

    def log_spectra(
        self, lengthscales: Float[np.ndarray, " n"], space: Space
    ) -> Float[np.ndarray, "n frequencies"] | None:
        """The log spectral density at each of these lengthscales, on one grid of frequencies.

        The grid runs from 0 to where the ratios of the rows have settled, and a term common to a
        column may be left out. This bounds the cross correlation of variables with unequal
        lengthscales; where it is `None`, variables share one. Runs on the host.
        """
        return None


def _taking_lags(method: Callable[..., Array]) -> Callable[..., Array]:
    @functools.wraps(method)
    def call(self: Correlation, h: Separation, *args: Any, **keywords: Any) -> Array:
        if not (isinstance(h, Lag) or is_traced(h)) and np.any(np.asarray(h) < 0):
            raise InputError("A distance cannot be negative: give abs(h), or Lag(x=h).")
        return method(self, h if self.needs_lag else distance_of(h), *args, **keywords)

    return call


def check_lags(correlation: Correlation, space: Space) -> None:
    """Refuses sites that lack what the correlation needs, or have times that it would ignore."""
    if space.timed and not correlation.needs_time:
        raise InputError(
            f"The sites have times, but the {correlation.title} correlation is one in space alone: "
            "put it in Separable(space, time) or Gneiting(space), or give the times as replicate= "
            "if they are independent."
        )
    if correlation.needs_time and not space.timed:
        raise InputError(
            f"The {correlation.title} correlation depends on time, but the sites have none: give "
            "them time=."
        )
    if correlation.needs_direction and (space.radius is not None or space.chordal):
        raise InputError(
            f"The {correlation.title} correlation needs directions, which change from place to "
            "place on a sphere: project lon and lat, and give them as x= and y=."
        )
    if correlation.needs_direction and space.dim < 2:
        raise InputError(
            f"The {correlation.title} correlation needs directions, which a line does not have: "
            "give the sites x= and y=."
        )
    correlation.check_axes(space)
    varying = [name for name, each in surfaces_of(correlation).items() if not each.gives_points]
    if varying and space.radius is not None:
        raise InputError(
            f"A varying {varying[0]} is not known to be valid with great-circle distance: give the "
            'sites metric="chordal", or --metric chordal, which on the Earth differs by under 0.1% '
            "up to 900 km."
        )


def check_on_sphere(correlation: Correlation, space: Space, **largest: float) -> None:
    """Refuses a parameter above the largest value that great-circle distance allows."""
    if space.radius is None:
        return
    for name, bound in largest.items():
        value = getattr(correlation, name)
        if not is_traced(value) and np.max(value) > bound * (1 + 1e-12):
            raise InputError(
                f"{type(correlation).__name__} with {name}={np.max(value):g} is not known to be "
                f'valid on {space}: give the sites metric="chordal", or keep {name} at most '
                f"{bound:g}."
            )


def log_ratio(h: Separation, l: Parameter) -> Float[Array, "..."]:
    """log(h / l), kept finite."""
    return _log_ratio(*as_floats(h, l))


@jax.custom_jvp
def _log_ratio(h: Float[Array, "..."], l: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.clip(log(h * (1 / l)), -_LOG_LIMIT, _LOG_LIMIT)


# The chain rule would go through 1/x and 1/x², which overflow at tiny distances.
_log_ratio.defjvps(
    lambda dh, value, h, l: jnp.broadcast_to(dh * (1 / jnp.where(h > 0, h, 1.0)), value.shape),
    lambda dl, value, h, l: jnp.broadcast_to(dl * (-1 / l), value.shape),
)
