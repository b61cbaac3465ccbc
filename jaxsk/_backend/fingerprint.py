"""A name for a compiled program that changes with all that the program depends on."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import sys
import types
from pathlib import Path
from typing import Any

import jax

# The packages whose code a program may hold. Their versions are part of every fingerprint.
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "optax")
_KNOWN = frozenset({"jaxsk", "builtins", "collections", "copyreg", "functools", *_LIBRARIES})
_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS", "JAXSK_ONE_KERNEL", "JAXSK_PLATFORM")


def fingerprint(*parts: Any) -> str | None:
    """That of a function, its static arguments and the like; `None` if they hold others' code."""
    settings = {
        name: repr(value)
        for name, value in jax.config.values.items()
        if "cache" not in name and "log" not in name.split("_")[1]
    }
    variables = [os.environ.get(name) for name in _VARIABLES]
    file = io.BytesIO()
    describer = _Describer(file)
    describer.fast = True  # equal objects then look alike, whether or not they are one object
    try:
        describer.dump((_installation(), sorted(settings.items()), variables, parts))
    except Exception:  # anything may refuse to be pickled, in its own way
        return None
    return hashlib.sha256(file.getvalue()).hexdigest()


class _Describer(pickle.Pickler):
    """Writes a closure with what it closes over, and refuses code from any unknown package."""

    def reducer_override(self, thing: Any) -> Any:
        is_code = isinstance(thing, type | types.FunctionType | types.BuiltinFunctionType)
        package = str((thing if is_code else type(thing)).__module__).partition(".")[0]
        if package not in _KNOWN:
            raise pickle.PicklingError(f"{package} may have changed.")
        if isinstance(thing, types.FunctionType) and package == "jaxsk":
            cells = [cell.cell_contents for cell in thing.__closure__ or ()]
            place = thing.__module__, thing.__qualname__, thing.__code__.co_firstlineno
            return list, ([*place, cells, thing.__defaults__, thing.__kwdefaults__],)
        if isinstance(thing, jax.Device):
            return list, ([thing.platform, thing.id],)
        if dataclasses.is_dataclass(thing) and not is_code:  # without its cached properties
            values = [getattr(thing, field.name) for field in dataclasses.fields(thing)]
            return list, ([type(thing), *values],)
        return NotImplemented


@functools.cache
def _installation() -> tuple[str, ...]:
    """Our source, the libraries and the hardware. A file is known as Python knows it."""
    source = hashlib.sha256()
    for folder, _, names in sorted(os.walk(Path(__file__).parents[1])):
        for path in sorted(os.path.join(folder, name) for name in names if name.endswith(".py")):
            status = os.stat(path)
            source.update(repr((path, status.st_mtime_ns, status.st_size)).encode())
    device = jax.local_devices()[0]
    hardware = device.device_kind, device.client.platform_version, _processor()
    versions = map(_version, ("jaxsk", *_LIBRARIES))
    return source.hexdigest(), sys.version, *versions, *hardware


def _version(package: str) -> str:
    return getattr(sys.modules.get(package), "__version__", "") or importlib.metadata.version(
        package
    )


def _processor() -> str:
    """Its instructions, since the nodes of a cluster may share a folder but not those."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.machine()} {platform.node()}"
