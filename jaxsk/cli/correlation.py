"""The latent correlation that the model options describe."""

import argparse
import dataclasses
import inspect
import re
from collections.abc import Callable, Collection
from types import ModuleType
from typing import Any

import numpy as np

from jaxsk import correlations
from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.modules import IN_TIME, PLAIN, Role
from jaxsk.correlations import Anisotropic, Correlation, Gneiting, Nested, Separable
from jaxsk.correlations.composite import Composite

_ANISOTROPIC = "anisotropic-"


def catalogue(package: ModuleType, base: type) -> dict[str, type]:
    """The package's concrete classes of one kind, by their names in kebab case."""
    members = (getattr(package, name) for name in package.__all__)
    return {
        re.sub(r"(?<=[a-z])(?=[A-Z])", "-", each.__name__).lower(): each
        for each in members
        if isinstance(each, type) and issubclass(each, base) and not inspect.isabstract(each)
    }


def find(kind: str, name: str, classes: dict[str, type]) -> type:
    plain = {key.replace("-", ""): each for key, each in classes.items()}
    key = re.sub(r"[-_ ]", "", name).lower()
    if key not in plain:
        raise unknown_name(kind, name, classes)
    return plain[key]


_ALL = catalogue(correlations, Correlation)
CORRELATIONS = {name: kind for name, kind in _ALL.items() if not issubclass(kind, Composite)}


def add_options(group: Any) -> None:
    group.add_argument(
        "--correlation",
        default="exponential",
        help=f"{', '.join(CORRELATIONS)}; nested parts are joined by +, and a part may be "
        f"{_ANISOTROPIC}NAME",
    )
    group.add_argument("--anisotropic", action="store_true", help="with one angle and ratio")
    group.add_argument(
        "--time-correlation",
        metavar="NAME",
        help="gneiting, or the factor in time of a separable correlation (default: exponential)",
    )


class Builder:
    """Builds classes with those of the given values that they take.

    Attributes:
        known: The names of all the parameters and settings that it has met.
    """

    def __init__(self, values: dict[str, Any]) -> None:
        self._values = values
        self.known: set[str] = set()

    def build(
        self,
        kind: Any,
        *parts: Any,
        name: Callable[[str], str] = str,
        without: Collection[str] = (),
        **settings: Any,
    ) -> Any:
        """`name` gives the name in the whole model of each of this class's own.

        The parameters in `without` belong to another part, and keep their defaults here.
        """
        for field in dataclasses.fields(kind):
            is_setting = field.metadata.get("static") and field.name not in settings
            if (is_setting or "jaxsk" in field.metadata) and field.name not in without:
                given = name(field.name)
                self.known.add(given)
                if given in self._values:
                    if is_setting and np.ndim(self._values[given]):
                        raise InputError(f"{given} is a setting: give it one number.")
                    settings[field.name] = self._values[given].tolist()
        return kind(*parts, **settings)

    def correlation(self, args: argparse.Namespace) -> Correlation:
        space = self._sum(args.correlation, PLAIN)
        space = self.build(Anisotropic, space) if args.anisotropic else space
        if not (args.time_correlation or args.time or getattr(args, "times", None)):
            return space
        in_time = args.time_correlation or "exponential"
        if in_time.strip().lower() == "gneiting":
            return self.build(Gneiting, space)
        return Separable(space, self._sum(in_time, IN_TIME))

    def _sum(self, text: str, outer: Role) -> Correlation:
        words = text.split("+")
        if len(words) == 1:
            return self._part(text, outer, PLAIN)
        parts = [self._part(word, outer, Role(number=k)) for k, word in enumerate(words, 1)]
        return self.build(Nested, *parts, name=outer.name)

    def _part(self, word: str, outer: Role, inner: Role) -> Correlation:
        def name(own: str) -> str:
            return outer.name(inner.name(own))

        word = word.strip().lower()
        plain = word.removeprefix(_ANISOTROPIC)
        if plain in _ALL.keys() - CORRELATIONS.keys():
            raise InputError(
                f"{plain!r} is built from other correlations: use --anisotropic, "
                "--correlation exponential+matern, or --time-correlation gneiting or exponential."
            )
        part = self.build(find("correlation", plain, CORRELATIONS), name=name)
        return part if plain == word else self.build(Anisotropic, part, name=name)
