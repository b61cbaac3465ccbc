"""Compiled programs on disk, so that a later process neither traces nor compiles them.

JAX's own cache finds a program by its traced form, and so saves the compilation alone. Ours finds
it by its `fingerprint`, before any tracing. It therefore holds only programs whose every line is
jaxsk's: one that calls a user's class might have changed since.
"""

import contextlib
import math
import os
import pickle
import tempfile
import uuid
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax._src import config as jax_config
from jax.experimental import serialize_executable

from jaxsk._core.errors import InputError
from jaxsk._core.files import as_path

_MOST_BYTES = 2**30  # beyond which the programs that were last used longest ago are deleted
_SUFFIX = ".program"
_folder: Path | None = None


def use_disk_cache(folder: Any = None) -> Path:
    """Keeps compiled code on disk from now on, so that later runs of a program start quickly.

    Call it before the first fit or prediction. It also turns on JAX's persistent cache for the
    whole process, unless that has a folder already. The files are code: share the folder with no
    one whom you do not trust. It is safe to delete.

    Args:
        folder: Where to keep them. The default is `$JAX_COMPILATION_CACHE_DIR`, or else `jaxsk` in
            `$XDG_CACHE_HOME` or in `~/.cache`.

    Returns:
        The folder.

    Example:
        >>> sk.use_disk_cache()  # doctest: +SKIP
    """
    global _folder
    try:
        path = _default_folder() if folder is None else as_path(folder).absolute()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        (path / "programs").mkdir(mode=0o700, exist_ok=True)
        tempfile.TemporaryFile(dir=path / "programs").close()
    except (OSError, RuntimeError) as error:
        raise InputError(f"The cache cannot be written ({error}): give another folder.") from None
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(path))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    _folder = path / "programs"
    return path


def _default_folder() -> Path:
    of_jax = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if of_jax and "://" not in of_jax:
        return as_path(of_jax).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsk"


def keeps_programs() -> bool:
    return _folder is not None and jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]


class Program(NamedTuple):
    """Compiled code from a list of arrays to another, and the pytree that the latter makes."""

    compiled: Any
    result: Any

    def __call__(self, leaves: Sequence[Any]) -> Any:
        return jax.tree.unflatten(self.result, self.compiled(*leaves))


def compile_afresh(
    function: Callable[..., Any], leaves: Sequence[Any], options: dict[str, Any]
) -> Any:
    """Compiles past JAX's own cache, under a name that it has never seen.

    A program that was loaded from there is saved without its machine code, and then fails in every
    process that reads it. That cache still holds ours when an upgrade has changed the fingerprints.
    """

    def renamed(*leaves: Any) -> Any:
        return function(*leaves)

    renamed.__name__ = f"kept_{uuid.uuid4().hex}"
    lowered = jax.jit(renamed, compiler_options=options).lower(*leaves)
    # No one would ask JAX's cache for that name again. Its limit for one thread is not public.
    least_seconds = getattr(jax_config, "persistent_cache_min_compile_time_secs", None)
    with contextlib.nullcontext() if least_seconds is None else least_seconds(math.inf):
        return lowered.compile()


def kept_program(name: str, compile_it: Callable[[], Program]) -> Program:
    """The program of this fingerprint from the disk, where it is put if it is not there whole."""
    assert _folder is not None
    path = _folder / (name + _SUFFIX)
    with contextlib.suppress(Exception):  # whatever is wrong with the file, a new one replaces it
        return _read(path)
    program = compile_it()
    with contextlib.suppress(Exception):  # a full disk, or a device whose programs cannot be saved
        _write(program, path)
        _delete_oldest(_folder)
    return program


def _read(path: Path) -> Program:
    """The compression has a checksum, so that a damaged file raises an error."""
    (code, inputs, outputs), result = pickle.loads(zlib.decompress(path.read_bytes()))
    device = jax.local_devices()[0]
    compiled = serialize_executable.deserialize_and_load(
        code, inputs, outputs, device.client, [device]
    )
    with contextlib.suppress(OSError):
        path.touch()
    return Program(compiled, result)


def _write(program: Program, path: Path) -> None:
    serialized = serialize_executable.serialize(program.compiled)
    content = zlib.compress(pickle.dumps((serialized, program.result)), 1)
    with tempfile.NamedTemporaryFile(suffix=_SUFFIX, dir=path.parent, delete=False) as file:
        file.write(content)
    os.replace(file.name, path)


def _delete_oldest(folder: Path) -> None:
    files = [(path.stat(), path) for path in folder.glob("*" + _SUFFIX)]
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            path.unlink()
