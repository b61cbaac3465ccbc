"""Checks of the arguments of public functions."""

import numbers
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxsk._core.errors import InputError


class Unstated(str):
    """A default that can be told from the same word when a caller gives it."""


def as_list(entries: Any) -> list[Any]:
    """Nothing, one entry or several, as a list."""
    if entries is None:
        return []
    several = isinstance(entries, Iterable) and not isinstance(entries, str | bytes)
    return list(entries) if several and getattr(entries, "shape", None) != () else [entries]


def as_names(names: Any, kind: str) -> tuple[str, ...]:
    """One name or several, none of which may stand twice."""
    entries = as_list(names)
    if any(isinstance(name, float | list | np.ndarray) for name in entries):
        raise InputError(f"A {kind} is given by its name here, not by its numbers.")
    result = tuple(map(str, entries))
    for name, count in Counter(result).items():
        if count > 1:
            raise InputError(f"The {kind} {name!r} is named twice: give each a name of its own.")
    return result


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number, which may be written as a float such as 1e9."""
    value = value.item() if getattr(value, "shape", None) == () else value
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_real and least <= value < np.inf and value % 1 == 0):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def counted(count: int, noun: str) -> str:
    """As in "1 site" and "2,000 sites"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def expect(value: Any, kind: type, example: str) -> None:
    """Refuses an argument of the wrong kind."""
    if not isinstance(value, kind):
        found = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        wanted = f"{'an' if kind.__name__[0] in 'AEIOU' else 'a'} {kind.__name__}"
        raise InputError(f"Expected {wanted}, such as {example}, but got {found}.")
