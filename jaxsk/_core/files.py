"""Local paths, and files that are written whole or not at all."""

import contextlib
import errno
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxsk._core.errors import InputError


def as_path(path: Any) -> Path:
    """A local path, with `~` expanded."""
    name = os.fsdecode(path) if isinstance(path, str | bytes | os.PathLike) else ""
    if not name or "\0" in name:
        raise InputError(f"A file is given by its path, such as 'out/name', not by {path!r:.60}.")
    return Path(os.path.expanduser(name))


def existing_file(path: Any) -> Path:
    """The path of a local file. Libraries that would fetch an address are given only these."""
    file = as_path(path)
    if not os.path.isfile(file):
        advice = "download it first" if "://" in os.fsdecode(path) else "check the path"
        raise InputError(f"There is no file {os.fsdecode(path)[-200:]!r}: {advice}.")
    return file


def check_place(path: Any) -> None:
    """Refuses a path at which no file can stand. A long job asks before it starts."""
    given = as_path(path)
    if os.path.isdir(given) or os.fsdecode(path).endswith(("/", os.sep)):
        raise InputError(f"{str(given)!r} is a folder: give the name of a file in it.")
    folder = os.path.dirname(os.path.realpath(given))
    if not (os.path.exists(given) or os.path.isdir(folder)):
        raise InputError(f"There is no folder {folder!r}: create it first.")


@contextlib.contextmanager
def atomic_path(path: Any, sidecars: Iterable[str] = ()) -> Iterator[Path]:
    """Yields a temporary path with the same file name, which becomes `path` if the block succeeds.

    If the block fails, an older file stays whole and nothing is left behind. A file that is
    replaced keeps its permissions, and a link keeps pointing at it.

    Other files that the block writes beside the temporary one, such as the parts of a shapefile,
    are moved with it. `sidecars` names those of the older file that must not outlive it.
    """
    given = as_path(path)
    try:
        check_place(path)
        target = Path(os.path.realpath(given))
        if given.exists() and not os.access(given, os.W_OK):
            raise PermissionError(errno.EACCES, "the file is read-only")
        if given.exists() and not given.is_file():  # a pipe or a device must not be replaced
            yield given
            return
        # Within a folder of our own the file can have its real name, from which writers take the
        # format, and is created with the usual permissions.
        with tempfile.TemporaryDirectory(prefix=".jaxsk-", dir=target.parent) as folder:
            temporary = Path(folder, given.name)
            yield temporary
            others = set(os.listdir(folder)) - {given.name}
            _replace(temporary, target)
            for name in others:
                _replace(Path(folder, name), target.with_name(name))
            for name in set(sidecars) - others:
                target.with_name(name).unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"{str(given)!r} cannot be written ({cause}): try another path.") from None


def _replace(temporary: Path, target: Path) -> None:
    with open(temporary, "rb+") as file:
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, temporary)
    os.replace(temporary, target)
