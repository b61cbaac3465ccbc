"""Parameters of models and correlations: each is declared once, with its support.

Input checks, the constraints of a fit and priors all read that declaration.
"""

import copy
import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, TypeVar, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsk._core.errors import InputError, unknown_name

# A NumPy float64 array when it is concrete, and a JAX tracer under a transformation.
Parameter: TypeAlias = Float[Any, "..."]
Module = TypeVar("Module", bound=eqx.Module)
Unit: TypeAlias = Literal["value", "distance", "time"]
Units: TypeAlias = Unit | None
Closed: TypeAlias = Literal["neither", "lower", "upper", "both"]


@dataclasses.dataclass(frozen=True)
class Interval:
    """The support of a parameter. `closed` names the ends that belong to it."""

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
        above = value >= self.lower if self.has_lower else value > self.lower
        below = value <= self.upper if self.has_upper else value < self.upper
        return bool(np.all(above & below))

    def __str__(self) -> str:
        left, right = "[" if self.has_lower else "(", "]" if self.has_upper else ")"
        return f"{left}{self.lower:g}, {self.upper:g}{right}"


REAL = Interval()
POSITIVE = Interval(0.0)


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

    @property
    def is_simplex(self) -> bool:
        return isinstance(self.chart, Simplex)

    def nearest_whole(self, value: Parameter) -> Parameter:
        """The whole number in the support that is nearest to `value`."""
        support = self.support
        least = np.ceil(support.lower) if support.has_lower else np.floor(support.lower) + 1
        most = np.floor(support.upper) if support.has_upper else np.ceil(support.upper) - 1
        return np.asarray(np.clip(np.round(value), least, most))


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
    """
    if not (isinstance(support, Interval) and support.lower < support.upper):
        raise InputError(f"support is an Interval(lower, upper) that rises, not {support!r}.")
    if units is not None and units not in get_args(Unit):
        raise unknown_name("kind of units", units, get_args(Unit))
    is_number = isinstance(default, numbers.Real) and chart is None
    declaration = Declaration(
        support, units, whole, specialize, null, singular, note, chart, period, is_number
    )
    converter = as_parameter if default is None else as_required
    return eqx.field(
        default=default, converter=converter, kw_only=kw_only, metadata={"jaxsk": declaration}
    )


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a JAX tracer, whose value the host cannot check."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_parameter(value: Any) -> Parameter:
    """Concrete values become NumPy float64, so that JAX's precision rounds nothing early."""
    if value is None:
        return None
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


