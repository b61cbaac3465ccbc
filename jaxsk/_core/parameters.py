"""Parameters of models and correlations: each is declared once, with its support.

Input checks, the constraints of a fit and priors all read that declaration.
"""

import abc
import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any, Literal, NoReturn, Protocol, Self, TypeAlias, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Real

from jaxsk._core.errors import InputError, unknown_name

# A NumPy float64 array when it is concrete, and a JAX tracer under a transformation.
Parameter: TypeAlias = Float[Any, "..."]

# Whatever `jnp.asarray` takes. The arguments of one call broadcast against each other.
Numbers: TypeAlias = Real[ArrayLike, "*#batch"] | Sequence[Any]
Unit: TypeAlias = Literal["value", "distance", "time"]
Units: TypeAlias = Unit | None
Closed: TypeAlias = Literal["neither", "lower", "upper", "both"]


@dataclasses.dataclass(frozen=True)
class Interval:
    """The values that a parameter, or the observations of a margin, may take.

    Args:
        lower, upper: The ends, which are infinite by default.
        closed: Which ends belong to it: `"neither"`, `"lower"`, `"upper"` or `"both"`.

    Example:
        >>> share = sk.Interval(0.0, 1.0, closed="lower")
        >>> share.lower, share.upper
        (0.0, 1.0)
    """

    lower: float = -math.inf
    upper: float = math.inf
    closed: Closed = "neither"

    def __post_init__(self) -> None:
        if self.closed not in get_args(Closed):
            raise unknown_name("kind of interval", self.closed, get_args(Closed))

    @property
    def has_lower(self) -> bool:
        return self.closed in ("lower", "both")

    @property
    def has_upper(self) -> bool:
        return self.closed in ("upper", "both")

    def contains(self, value: Parameter) -> bool:
        return bool(np.all(self.covers(value)))

    def covers(self, value: Parameter) -> Any:
        """Which entries lie inside. They may be traced."""
        above = value >= self.lower if self.has_lower else value > self.lower
        below = value <= self.upper if self.has_upper else value < self.upper
        return above & below

    def __str__(self) -> str:
        left, right = "[" if self.has_lower else "(", "]" if self.has_upper else ")"
        return f"{left}{self.lower:g}, {self.upper:g}{right}"


REAL = Interval()
POSITIVE = Interval(0.0)
_STEP = 1e-3  # at the most, of a finite difference


class Chart(Protocol):
    """Maps a cube onto the valid values of n free entries, such as those above a diagonal."""

    def decode(self, cube: Float[np.ndarray, " n"], model: Any, space: Any) -> np.ndarray:
        """The entries at this point of the cube, given the model's other parameters."""

    def encode(self, entries: Float[np.ndarray, " n"], model: Any, space: Any) -> np.ndarray:
        """The inverse of `decode`."""


class Simplex:
    """The chart of shares with a sum of 1, of which all but the last are free entries.

    A coordinate is the part that its entry takes of what the earlier ones leave.
    """

    def decode(self, cube: Float[np.ndarray, " n"], model: Any, space: Any) -> np.ndarray:
        return cube * np.cumprod(np.append(1.0, 1 - cube[:-1]))

    def encode(self, entries: Float[np.ndarray, " n"], model: Any, space: Any) -> np.ndarray:
        return entries / np.maximum(1 - np.cumsum(entries) + entries, 1e-300)


@dataclasses.dataclass(frozen=True)
class Declaration:
    """What `parameter` was told."""

    support: Interval = REAL
    units: Units = None
    whole: bool = False
    specialize: bool = False
    null: float | None = None
    singular: bool = False
    note: str = ""
    chart: Chart | None = None
    period: float | None = None
    is_number: bool = False  # one number for each variable, and no list
    is_setting: bool = False  # a plain `int` or `bool` field, which nobody declared
    # Where the entries are the coefficients of a surface, that surface.
    surface: Any = dataclasses.field(default=None, compare=False)

    @property
    def is_simplex(self) -> bool:
        return isinstance(self.chart, Simplex)

    def nearest_whole(self, value: Parameter) -> Parameter:
        """The whole number in the support that is nearest to `value`."""
        support = self.support
        least = np.ceil(support.lower) if support.has_lower else np.floor(support.lower) + 1
        most = np.floor(support.upper) if support.has_upper else np.ceil(support.upper) - 1
        return np.asarray(np.clip(np.round(value), least, most))


