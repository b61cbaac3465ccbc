"""Files that are written whole or not at all, and tables that are safe in a spreadsheet."""

import contextlib
import errno
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsk._core.errors import InputError

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NEGATIVE_NUMBER = re.compile(r"\s*-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", re.ASCII)


def as_path(path: Any) -> Path:
    """A local path, with `~` expanded."""
    name = os.fsdecode(path) if isinstance(path, str | bytes | os.PathLike) else ""
    if not name or "\0" in name:
        raise InputError(f"A file is given by its path, such as 'out/name', not by {path!r:.60}.")
    return Path(os.path.expanduser(name))


def check_place(path: Any) -> None:
    """Refuses a path at which no file can stand. A long job asks before it starts."""
    given = as_path(path)
    if os.path.isdir(given) or os.fsdecode(path).endswith(("/", os.sep)):
        raise InputError(f"{str(given)!r} is a folder: give the name of a file in it.")
    folder = os.path.dirname(os.path.realpath(given))
    if not (os.path.exists(given) or os.path.isdir(folder)):
        raise InputError(f"There is no folder {folder!r}: create it first.")


@contextlib.contextmanager
def atomic_path(path: Any) -> Iterator[Path]:
    """Yields a temporary path with the same file name, which becomes `path` if the block succeeds.

    If the block fails, an older file stays whole and nothing is left behind. A file that is
    replaced keeps its permissions, and a link keeps pointing at it.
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
            _replace(temporary, target)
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


def write_csv(frame: pd.DataFrame, path: Any = None) -> None:
    """Writes a table without its index, to standard output if `path` is `None`.

    Floats read back exactly, and a missing value is an empty cell. Text that a spreadsheet would
    take for a formula gets a leading apostrophe. A name that ends in `.gz` compresses the file.
    """
    table = pd.DataFrame({k: _safe_column(frame.iloc[:, k].array) for k in range(frame.shape[1])})
    table.columns = pd.Index([_safe_cell(name) for name in frame.columns])
    if path is None:
        table.to_csv(sys.stdout, index=False, lineterminator="\n")
        return
    with atomic_path(path) as temporary:
        table.to_csv(temporary, index=False, lineterminator="\n", encoding="utf-8")


def _safe_column(column: Any) -> Any:
    if column.dtype.kind in "biufM":
        return column
    return pd.Series(column, dtype=object).map(_safe_cell, na_action="ignore")


def _safe_cell(cell: Any) -> str:
    text = repr(float(cell)) if isinstance(cell, float | np.floating) else str(cell)
    if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text):
        text = "'" + text
    # Some versions of Python leave a lone carriage return unquoted, which would start a new row.
    return re.sub(r"\r\n?", "\n", text)
