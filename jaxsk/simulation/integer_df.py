"""The nearest model whose field exists."""

import numpy as np

from jaxsk._core.modules import declarations_of
from jaxsk.models import Model


def nearest_whole(model: Model) -> Model:
    declared = declarations_of(model)
    whole = {
        name: declared[name].nearest_whole(value)
        for name, value in model.params.items()
        if declared[name].whole
    }
    return model.replace(**whole)


def rounding_notes(given: Model, whole: Model) -> list[str]:
    """What `nearest_whole` changed."""
    return [
        f"Fields were drawn at {name}={np.max(value):g}, the nearest whole value."
        for name, value in whole.params.items()
        if np.any(value != given.params[name])
    ]