class Role(NamedTuple):
    """How a module names the parameters of one of the modules that it holds."""

    of_time: bool = False
    number: int | None = None

    def name(self, own: str) -> str:
        return "time_" * self.of_time + own + ("" if self.number is None else f"_{self.number}")

    def named(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {self.name(name): value for name, value in values.items()}


PLAIN, IN_TIME = Role(), Role(of_time=True)


def holding(role: Role = PLAIN) -> Any:
    """Declares a field that holds a module, or a tuple of them."""
    return eqx.field(metadata={"role": role})


@functools.lru_cache(maxsize=256)
def _slots(kind: Any) -> list[tuple[str, Declaration, Role]]:
    """The fields of a class that are not static. A fit walks them at every step."""
    return [
        (field.name, field.metadata.get("jaxsk", Declaration()), field.metadata.get("role", PLAIN))
        for field in dataclasses.fields(kind)
        if not field.metadata.get("static")
    ]


def _state(module: eqx.Module) -> dict[str, Any]:
    """The fields by name. This goes round Equinox's own look-up, which is slow."""
    return {name: object.__getattribute__(module, name) for name in _names(type(module))}


@functools.lru_cache(maxsize=256)
def _names(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def _held(value: Any, role: Role) -> list[tuple[Any, Role]]:
    """The module in a field, or the numbered modules of its tuple."""
    if isinstance(value, eqx.Module):
        return [(value, role)]
    if isinstance(value, tuple) and all(isinstance(each, eqx.Module) for each in value):
        return [(each, Role(number=k)) for k, each in enumerate(value, 1)]
    return []


def parts_of(module: eqx.Module) -> list[tuple[Any, Role]]:
    """The modules that a module holds."""
    state = _state(module)
    return [part for name, _, role in _slots(type(module)) for part in _held(state[name], role)]


def with_parts(module: Module, parts: Iterable[Any]) -> Module:
    """A copy that holds these modules in their place."""
    remaining = iter(parts)
    return _rebuilt(module, {}, lambda part, role: next(remaining))


def _rebuilt(
    module: Module, values: Mapping[str, Parameter], change: Callable[[Any, Role], Any]
) -> Module:
    """A copy with these values of its own parameters, and each part changed."""
    copy = object.__new__(type(module))
    (state := vars(copy)).update(_state(module))
    for name, _, role in _slots(type(module)):
        if held := _held(state[name], role):
            parts = tuple(change(*each) for each in held)
            state[name] = parts if isinstance(state[name], tuple) else parts[0]
        elif name in values:
            state[name] = values[name]
    return copy


def _walk(module: eqx.Module) -> Iterator[tuple[str, Declaration, Parameter]]:
    """Yields a module's own parameters, and then those of the modules that it holds."""
    parts, state = [], _state(module)
    for name, declaration, role in _slots(type(module)):
        parts += (held := _held(state[name], role))
        if state[name] is not None and not held:
            yield name, declaration, state[name]
    for part, role in parts:
        for name, declaration, value in _walk(part):
            if role.of_time and declaration.units == "distance":
                declaration = dataclasses.replace(declaration, units="time")
            yield role.name(name), declaration, value


def values_of(module: eqx.Module) -> dict[str, Parameter]:
    """The parameters by plain name, those of the latent correlation included."""
    return {name: value for name, _, value in _walk(module)}


def declarations_of(module: eqx.Module) -> dict[str, Declaration]:
    """The declaration of each parameter. A field that was not declared counts as real."""
    return {name: declaration for name, declaration, _ in _walk(module)}


def in_units(module: eqx.Module, *units: Units) -> dict[str, Parameter]:
    """The parameters that are in one of these units, such as all the lengthscales."""
    return {name: value for name, declared, value in _walk(module) if declared.units in units}


def single_numbers(module: eqx.Module) -> dict[str, Parameter]:
    """The parameters that are one number for one variable."""
    return {
        name: value
        for name, declared, value in _walk(module)
        if declared.is_number or declared.units in ("distance", "time")
    }


def with_values(module: Module, values: Mapping[str, Parameter]) -> Module:
    """A copy with these parameters replaced, by plain name. Nothing is converted or checked."""

    def change(part: eqx.Module, role: Role) -> eqx.Module:
        if role == PLAIN:
            return with_values(part, values)
        own = {name: values.get(role.name(name), old) for name, old in values_of(part).items()}
        return with_values(part, own)

    return _rebuilt(module, values, change)


def hash_of(module: eqx.Module) -> int:
    """A hash of the values. Equinox's own fails on arrays, and so `jax.jit(model.cdf)` would."""
    leaves = jax.tree.leaves(module)
    values = (id(leaf) if is_traced(leaf) else tuple(np.ravel(leaf).tolist()) for leaf in leaves)
    return hash((type(module), *values))


def check_supports(module: eqx.Module) -> None:
    """Refuses a concrete parameter that lies outside its support, or a name that stands twice."""
    seen = set()
    for name, declaration, value in _walk(module):
        if name in seen:
            raise InputError(f"{type(module).__name__} has two parameters {name!r}: rename one.")
        seen.add(name)
        if not is_traced(value) and not declaration.support.contains(as_parameter(value)):
            raise InputError(
                f"{name}={np.asarray(value).tolist()} is outside its support in "
                f"{type(module).__name__}: give a value in {declaration.support}."
            )
        if declaration.is_simplex and not is_traced(value) and abs(np.sum(value) - 1) > 1e-6:
            raise InputError(
                f"{name}={np.asarray(value).tolist()} has a sum of {np.sum(value):g}: give one "
                "share for each part, with a sum of 1."
            )


def check_names(module: eqx.Module, names: Any) -> None:
    """Refuses a name that is not one of the module's parameters."""
    known = values_of(module)
    for name in names:
        if name not in known:
            raise unknown_name("parameter", name, known)


def evolve(module: Module, **fields: Any) -> Module:
    """A copy with these fields replaced. Nothing is converted or checked."""
    result = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(result, name, value)
    return result
