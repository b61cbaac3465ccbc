"""The public interface is what docs/reference/api.md lists, with signatures in public_api.txt.

A line of that file may gain an optional argument, and the file may gain a line. Any other change
breaks someone's program. `python tests/test_public_api.py` prints today's lines.
"""

import argparse
import dataclasses
import functools
import inspect
import re

from helpers import ROOT

import jaxsk as sk
from jaxsk import cli


def documented():
    """Each name of the page, with its members."""
    for line in (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8").splitlines():
        if line.startswith("| `"):
            names, _, members = (re.findall(r"`([\w.]+)`", cell) for cell in line.split("|")[1:4])
            yield from ((name, members) for name in names)


def arguments(function):
    signature = inspect.signature(function)
    bare = [
        each.replace(annotation=each.empty)
        for each in signature.parameters.values()
        if each.name != "self"
    ]
    return str(inspect.Signature(bare))


def describe(owner, name):
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    if name in [field.name for field in fields]:
        return ""
    found = getattr(owner, name)
    is_error = isinstance(found, type) and issubclass(found, Exception)
    # Results come from the verbs, so that their constructors are not part of the interface.
    is_result = hasattr(found, "summary") or found is sk.NestedTest
    return arguments(found) if callable(found) and not (is_error or is_result) else ""


def python_lines():
    for path, members in documented():
        *packages, name = path.split(".")
        owner = functools.reduce(getattr, packages, sk)
        yield path + describe(owner, name)
        for member in members:
            yield f"{path}.{member}{describe(getattr(owner, name), member)}"


def command_lines():
    for name in cli.commands.SUMMARIES:
        actions = cli._parser(name)._actions
        (commands,) = (a for a in actions if isinstance(a, argparse._SubParsersAction))
        for action in commands.choices[name]._actions[1:]:
            yield f"jaxsk {name} {' '.join(action.option_strings) or action.dest.upper()}"


def interface():
    return sorted({*python_lines(), *command_lines()})


def test_all_that_is_exported_is_documented():
    names = dict(documented())
    assert sorted(name for name in names if "." not in name) == sorted(sk.__all__)
    assert sorted(names["plots"]) == sorted(sk.plots.__all__)
    assert sorted(names["likelihoods"]) == sorted(sk.likelihoods.__all__)
    assert sorted(names["margins"]) == sorted(sk.margins.__all__)
    assert sorted(names["special"]) == sorted(sk.special.__all__)


def test_names_and_signatures_are_those_on_record():
    record = (ROOT / "tests" / "public_api.txt").read_text(encoding="utf-8")
    assert interface() == record.splitlines()


if __name__ == "__main__":
    print(*interface(), sep="\n")
