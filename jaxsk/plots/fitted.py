"""A fitted model's curves, as NumPy arrays."""

import functools
from typing import Any

import jax
import numpy as np
from scipy.special import ndtr

from jaxsk._backend.settings import own_settings
from jaxsk._core.errors import InputError, warn
from jaxsk.diagnostics.residuals import Fitted, Source, find_replicate, residual_model
from jaxsk.latent.limits import DetectionLimits
from jaxsk.latent.observations import Observed, normal_scores
from jaxsk.models import Model
from jaxsk.models.class_checks import MOMENTS, check_family
from jaxsk.models.site_parameters import dependence_surfaces

_SITES = 1000  # observations over which a margin is averaged


def fitted(source: Source, method: str, components: tuple[int, ...], *arguments: Any) -> Any:
    """A method of the margin of one variable, or of a pair of two, in float64.

    Data have no fitted curve, and nor has a family that lacks the method: that gives `None`.
    """
    if not isinstance(source, Fitted):
        return None
    try:
        model = residual_model(source)
        if len(components) > 1 and not model.latent.is_stationary:
            raise InputError("A warped correlation is no function of the distance between sites.")
        check_family(model, MOMENTS if method in ("variogram", "correlation") else [method])
        with own_settings():
            return np.asarray(_call(model, method, components, *arguments))
    except InputError as error:
        warn(f"The plot shows the data alone. {error}")
        return None


def fitted_label(source: Any) -> str:
    model = source.model if source.model.is_max_stable else residual_model(source)
    label = "fitted Gaussian" if model.is_gaussian else f"fitted {type(model).__name__}"
    return f"{label}, at a typical site" if dependence_surfaces(source.model) else label


@functools.partial(jax.jit, static_argnums=(1, 2))
def _call(model: Model, method: str, components: tuple[int, ...], *arguments: Any) -> Any:
    if len(set(components)) == 1:
        return getattr(model.marginal(components[0]), method)(*arguments)
    return getattr(model, method)(*arguments, components=components)


def expected_shares(result: Any, edges: np.ndarray, replicate: Any) -> np.ndarray:
    """The share of a fit's observations that its margins and their limits put in each bin."""
    data, limits = result.data, DetectionLimits.of(result.data)
    observed = Observed.of(result.model, data)
    is_shown = ~np.isnan(observed.z)
    if replicate is not None:
        chosen = find_replicate(data.replicate_labels, data.n_replicates, replicate)
        is_shown &= np.arange(data.n_replicates)[:, None] == chosen
    some = tuple(axis[:: 1 + len(axis) // _SITES] for axis in np.nonzero(is_shown))
    below = np.append(edges[:-1] - 1e-9 * np.diff(edges), edges[-1])[:, None]
    chances = ndtr(normal_scores(result.model, below, *observed.at(some)[2:]))
    if limits is not None:
        lower, upper = (each[..., 0][some] for each in limits)
        chances = np.where(below < lower, 0.0, np.where(below >= upper, 1.0, chances))
    return np.diff(chances.mean(axis=1))
