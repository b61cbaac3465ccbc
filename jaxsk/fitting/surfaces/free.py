"""The surfaces that a fit estimates, by kind, and what it refuses of them."""

from typing import Any

from jaxsk._core.errors import InputError
from jaxsk._core.layout import Layout
from jaxsk.surfaces import Smooth

_FEW_WEIGHTS = 16  # up to which a module is fitted to its maximum, as any parameter is


def surfaces_in(layout: Layout) -> dict[str, Any]:
    declared = layout.declarations
    return {name: declared[name].surface for name in layout.free if declared[name].surface}


def smooths_in(layout: Layout) -> dict[str, Smooth]:
    return {name: each for name, each in surfaces_in(layout).items() if isinstance(each, Smooth)}


def networks_in(layout: Layout) -> list[str]:
    """Those that only an early stop keeps from overfitting."""
    return [
        name
        for name, surface in surfaces_in(layout).items()
        if not surface.is_linear and len(layout.entries[name]) > _FEW_WEIGHTS
    ]


def count_unrestrained(layout: Layout) -> int:
    """How many free entries the data alone must determine."""
    restrained = [*smooths_in(layout), *networks_in(layout)]
    return layout.size - sum(len(layout.entries[name]) - 1 for name in restrained)


def check_inputs(layout: Layout) -> None:
    """Refuses an input of a free surface that is the same at every site."""
    for name, surface in surfaces_in(layout).items():
        if surface.extent is None:
            continue
        _, _, lows, highs = surface.extent
        for column, low, high in zip(surface.columns, lows, highs, strict=True):
            if low == high:
                raise InputError(
                    f"The input {column.label!r} of {name} is {low:g} at every site, and so tells "
                    "nothing: leave it out."
                )
