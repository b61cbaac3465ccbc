"""Objects as JSON: each is the name of its class and the arguments of its constructor."""

import contextlib
import datetime
import inspect
import math
import zoneinfo
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import jaxsk
from jaxsk import correlations, margins, models
from jaxsk._core.errors import InputError, warn
from jaxsk._core.modules import evolve
from jaxsk.data import Data, Sites
from jaxsk.io.archive import DTYPES, Refusal
from jaxsk.io.surfaces import Code, build_code, build_surface, code_record, surface_record
from jaxsk.pairs import Pairs
from jaxsk.surfaces.surface import Surface

_DATES = np.dtype("datetime64[us]")
_INLINE = 64  # parameters of up to so many entries stand in the manifest, to be read by people


def built_in_classes() -> dict[str, type]:
    """The classes that a file may name: the exported parts of models, and the data."""
    packages = jaxsk, models, correlations, margins
    exported = (getattr(p, name) for p in packages for name in p.__all__ if name[0].isupper())
    parts = models.Model, models.Region, correlations.Correlation, margins.Margin
    bases = *parts, Data, Sites, Pairs
    return {c.__name__: c for c in exported if isinstance(c, type) and issubclass(c, bases)}


def _slots(kind: Any) -> list[inspect.Parameter]:
    return list(inspect.signature(kind.__init__).parameters.values())[1:]


def _build(kind: type, arguments: dict[str, Any]) -> Any:
    """The inverse of `arguments_of`. The values of a starred argument stand under its name."""
    starred = [slot.name for slot in _slots(kind) if slot.kind == slot.VAR_POSITIONAL]
    built = kind(*(arguments.pop(starred[0], ()) if starred else ()), **arguments)
    if kind is Data and arguments["sites"].complete.all():
        # The saved pairs are those of the sites as they stood, with any near copies still apart.
        return evolve(built, sites=arguments["sites"])
    return built


def arguments_of(thing: Any) -> dict[str, Any]:
    """The keywords from which the constructor of its class builds `thing` again."""
    names = [slot.name for slot in _slots(type(thing)) if slot.kind != slot.VAR_KEYWORD]
    if isinstance(thing, Sites):
        names.remove("crs")  # which would load pyproj
    arguments = {name: getattr(thing, name) for name in names if hasattr(thing, name)}
    if isinstance(thing, Sites):
        columns = zip(thing.covariate_names, np.moveaxis(thing.covariates, -1, 0), strict=True)
        arguments = thing.coordinates | arguments | {"covariates": dict(columns)}
        arguments |= {"crs": thing.crs_text, "categorical": thing.levels or None}
        if not thing.space.timed:
            del arguments["time"]
    if isinstance(thing, correlations.Warped):
        arguments["module"] = Code(thing.module)
    if isinstance(thing, Pairs) and len(thing) and np.all(thing.weight == thing.weight[0]):
        arguments["weight"] = thing.weight[0]
    return arguments


def check_types(result: Any, kinds: Mapping[str, Any]) -> None:
    for name, kind in kinds.items():
        if not isinstance(getattr(result, name), kind):
            raise InputError(f"{name} has the wrong type")


