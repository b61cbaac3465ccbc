"""Checks the annotations of models and correlations while their tests run.

jaxtyping compares the shapes and the dtypes of a call's arrays, and beartype its other types.
"""

import contextlib
import functools
import importlib
import inspect
import sys
import types
import typing

from beartype import beartype
from jaxtyping import jaxtyped

PACKAGES = ("jaxsk.models.", "jaxsk.correlations.")


def is_checkable(annotation):
    """`Self`, a protocol and a name in quotes mean nothing outside a type checker."""
    if isinstance(annotation, str) or annotation is typing.Self:
        return False
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        return not any(map(is_protocol, typing.get_args(annotation)))
    return not is_protocol(annotation)


def is_protocol(annotation):
    return getattr(annotation, "_is_protocol", False)


def checked(function):
    """The function, with a check of the annotations that it or what it wraps has."""
    original = inspect.unwrap(function)
    signature = inspect.signature(original)

    def usable(hint):
        return hint if is_checkable(hint) else signature.empty

    def call(*arguments, **keywords):
        return function(*arguments, **keywords)

    slots = [
        slot.replace(annotation=usable(slot.annotation)) for slot in signature.parameters.values()
    ]
    call.__signature__ = inspect.Signature(
        slots, return_annotation=usable(signature.return_annotation)
    )
    call.__qualname__ = original.__qualname__
    return jaxtyped(call, typechecker=beartype)


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith(PACKAGES)


def members(kind):
    """The names of a class's own methods and properties, with checked versions of them."""
    for name, member in list(vars(kind).items()):
        if getattr(member, "__isabstractmethod__", False) or name in ("__init__", "__hash__"):
            continue
        if isinstance(member, property) and is_ours(member.fget):
            yield name, property(checked(member.fget))
        elif name == "__call__" or not name.startswith("__"):
            function = getattr(kind, name, None)
            is_method = inspect.isfunction(function) and not isinstance(member, staticmethod)
            if is_method and is_ours(function):
                yield name, checked(function)


@functools.cache
def replacements():
    importlib.import_module("jaxsk.models")
    found = []
    for name, module in list(sys.modules.items()):
        for label, thing in list(vars(module).items()) if name.startswith(PACKAGES) else ():
            if inspect.isfunction(thing) and is_ours(thing):
                found.append((module, label, thing, checked(thing)))
            elif inspect.isclass(thing) and thing.__module__ == name and is_checkable(thing):
                found += [(thing, key, vars(thing)[key], new) for key, new in members(thing)]
    return found


@contextlib.contextmanager
def shapes_checked():
    for owner, name, _, new in replacements():
        setattr(owner, name, new)
    try:
        yield
    finally:
        for owner, name, old, _ in replacements():
            setattr(owner, name, old)
