"""The surfaces that `--vary` and `--smooth` describe."""

import argparse
from collections.abc import Collection, Sequence
from typing import Any

from jaxsk._core.errors import InputError
from jaxsk.surfaces import Linear, Smooth

_COORDINATES = ("x", "y", "z", "lon", "lat", "time")


def add_options(group: Any) -> None:
    about = {
        "--vary": "makes a parameter linear in covariates or coordinates, as in scale=elevation",
        "--smooth": "makes it a smooth surface of them, by default of the coordinates",
    }
    for flag, metavar in [("--vary", "NAME=INPUTS"), ("--smooth", "NAME[=INPUTS]")]:
        group.add_argument(flag, action="append", default=[], metavar=metavar, help=about[flag])


def described(args: argparse.Namespace) -> dict[str, tuple[Any, list[str]]]:
    """The kind of each parameter's surface, and its inputs."""
    found = {}
    for flag, kind in [("vary", Linear), ("smooth", Smooth)]:
        for text in getattr(args, flag, []):
            name, _, listed = (part.strip() for part in text.partition("="))
            inputs = [word.strip() for word in listed.split(",") if word.strip()]
            if not name or name in found or (kind is Linear and not inputs):
                raise InputError(
                    f"Cannot read --{flag} {text!r}: give each parameter once, as in --vary "
                    "scale=elevation,slope or --smooth lengthscale."
                )
            found[name] = kind, inputs
    return found


def covariates(args: argparse.Namespace, axes: Collection[str | None]) -> list[str]:
    """The inputs that are no coordinates. `axes` are the coordinates' columns."""
    inputs = (name for _, names in described(args).values() for name in names)
    return [name for name in inputs if name not in (*_COORDINATES, *axes)]


def build(args: argparse.Namespace, values: dict[str, Any], axes: Sequence[str]) -> dict[str, Any]:
    """Each surface, of these `axes` by default. It takes its coefficients out of the `values`."""
    return {
        name: kind(*(inputs or axes), coefficients=values.pop(name, None))
        for name, (kind, inputs) in described(args).items()
    }
