"""The parameters of a model or a correlation by plain name, those of its parts included."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.parameters import Declaration, Parameter, Units, Varying, as_parameter, is_traced

Module = TypeVar("Module", bound=eqx.Module)


class Role(NamedTuple):
    """How a module names the parameters of one of the modules that it holds.

    A part that `is_stripped` has `None` for parameters that it has given up, and never gets them.
    """

    of_time: bool = False
    number: int | None = None
    is_stripped: bool = False

    def name(self, own: str) -> str:
        prefix = "time_" if self.of_time else ""
        suffix = "" if self.number is None else f"_{self.number}"
        return prefix + own + suffix

    def named(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {self.name(name): value for name, value in values.items()}


PLAIN, IN_TIME, STRIPPED = Role(), Role(of_time=True), Role(is_stripped=True)


def holding(role: Role = PLAIN) -> Any:
    """Declares a field that holds a module, or a tuple of them."""
    return eqx.field(metadata={"role": role})


@functools.lru_cache(maxsize=256)
def _slots(kind: Any) -> list[tuple[str, Declaration, Role]]:
    """The fields of a class that are not static. A fit walks them at every step."""
    return [
        (field.name, _declaration(field), field.metadata.get("role", PLAIN))
        for field in dataclasses.fields(kind)
        if not field.metadata.get("static")
    ]


def _declaration(field: dataclasses.Field) -> Declaration:
    is_setting = field.type in (int, bool, "int", "bool")
    return field.metadata.get("jaxsk", Declaration(is_setting=is_setting, specialize=is_setting))


def _state(module: eqx.Module) -> dict[str, Any]:
    """The fields by name. This goes round Equinox's own look-up, which is slow."""
    return {name: object.__getattribute__(module, name) for name in _names(type(module))}


@functools.lru_cache(maxsize=256)
def _names(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def _held(value: Any, role: Role) -> list[tuple[Any, Role]]:
    """The module in a field, or the numbered modules of its tuple."""
    if isinstance(value, eqx.Module) and not isinstance(value, Varying):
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
    return _rebuilt(module, {}, lambda part, role: next(remaining), _assigned)


def _rebuilt(
    module: Module,
    values: Mapping[str, Parameter],
    change: Callable[[Any, Role], Any],
    assign: Callable[[Any, Any, Declaration], Any],
) -> Module:
    """A copy with these values of its own parameters, and each part changed."""
    copy = object.__new__(type(module))
    state = vars(copy)
    state.update(_state(module))
    for name, declaration, role in _slots(type(module)):
        held = _held(state[name], role)
        if held:
            parts = tuple(change(*each) for each in held)
            state[name] = parts if isinstance(state[name], tuple) else parts[0]
        elif name in values:
            state[name] = assign(state[name], values[name], declaration)
    return copy


def _assigned(old: Any, new: Any, declaration: Declaration) -> Any:
    """A vector gives a surface its coefficients. A number or another surface takes its place."""
    if isinstance(new, Varying):
        return new.standing_for(declaration)
    if isinstance(old, Varying) and getattr(new, "ndim", 0) > 0:
        return old.with_coefficients(new)
    return new


def _walk(module: eqx.Module) -> Iterator[tuple[str, Declaration, Parameter]]:
    """Yields a module's own parameters, and then those of the modules that it holds."""
    parts, state = [], _state(module)
    for name, declaration, role in _slots(type(module)):
        held = _held(state[name], role)
        parts += held
        if isinstance(state[name], Varying):
            yield name, state[name].declaration, state[name].coefficients
        elif state[name] is not None and not held:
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


def surfaces_of(module: eqx.Module) -> dict[str, Any]:
    """The surface of each parameter that varies by site."""
    return {name: each.surface for name, each, _ in _walk(module) if each.surface is not None}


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
    return _with_values(module, values, _assigned)


def with_site_values(module: Module, values: Mapping[str, Parameter]) -> Module:
    """The same, but an array takes the place of a surface too, as its value at each site."""
    return _with_values(module, values, lambda old, new, declaration: new)


def _with_values(module: Module, values: Mapping[str, Parameter], assign: Callable) -> Module:
    def change(part: eqx.Module, role: Role) -> eqx.Module:
        if role == PLAIN:
            return _with_values(part, values, assign)
        names = [name for name in values_of(part) if role.name(name) in values]
        return _with_values(part, {name: values[role.name(name)] for name in names}, assign)

    return _rebuilt(module, values, change, assign)


def hash_of(module: eqx.Module) -> int:
    """A hash of the values. Equinox's own fails on arrays, and so `jax.jit(model.cdf)` would."""
    leaves = jax.tree.leaves(module)
    values = (id(leaf) if is_traced(leaf) else tuple(np.ravel(leaf).tolist()) for leaf in leaves)
    return hash((type(module), *values))


def check_supports(module: eqx.Module) -> None:
    """Refuses a concrete parameter that lies outside its support, or a name that stands twice."""
    seen = set()
    check_varying(module)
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


def check_varying(module: Any) -> None:
    """Refuses a surface where it gives no valid field, which a module's `why_constant` tells."""
    surfaces = surfaces_of(module)
    for name, surface in surfaces.items():
        surface.check()
        reason = module.why_constant(name) if hasattr(module, "why_constant") else None
        if reason is not None:
            raise InputError(f"{name} cannot vary by site in {type(module).__name__}: {reason}.")
    for part, _ in parts_of(module) if surfaces else ():
        check_varying(part)


def check_names(module: eqx.Module, names: Any) -> None:
    """Refuses a name that is not one of the module's parameters."""
    known = values_of(module)
    for name in names:
        if name not in known:
            raise unknown_name("parameter", name, known)


def evolve(module: Module, **fields: Any) -> Module:
    """A copy with these fields replaced. Nothing is converted or checked."""
    # Not `copy.copy`: Equinox would take the copy as still being built, and never let it go.
    result = object.__new__(type(module))
    vars(result).update(vars(module) | fields)
    return result
