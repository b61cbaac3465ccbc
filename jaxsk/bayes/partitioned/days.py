"""Draws of one place on two days, which the AR(1) of the cells links."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import gammainccinv, ndtr, ndtri

from jaxsk.bayes.partitioned.cell_prior import PERSISTENCE


def draw_two_days(
    model: Any,
    persistence: Mapping[str, float] | None,
    days: int,
    rng: np.random.Generator,
    draws: int,
) -> Float[np.ndarray, "draws 2"]:
    """Values less their location, so many `days` apart, at a uniform place in the region."""
    base = rng.standard_normal((2, draws))
    if not model.is_partitioned:
        return (model.scale * base).T
    variance, z, knots = ((persistence or {}).get(name, 0.0) ** days for name in PERSISTENCE)

    def linked(phi: float, *shape: int) -> Float[np.ndarray, "2 draws ..."]:
        first, noise = rng.standard_normal((2, draws, *shape))
        return ndtr(np.stack([first, phi * first + np.sqrt(1 - phi**2) * noise]))

    axes = len(model.region.limits)
    place = model.region.place(rng.random((draws, 1, axes)))
    offsets = np.asarray(model.region.place(linked(knots, model.knots, axes))) - np.asarray(place)
    cell = np.square(offsets).sum(axis=-1).argmin(axis=-1)[..., None]
    rank, height = (
        np.take_along_axis(linked(phi, model.knots), cell, -1)[..., 0] for phi in (variance, z)
    )
    sigma = model.scale * np.sqrt(model.df / 2 / gammainccinv(model.df / 2, rank))
    return (sigma * (base - model.skew * ndtri(height / 2))).T
