"""A fitted model's curves, as NumPy arrays."""

import functools
from typing import Any

import jax
import numpy as np

from jaxsk._backend.settings import own_settings
from jaxsk._core.errors import InputError, warn
from jaxsk.diagnostics.residuals import Fitted, Source
from jaxsk.models import Model
from jaxsk.models.class_checks import MOMENTS, check_family


def fitted(source: Source, method: str, components: tuple[int, ...], *arguments: Any) -> Any:
    """A method of the margin of one variable, or of a pair of two, in float64.

    Data have no fitted curve, and nor has a family that lacks the method: that gives `None`.
    """
    if not isinstance(source, Fitted):
        return None
    try:
        check_family(source.model, MOMENTS if method in ("variogram", "correlation") else [method])
        with own_settings():
            return np.asarray(_call(source.model, method, components, *arguments))
    except InputError as error:
        warn(f"The plot shows the data alone. {error}")
        return None


def fitted_label(source: Any) -> str:
    model = source.model
    return "fitted Gaussian" if model.is_gaussian else f"fitted {type(model).__name__}"


@functools.partial(jax.jit, static_argnums=(1, 2))
def _call(model: Model, method: str, components: tuple[int, ...], *arguments: Any) -> Any:
    if len(set(components)) == 1:
        return getattr(model.marginal(components[0]), method)(*arguments)
    return getattr(model, method)(*arguments, components=components)
