"""Notes on data whose values ask for another margin than the model's."""

import numpy as np
from jaxtyping import Float, Int

from jaxsk._core.arguments import counted
from jaxsk._core.errors import warn
from jaxsk.data import Data
from jaxsk.latent.observations import (
    effect_and_exposure,
    goes_through_latent,
    interval_mask,
    normal_scores,
)
from jaxsk.margins import Margin
from jaxsk.models import Model

_TIED = 0.25  # the share of equal values that a continuous distribution cannot pass off as rounding
_PILED = 0.03  # the share at the least or the greatest value that begins to bend a fit
_ROUNDED = 6.0  # a normal score beyond which 1 − cdf keeps under seven digits


def margin_advice(model: Model, data: Data) -> list[str]:
    """A note on each variable with more equal values than a continuous model can bear."""
    exact = data.cube
    if goes_through_latent(model, data):
        exact = np.where(interval_mask(model, data)[..., None], np.nan, exact)
    notes = []
    for k, name in enumerate(data.variables or (data.name,)):
        values = exact[..., k][~np.isnan(exact[..., k])]
        count = np.count_nonzero(~np.isnan(data.cube[..., k]))
        levels, counts = np.unique(values[:: 1 + len(values) // 20_000], return_counts=True)
        tied = _tied_level(counts, data.cube[..., k], levels)
        if tied is not None:
            notes.append(
                f"{np.sum(values == levels[tied]) / count:.0%} of the values of {name!r} equal "
                f"{levels[tied]:g}, but the model is for values that vary continuously: the "
                f"estimates may mislead. {_cure(levels, tied)}"
            )
    return notes


def on_rounded_chances(model: Model, data: Data) -> str:
    """A cause for a climb that stalls: a user's `cdf` that has few digits left at some values."""
    if not model.has_margin:
        return ""
    margin = getattr(model.location_rule.margin, "margin", model.location_rule.margin)
    if type(margin).normal_score is not Margin.normal_score:
        return ""
    sites = effect_and_exposure(model, data.sites, data.n_replicates)
    count = int(np.sum(normal_scores(model, data.cube[..., 0], *sites) > _ROUNDED))
    if not count:
        return ""
    return (
        f" {type(margin).__name__}.cdf is so near 1 at {counted(count, 'value')} that its rounding "
        "makes the likelihood rough: give the class a normal_score, or use a margin with a heavier "
        "tail."
    )


def warn_of_idle_exposure(model: Model, data: Data) -> None:
    exposure = data.sites.exposure
    if exposure is not None and np.any(exposure != 1) and not model.location_rule.uses_exposure:
        warn(
            "The sites have an exposure, which only a margin of counts uses, so it is ignored: use "
            "Copula(…, margins.NegativeBinomial()), or divide the values by it."
        )


def _tied_level(
    counts: Int[np.ndarray, " levels"], values: np.ndarray, levels: np.ndarray
) -> int | None:
    """A pile at an end of all the `values` that stands out from its neighbours, or a huge tie."""
    if len(counts) < 2:
        return None
    for end, inner, extreme in [(0, counts[1:4], np.nanmin), (-1, counts[-4:-1], np.nanmax)]:
        is_pile = counts[end] >= max(5, _PILED * counts.sum(), 2 * inner.mean() + 3)
        if is_pile and levels[end] == extreme(values):
            return end % len(counts)
    return int(counts.argmax()) if counts.max() >= max(10, _TIED * counts.sum()) else None


def _cure(levels: Float[np.ndarray, " levels"], tied: int) -> str:
    if np.array_equal(levels, [0, 1]):
        return "For absence and presence, use Copula(…, margins.Binomial())."
    are_counts = levels[0] >= 0 and np.array_equal(levels, np.round(levels))
    counts = "For counts, use Copula(…, margins.NegativeBinomial()). " if are_counts else ""
    if tied == 0 and levels[0] == 0:
        zeros = "Copula(…, margins.ZeroInflated(margins.Gamma())) or margins.BoxCox()"
        return f"{counts}For amounts with true zeros, use {zeros}."
    if tied in (0, len(levels) - 1):
        limit = "mark it with censored=, and use Copula(…, margins.LogNormal()) or the like"
        return f"{counts}If that is a detection limit, {limit}."
    return (
        counts.strip()
        or "Mere rounding does little harm, but a limit needs censored=, and a gap na_values=."
    )
