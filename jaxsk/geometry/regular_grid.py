"""Finds the regular grid that points lie on, in any order and with holes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_SLACK = 0.01  # how far, in steps, rounding may have moved a coordinate from its node


class Grid(NamedTuple):
    """Each point's node, and the size, step and column of each axis along which points differ."""

    nodes: tuple[Int[np.ndarray, " points"], ...]
    shape: tuple[int, ...]
    steps: tuple[float, ...]
    columns: tuple[int, ...]


def find_grid(points: Float[np.ndarray, "points dim"]) -> Grid | None:
    """The grid along the coordinate axes, or `None` if the points lie on none."""
    axes = []
    for k, column in enumerate(points.T):
        values, position = np.unique(column, return_inverse=True)
        if len(values) < 2:
            continue
        found = _regular(values)
        if found is None:
            return None
        nodes, step = found
        axes.append((nodes[position], int(nodes[-1]) + 1, step, k))
    return Grid(*zip(*axes, strict=True)) if axes else None


def _regular(values: Float[np.ndarray, " n"]) -> tuple[Int[np.ndarray, " n"], float] | None:
    """The nodes of rising values, and their step. Values that differ in the last bits share one."""
    gaps = np.diff(values)
    # One far outlier, such as a missing-value code, must not make all other values look equal.
    size = np.maximum(np.abs(values[1:]), np.median(np.abs(values)))
    real = gaps[gaps >= np.minimum(gaps.max(), 32 * np.finfo(float).eps * size)]
    step = real[real < 1.5 * real.min()].mean()
    if np.ptp(values) > 2**31 * step:
        return None
    nodes, offsets = np.append(0, np.cumsum(np.rint(gaps / step))), values - values[0]
    centred = nodes - nodes.mean()
    step = np.sum(centred * offsets) / np.sum(centred**2)
    if np.ptp(offsets - step * nodes) > 2 * _SLACK * step:
        return None
    return nodes.astype(np.int64), float(step)
