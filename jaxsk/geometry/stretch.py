"""Coordinates in which a correlation falls about equally fast along every axis.

They are found by probing the correlation, so that any composition, and any user's class, has them.
"""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxsk._backend.settings import own_settings
from jaxsk.geometry.space import Space

_DIRECTIONS = np.linspace(0, np.pi, 12, endpoint=False)
_FALL = 0.3  # of the correlation, at which its reaches along the axes are compared
_FARTHEST, _PROBES, _PASSES = 70.0, 65, 6  # log lags; each pass narrows their range 64-fold


def stretch(
    correlation: Any, space: Space, within: float | None = None
) -> Float[np.ndarray, "axes axes"]:
    """The matrix that takes points to those coordinates. Its unit is that of distance.

    Where the correlation changes its shape with distance, `within` says up to which one it counts.
    """
    flat = Space(space.dim, timed=space.timed)
    plane = np.column_stack([np.sin(_DIRECTIONS), np.cos(_DIRECTIONS)])
    rays = np.eye(flat.n_axes)
    if correlation.needs_direction:
        rays = np.vstack([rays, np.pad(plane, ((0, 0), (0, flat.n_axes - 2)))])
    fall = _FALL
    if within is not None:
        lengths = np.full((len(rays), _PROBES), within)  # in the one shape that is compiled
        in_space = rays[:, : flat.dim].any(axis=1)
        fall = np.clip(_falls_along(correlation, rays, lengths, flat)[in_space].max(), 1e-6, _FALL)
    reaches = _reaches(correlation, rays, flat, fall)
    rates = reaches[0] / reaches
    matrix = np.diag(rates[: flat.n_axes])
    if correlation.needs_direction:
        matrix[:2, :2] = _ellipse(plane, rates[flat.n_axes :])
    return matrix


def _reaches(
    correlation: Any, rays: Float[np.ndarray, "rays axes"], space: Space, fall: float
) -> Float[np.ndarray, " rays"]:
    """How far along each ray the correlation has made one and the same fall."""
    high = np.full(len(rays), _FARTHEST)
    low, each, level = -high, range(len(rays)), None
    for _ in range(_PASSES):
        logs = np.linspace(low, high, _PROBES, axis=1)
        falls = _falls_along(correlation, rays, np.exp(logs), space)
        # A part that is constant along a ray leaves less than the whole to fall.
        level = level or min(fall, max(falls[:, -1].min() / 2, 1e-6))
        first = np.clip(np.sum(np.cumsum(falls >= level, axis=1) == 0, axis=1), 1, _PROBES - 1)
        low, high = logs[each, first - 1], logs[each, first]
    return np.exp(high)


def _falls_along(
    correlation: Any,
    rays: Float[np.ndarray, "rays axes"],
    lengths: Float[np.ndarray, "rays probes"],
    space: Space,
) -> Float[np.ndarray, "rays probes"]:
    h = correlation.lag(np.zeros(space.n_axes), lengths[..., None] * rays[:, None], space)
    with own_settings():
        return np.asarray(_falls(correlation, h))


@eqx.filter_jit
def _falls(correlation: Any, h: Any) -> Float[Array, "rays probes"]:
    """1 − ρ, averaged over the variables where each has a lengthscale."""
    return correlation.complement(h[..., None]).mean(axis=-1)


def _ellipse(
    rays: Float[np.ndarray, "rays 2"], rates: Float[np.ndarray, " rays"]
) -> Float[np.ndarray, "2 2"]:
    """The matrix A for which |ray·A| comes closest to the rate along each ray."""
    x, y = rays.T
    design = np.column_stack([x * x, 2 * x * y, y * y]) / rates[:, None] ** 2
    xx, xy, yy = np.linalg.lstsq(design, np.ones(len(rays)))[0]
    values, vectors = np.linalg.eigh([[xx, xy], [xy, yy]])
    return vectors * np.sqrt(np.maximum(values, 1e-8 * values[-1]))
