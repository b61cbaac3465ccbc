"""Models whose parameters scatter as the estimates do, for a prediction to average over."""

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxsk._backend.settings import own_settings
from jaxsk._core.errors import InputError
from jaxsk._core.layout import Layout
from jaxsk.data.binding import bind_to_data
from jaxsk.fitting.result import FitResult
from jaxsk.models import Model
from jaxsk.uncertainty.links import links_of

_WIDEST = 1.5  # the sd of a logarithm, beyond which a normal distribution says nothing true of it
_INFINITE = 1e6  # for a `df`
_HALVINGS = 12


def plausible_models(result: FitResult, cov: Float[np.ndarray, "p p"], count: int) -> list[Model]:
    """Normal on the scale of each parameter's link, with exactly that mean and covariance.

    An undetermined entry keeps its estimate, and a set that is no valid model moves towards it.
    """
    layout, links = Layout.of(result.model, result.fixed), links_of(result)
    estimates = layout.vector(result.model.params)
    centres = np.array([link(x) for link, x in zip(links, estimates, strict=True)])
    slopes = np.array([link.slope(x) for link, x in zip(links, estimates, strict=True)])
    errors = np.sqrt(np.where(np.isfinite(cov.diagonal()), cov.diagonal(), 0.0))
    units = np.where(errors > 0, errors, np.inf)
    correlation = np.where(np.isfinite(cov), cov, 0.0) / units / units[:, None]
    spreads, is_curved = errors * slopes, np.array([link.kind != "identity" for link in links])
    # One factor for all keeps ridges, such as that of `scale` and `lengthscale`.
    spreads[is_curved] /= max(spreads[is_curved].max(initial=0) / _WIDEST, 1.0)
    values, vectors = linalg.eigh(correlation)
    moves = _balanced(count, layout.size) @ (vectors * np.sqrt(np.maximum(values, 0))).T * spreads

    def model_at(move: np.ndarray) -> Model:
        for share in 0.5 ** np.arange(_HALVINGS):
            entries = [g.inverse(u) for g, u in zip(links, centres + share * move, strict=True)]
            try:
                model = result.model.replace(
                    **layout.unpack(np.nan_to_num(entries, posinf=_INFINITE))
                )
                bind_to_data(model, result.data)
            except InputError:
                continue
            return model
        return result.model

    with own_settings():
        return [model_at(move) for move in moves]


def _balanced(count: int, size: int) -> Float[np.ndarray, "count size"]:
    """Opposite pairs of normal vectors, always the same, whose covariance is the identity."""
    half = np.random.default_rng(0).standard_normal((max(count // 2, size + 2), size))
    left, _, right = linalg.svd(half, full_matrices=False)
    half = np.sqrt(len(half)) * left @ right
    return np.vstack([half, -half])