class Varying(eqx.Module):
    """What stands in place of a parameter that varies by site: see `jaxsk.surfaces`.

    Its `coefficients` are its only leaf, and are what `params` holds under the parameter's name.
    """

    coefficients: Parameter

    @abc.abstractmethod
    def standing_for(self, declaration: Declaration) -> Self:
        """This surface in the place of a parameter that was declared so."""

    @abc.abstractmethod
    def with_coefficients(self, coefficients: Parameter) -> Self:
        """A copy with other coefficients. They are not checked."""

    @property
    @abc.abstractmethod
    def declaration(self) -> Declaration:
        """That of the coefficients."""

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise InputError(
            "A parameter of this model varies by site, but one number is needed here: "
            "model.at(sites) gives each site's values, and model.replace(scale=…) and the like put "
            "a number in the place of a surface."
        )

    __array__ = __jax_array__ = __float__ = __neg__ = __pow__ = __lt__ = __gt__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = _refuse


def parameter(
    default: Any,
    support: Interval = REAL,
    *,
    units: Units = None,
    whole: bool = False,
    specialize: bool = False,
    null: float | None = None,
    singular: bool = False,
    note: str = "",
    chart: Chart | None = None,
    period: float | None = None,
    kw_only: bool = True,
) -> Any:
    """Declares a parameter, as a field of a model or a correlation.

    Args:
        default: Its value when none is given. If that is one number, a list is refused.
        support: The values that it may take.
        units: `"value"` if it is in the units of the data, `"distance"` or `"time"` if in those of
            the sites. A fit takes from this how large a value is plausible.
        whole: The field exists for whole values only, as for degrees of freedom.
        specialize: When a fit holds it fixed, compile for that one value, which then stays
            concrete. This lets a correlation choose a closed form.
        null: The value, or limit, at which the family reduces to a simpler one.
        singular: The information is singular at `null`, where the likelihood is stationary.
        note: A remark that summaries print beside it, such as a sign convention.
        chart: Coordinates for entries whose support depends on each other, or on other parameters.
        period: Values this far apart are one and the same, as for an angle.
        kw_only: Whether the constructor takes it by keyword only.

    Returns:
        A dataclass field, to assign in the body of the class. Checks, the bounds of a fit and
        default priors follow from it.

    Example:
        >>> class Rational(sk.Correlation):
        ...     power: float = sk.parameter(1.0, sk.Interval(0.0))
        ...
        ...     def __call__(self, h):
        ...         return (1 + self.scaled(h) ** 2) ** -self.power
        >>> list(sk.Gaussian(Rational()).params)
        ['loc', 'scale', 'nugget', 'lengthscale', 'power']
    """
    if not (isinstance(support, Interval) and support.lower < support.upper):
        raise InputError(f"support is an Interval(lower, upper) that rises, not {support!r}.")
    if units is not None and units not in get_args(Unit):
        raise unknown_name("kind of units", units, get_args(Unit))
    is_number = isinstance(default, numbers.Real) and chart is None
    declaration = Declaration(
        support, units, whole, specialize, null, singular, note, chart, period, is_number
    )

    def converter(value: Any) -> Parameter:
        if isinstance(value, Varying):
            return value.standing_for(declaration)
        return nan_outside(support, as_parameter(value) if default is None else as_required(value))

    return eqx.field(
        default=default, converter=converter, kw_only=kw_only, metadata={"jaxsk": declaration}
    )


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a JAX tracer, whose value the host cannot check."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_parameter(value: Any) -> Parameter:
    """Concrete values become NumPy float64, so that JAX's precision rounds nothing early."""
    if value is None or isinstance(value, Varying):
        return value
    if isinstance(value, eqx.Module):
        raise InputError(
            f"A parameter is a number or a surface, not this {type(value).__name__}: to make it a "
            "function of some inputs, give Network(module, 'x', 'y') or the like."
        )
    if is_traced(value):
        return jnp.asarray(value) * 1.0
    try:
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"A parameter is a number or a list of numbers, not {value!r}.") from None


def as_required(value: Any) -> Parameter:
    """`as_parameter` of one that a model cannot do without."""
    if value is None:
        raise InputError(
            "A parameter cannot be None: leave it out, and a fit estimates it unless it is fixed."
        )
    return as_parameter(value)


def nan_outside(support: Interval, value: Parameter) -> Parameter:
    """A traced value cannot be refused, so outside its support it spoils all that it touches.

    A finite difference may step just past a closed end, such as a nugget of 0.
    """
    if support == REAL or isinstance(value, Varying) or not is_traced(value):
        return value
    lower = support.lower - _STEP if support.has_lower else support.lower
    upper = support.upper + _STEP if support.has_upper else support.upper
    is_inside = Interval(lower, upper, support.closed).covers(value)
    return value + jnp.where(is_inside, 0.0, jnp.nan).astype(value.dtype)
