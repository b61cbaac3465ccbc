"""Coordinates in which the searches for pairs serve places that have times."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxsk.data.arrays import rounding
from jaxsk.data.places import Places
from jaxsk.geometry import Space
from jaxsk.geometry.neighbors import first_equal, remoteness
from jaxsk.pairs.search import reach_of

_STEPS_IN_TIME = 2  # that count as one in space, so that near pairs hold more than one time lag


def boxed(places: Places, distance: float, time: float) -> Places:
    """The places where a pair within this distance and time lag differs by at most 1 on any axis.

    The converse holds for the time lag only.
    """
    points = places.points
    sides = np.full(points.shape[1], reach_of(distance, places))
    sides[-1] = time * (1 + 1e-14) + rounding(points[:, -1])
    sides = np.clip(sides, 1e-100, 2 * np.ptp(points, axis=0) + 1e-100)
    box = places.moved((points - points.min(axis=0)) / sides, resolution=0.0)
    box.norm = np.inf
    return box


def balanced(places: Places) -> Places:
    """The places with any time in the unit of distance, by the spacing of the sites alone."""
    if not places.space.timed:
        return places
    when, speed = places.points[:, -1], steps_of(places.points, places.space).speed
    points = np.column_stack([places.points[:, :-1], (when - when.min()) * speed])
    return places.moved(points, places.resolution + rounding(when) * speed)


class Steps(NamedTuple):
    """The typical distance from a place to the next, and the typical time."""

    distance: float
    time: float

    @property
    def speed(self) -> float:
        """The distance that a unit of time counts as, where no correlation tells."""
        return self.distance / (_STEPS_IN_TIME * self.time)


def steps_of(points: Float[np.ndarray, "n axes"], space: Space) -> Steps:
    """The sides of a cell, when the n points are taken as m cells in time by n/m in space.

    For stations that share their times those are the times and the stations, and for scattered
    points m is n^(1/(axes + 1)).
    """
    n, first = len(points), first_equal(points[:, :-1])
    spots = points[:, :-1] if first is None else points[np.unique(first), :-1]
    times, on_sphere = np.unique(points[:, -1]), space.radius is not None or space.chordal
    axes = 2 if on_sphere else int(np.count_nonzero(np.ptp(spots, axis=0)))
    cells = min(max(n ** (1 / (axes + 1)), n / len(spots)), len(times))
    stride = min(round(len(times) / cells), len(times) - 1)
    return Steps(
        _cell_side(spots, max(round(len(spots) * cells / n), 1), axes) if len(spots) > 1 else 1.0,
        float(np.median(times[stride:] - times[:-stride])) if stride else 1.0,
    )


def _cell_side(spots: Float[np.ndarray, "n dim"], count: int, axes: int) -> float:
    """About the side of a cell that holds this many spots: for one, the distance to the nearest."""
    # A ball holds about axes + 1 cells whose side is its radius.
    rank = min(1 + (axes + 1) * (count - 1), len(spots) - 1)
    some = spots[np.argsort(remoteness(spots))[:: 1 + len(spots) // 1000]]
    return float(np.median(KDTree(spots).query(some, k=[rank + 1])[0]))
