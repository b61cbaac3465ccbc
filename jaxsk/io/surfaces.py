"""Surfaces as JSON. A network is its arrays, and the names of its classes and functions."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsk._core.errors import InputError
from jaxsk._core.modules import evolve
from jaxsk.io.archive import Refusal
from jaxsk.surfaces import Linear, Network, Smooth
from jaxsk.surfaces.inputs import Column, Extent

_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (Linear, Network, Smooth)}
_LAYERS = "MLP Linear Sequential Lambda Identity LayerNorm RMSNorm PReLU Dropout"
_ACTIVATIONS = (
    "celu elu gelu hard_sigmoid hard_silu hard_tanh leaky_relu log_sigmoid mish relu relu6 selu "
    "sigmoid silu soft_sign softplus squareplus"
)
_ELEMENTARY = "abs arcsinh cos exp sin square tanh"


def _built_in() -> dict[str, Any]:
    """The layers and functions that a file may name."""
    found = {name: getattr(eqx.nn, name) for name in _LAYERS.split()}
    found |= {name: getattr(jax.nn, name) for name in _ACTIVATIONS.split()}
    found |= {name: getattr(jnp, name) for name in _ELEMENTARY.split()}
    # The default activations of an MLP are Equinox's own objects.
    mlp = eqx.filter_eval_shape(lambda: eqx.nn.MLP(1, 1, 1, 1, key=jax.random.key(0)))
    return found | {"MLP.activation": mlp.activation, "MLP.final_activation": mlp.final_activation}


def surface_record(surface: Any, encode: Callable[[Any, str], Any], place: str) -> dict[str, Any]:
    """`encode` takes a value and its place."""
    state = {name: getattr(surface, name) for name in ("names", "link", "columns", "extent")}
    if isinstance(surface, Smooth):
        state |= {"knots": surface.knots, "penalty": surface.penalty}
    if isinstance(surface, Network):
        state |= {"module": Code(surface.module), "coefficients": surface.coefficients[:2]}
    state.setdefault("coefficients", surface.coefficients)
    encoded = {name: encode(value, f"{place}.{name}") for name, value in state.items()}
    return {"surface": [type(surface).__name__, encoded]}


def build_surface(kind: str, state: dict[str, Any]) -> Any:
    """The inverse of `surface_record`, from its decoded state."""
    if kind not in _KINDS:
        raise Refusal(f"uses the surface {kind!r:.60}, which this release lacks: upgrade jaxsk")
    names, columns, extent = state.pop("names"), state.pop("columns"), state.pop("extent")
    if _KINDS[kind] is Network:
        surface = Network(state["module"], *names, link=state["link"])
        surface.coefficients[:2] = state["coefficients"]
    else:
        surface = _KINDS[kind](*names, **state)
    if columns is None:
        return surface
    figures = np.array(extent, float).reshape(4, len(columns))
    if not (np.isfinite(figures).all() and np.all(figures[1] > 0)):
        raise InputError("the extent of a surface is not finite")
    columns = tuple(Column(str(name), bool(flag), str(label)) for name, flag, label in columns)
    return evolve(surface, columns=columns, extent=Extent(*map(tuple, figures.tolist())))


@dataclasses.dataclass(frozen=True)
class Code:
    """Marks a user's module or function, whose parts are saved by `code_record`."""

    thing: Any


def code_record(thing: Any, encode: Callable[[Any, str], Any], place: str, own: list[Any]) -> Any:
    """A module by its class and fields, and a function by its name. `own` collects the user's."""
    if isinstance(thing, tuple | list):
        return encode(
            type(thing)(map(Code, thing)) if type(thing) in (tuple, list) else thing, place
        )
    if isinstance(thing, dict):
        return encode({key: Code(value) for key, value in thing.items()}, place)
    if not callable(thing) and not isinstance(thing, eqx.Module):
        return encode(thing, place)
    known = _built_in()
    is_module = isinstance(thing, eqx.Module) and not any(thing is each for each in known.values())
    named = type(thing) if is_module else thing
    name = next((name for name, each in known.items() if each is named), None)
    record: dict[str, Any] = {"name": name, "is_own": name is None}
    if name is None:
        record["name"] = getattr(named, "__name__", "<lambda>")
        if any(
            each is not named and each.__name__ == record["name"] for each in own
        ) or not hasattr(named, "__name__"):
            raise InputError(
                f"{place} is a function that a file cannot name: define it with def, under a name "
                "of its own."
            )
        own.append(named)
    if is_module:
        fields = {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
        record["fields"] = {n: encode(Code(x), f"{place}.{n}") for n, x in fields.items()}
    return {"code": record}


def build_code(record: dict[str, Any], decode: Callable[[Any], Any], own: Mapping[str, Any]) -> Any:
    """The inverse of `code_record`. Only built-in layers and those in `own` are used."""
    name, known = record["name"], own if record["is_own"] else _built_in()
    if name not in known:
        raise Refusal(
            f"has a network that uses {name!r:.60}, whose code it does not hold: define or import "
            "that in Python, and give it to load(path, classes=[…])"
        )
    if "fields" not in record:
        return known[name]
    fields = {field.name: field for field in dataclasses.fields(known[name])}
    values = {n: f.default for n, f in fields.items() if f.default is not dataclasses.MISSING}
    values |= {n: decode(value) for n, value in record["fields"].items()}
    if values.keys() != fields.keys():
        raise InputError(f"{name} has other fields than were saved")
    module = object.__new__(known[name])
    vars(module).update(values)
    return module
