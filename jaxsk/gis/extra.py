"""The libraries of the `gis` extra, which are imported when they are first needed."""

import importlib
from typing import Any

from jaxsk._core.errors import InputError


class MissingExtra(InputError, ImportError):
    """A library of the `gis` extra is not installed."""


def require(name: str) -> Any:
    """The module of this name, or a refusal that says how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise MissingExtra(
            f'This needs {name.partition(".")[0]}, which is not installed: pip install "jaxsk[gis]"'
        ) from None


def is_installed(name: str) -> bool:
    """Whether `require` would give the module."""
    try:
        require(name)
    except MissingExtra:
        return False
    return True