class Encoder:
    """Turns objects into JSON values, and collects their arrays and their user's own classes."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.own_classes: list[Any] = []
        self._built_in = built_in_classes()

    def arguments(self, thing: Any, place: str = "") -> dict[str, Any]:
        given = arguments_of(thing).items()
        return {name: self.encode(value, f"{place}.{name}".lstrip(".")) for name, value in given}

    def encode(self, value: Any, place: str) -> Any:
        """`place` is the way to the value, such as `data.sites.x`, which names its array."""
        if isinstance(value, np.number | np.bool_):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray | jax.Array) and value.dtype.name in DTYPES:
            return self._array(np.asarray(value), place)
        if isinstance(value, np.ndarray) and value.dtype == _DATES:
            return {"dates": self._array(value.view(np.int64), place)}
        if isinstance(value, Code):
            return code_record(value.thing, self.encode, place, self.own_classes)
        if isinstance(value, Surface):
            return surface_record(value, self.encode, place)
        if isinstance(value, eqx.Module):
            return self._module(value, place)
        if isinstance(value, dict):
            items = enumerate(value.items())
            return {"dict": [[self.encode(x, f"{place}.{k}") for x in item] for k, item in items]}
        if isinstance(value, tuple | list):
            entries = [self.encode(entry, f"{place}.{k}") for k, entry in enumerate(value)]
            return entries if isinstance(value, tuple) else {"list": entries}
        return _encode_time(value) or _as_text(value, place)

    def _array(self, array: np.ndarray, place: str) -> dict[str, Any]:
        is_small = array.dtype == np.float64 and 0 < array.size <= _INLINE
        if is_small and place.startswith("model") and np.isfinite(array).all():
            return {"numbers": array.tolist()}
        self.arrays[place] = array
        return {"array": place}

    def _module(self, module: eqx.Module, place: str) -> dict[str, Any]:
        kind = type(module)
        is_built_in = self._built_in.get(kind.__name__) is kind
        if not is_built_in:
            self.own_classes.append(kind)
        tag = "class" if is_built_in else "own_class"
        return {tag: kind.__name__, "arguments": self.arguments(module, place)}


class Decoder:
    """The inverse of `Encoder`. It calls built-in classes and those that it is given, no other."""

    def __init__(self, arrays: Mapping[str, np.ndarray], own_classes: Iterable[type]) -> None:
        self._built_in = built_in_classes()
        self._own = {kind.__name__: kind for kind in own_classes}
        self._readers: dict[str, Callable[[Any], Any]] = {
            "float": float,
            "numbers": lambda numbers: np.array(numbers, np.float64),
            "array": arrays.__getitem__,
            "dates": lambda record: self.decode(record).astype(_DATES),
            "list": lambda entries: list(self.decode(entries)),
            "dict": lambda items: dict(self.decode(items)),
            "surface": lambda record: build_surface(record[0], self.arguments(record[1])),
            "code": lambda record: build_code(record, self.decode, self._own),
            **_TIME_READERS,
        }

    def arguments(self, record: dict[str, Any]) -> dict[str, Any]:
        return {name: self.decode(value) for name, value in record.items()}

    def decode(self, record: Any) -> Any:
        if isinstance(record, list):
            return tuple(map(self.decode, record))
        if not isinstance(record, dict):
            return record
        if "arguments" in record:
            return _build(self._class(record), self.arguments(record["arguments"]))
        [(tag, value)] = record.items()
        return self._readers[tag](value)

    def _class(self, record: dict[str, Any]) -> type:
        if "own_class" in record:
            name = record["own_class"]
            if name not in self._own:
                raise Refusal(
                    f"uses the class {name!r:.60}, which is not part of jaxsk: define or import "
                    f"it in Python, and give it to load(path, classes=[…])"
                )
            return self._own[name]
        name = record["class"]
        if name not in self._built_in:
            raise Refusal(f"uses the class {name!r:.60}, which this release lacks: upgrade jaxsk")
        return self._built_in[name]


def _encode_time(value: Any) -> dict[str, Any] | None:
    if isinstance(value, datetime.datetime):
        zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
        return {"timestamp": [value.isoformat(), zone]}
    if isinstance(value, datetime.date | datetime.time):
        return {"date" if isinstance(value, datetime.date) else "time": value.isoformat()}
    if isinstance(value, datetime.timedelta):
        span = pd.Timedelta(value)
        return {"duration": [int(span.to_timedelta64().astype(np.int64)), span.unit]}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    return None


def _read_timestamp(record: list[Any]) -> pd.Timestamp:
    text, zone = record
    moment = pd.Timestamp(text)
    # The text has the offset, so that a zone which this machine lacks changes only the display.
    with contextlib.suppress(zoneinfo.ZoneInfoNotFoundError):
        moment = moment if zone is None else moment.tz_convert(zoneinfo.ZoneInfo(zone))
    return moment


_TIME_READERS: dict[str, Callable[[Any], Any]] = {
    "timestamp": _read_timestamp,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "duration": lambda record: pd.Timedelta(np.timedelta64(*record)),
    "period": lambda record: pd.Period(ordinal=record[0], freq=record[1]),
}


def _as_text(value: Any, place: str) -> str:
    """A label of any other type loses little as text. A model's setting would lose its meaning."""
    owner, _, position = place.rpartition(".")
    if not owner.endswith("replicate_labels"):
        raise InputError(
            f"{place} is a {type(value).__name__}, which a file cannot hold: "
            f"make it a number, text, an array, a module or a tuple of those."
        )
    if position == "0":
        warn(f"Replicate labels of type {type(value).__name__} are saved as text.")
    return str(value)
