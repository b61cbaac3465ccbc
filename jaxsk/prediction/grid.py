"""Regular grids of targets."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsk._core.arguments import as_count, as_list, expect
from jaxsk._core.errors import InputError, unknown_name
from jaxsk.data import Data, Sites
from jaxsk.data.arrays import as_numbers
from jaxsk.data.times import as_times

_MOST_POINTS = 10**8

Bounds = dict[str, tuple[float, float]]


def grid(
    where: Sites | Data,
    n: Any = None,
    *,
    spacing: Any = None,
    bounds: Any = None,
    time: Any = None,
    covariates: Any = None,
) -> Sites:
    """Regular targets over the region of some sites. The first coordinate runs fastest.

    Args:
        where: Sites or data, which give the axes, the region and the metric.
        n: How many points each axis has: one number, or one an axis. The default is 100.
        spacing: In place of `n`, the step in the units of the coordinates, which are degrees on
            the sphere: one number, or one an axis.
        bounds: The ends of each axis, as `(west, east, south, north)` or by name, as in
            `{"lon": (170, -170)}`. Longitudes run east, and go on past 180 at the date line.
        time: For sites with times, the time or times at which the grid stands. It runs slowest.
        covariates: A function that takes the coordinates, one array an axis, and returns a dict
            of covariates; or a dict of functions, of numbers, or of arrays shaped like the grid,
            (y, x). A covariate of `where` that repeats a coordinate is filled in.
    """
    sites = where.sites if isinstance(where, Data) else where
    expect(sites, Sites, "Sites(x=…, y=…), or Data")
    if n is not None and spacing is not None:
        raise InputError("n and spacing both set the size of the grid: give one of them.")
    axes = _axes(_bounds(sites.without_time, bounds), 100 if n is None else n, spacing)
    if time is not None:
        axes["time"] = _times(time, math.prod(map(len, axes.values())))
    elif sites.space.timed:
        raise InputError("The sites have times: give the time or times of the grid, as time=.")
    meshes = np.meshgrid(*reversed(axes.values()), indexing="ij")[::-1]
    columns = {name: mesh.ravel() for name, mesh in zip(axes, meshes, strict=True)}
    sphere: Any = {} if sites.radius is None else {"radius": sites.radius, "metric": sites.metric}
    table = _covariates(sites, covariates, columns, meshes[0].shape)
    return Sites(**columns, **sphere, covariates=table)


def _times(given: Any, points: int) -> np.ndarray:
    times = np.atleast_1d(as_times(given, "time"))
    if times.ndim > 1 or not len(times) or np.isnan(times).any():
        raise InputError("time takes one time or a list of times, of which none is missing.")
    if len(times) * points > _MOST_POINTS:
        raise InputError(f"{points:,} points at {len(times):,} times are too many: give fewer.")
    return times


def _bounds(sites: Sites, given: Any) -> Bounds:
    names = list(sites.coordinates)
    if given is not None and not isinstance(given, Mapping):
        ends = as_numbers(given, "bounds")
        if ends.size != 2 * len(names):
            raise InputError(f"bounds takes the two ends of {', then of '.join(names)}.")
        given = dict(zip(names, ends.reshape(-1, 2), strict=True))
    bounds = {name: _ends(name, ends, names) for name, ends in (given or {}).items()}
    return {
        name: bounds.get(name) or _extent(name, column[~np.isnan(column)])
        for name, column in sites.coordinates.items()
    }


def _ends(name: str, given: Any, names: list[str]) -> tuple[float, float]:
    if name not in names:
        raise unknown_name("axis", name, names)
    ends = as_numbers(given, f"The bounds of {name}")
    if ends.shape != (2,) or not ends[0] <= ends[1] + 360 * (name == "lon"):
        raise InputError(f"The bounds of {name} are {ends.tolist()}: give its low and high end.")
    return ends[0], ends[1] + 360 * (ends[1] < ends[0])


def _extent(name: str, column: np.ndarray) -> tuple[float, float]:
    """The range. Longitudes go the other way round if that is much shorter."""
    if not len(column):
        raise InputError(f"No site gives the range of {name}: give bounds=.")
    low, high = column.min(), column.max()
    if name != "lon" or high - low <= 180:
        return low, high
    ordered = np.sort(column % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    span, west = 360 - gaps.max(), ordered[(gaps.argmax() + 1) % len(gaps)]
    if span > min(high - low, 360) - 30:
        return low, min(high, low + 360)
    west -= 360 * (west >= 180)
    return west, west + span


def _axes(bounds: Bounds, n: Any, spacing: Any) -> dict[str, np.ndarray]:
    low, high = np.array(list(bounds.values())).T
    if spacing is None:
        counts = [as_count(each, "n") for each in _one_an_axis(n, "n", bounds)]
    else:
        steps = as_numbers(_one_an_axis(spacing, "spacing", bounds), "spacing")
        if not np.all(steps > 0):
            raise InputError(f"spacing must be positive, not {spacing!r}.")
        counts = [int(each) + 1 for each in np.minimum((high - low) / steps + 1e-9, 1e18)]
        high = np.minimum(low + steps * (np.array(counts) - 1), high)
    counts = [count if a < b else 1 for count, a, b in zip(counts, low, high, strict=True)]
    if math.prod(counts) > _MOST_POINTS:
        raise InputError(
            f"A grid of {' × '.join(f'{count:,}' for count in counts)} points is too large: "
            "give a smaller n, or a wider spacing in the units of the coordinates."
        )
    return dict(zip(bounds, map(np.linspace, low, high, counts), strict=True))


def _one_an_axis(value: Any, name: str, bounds: Bounds) -> list[Any]:
    values = as_list(value)
    if len(values) not in (1, len(bounds)):
        raise InputError(f"{name} takes one number, or one for each of {', '.join(bounds)}.")
    return values * (len(bounds) // len(values))


def _covariates(
    sites: Sites, given: Any, columns: dict[str, np.ndarray], shape: tuple[int, ...]
) -> Any:
    trends = _trends(sites, columns)
    given = given(*columns.values()) if callable(given) else {} if given is None else given
    if not hasattr(given, "items") or getattr(given, "ndim", 2) == 1:
        names = [name for name in sites.covariate_names if name not in trends]
        if len(names) != 1:
            return given
        given = {names[0]: given}
    table = {}
    for name, values in given.items():
        values = values(*columns.values()) if callable(values) else values
        values = as_numbers(values, f"The covariate {name!r}")
        if values.shape[-len(shape) :] == shape:
            values = values.reshape(*values.shape[: -len(shape)], -1)
        table[name] = values[:, 0] if values.shape == (math.prod(shape), 1) else values
    return trends | table


def _trends(sites: Sites, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The covariates that repeat a coordinate, with longitudes spelt as the sites spell them."""
    trends = {}
    for k, name in enumerate(sites.covariate_names):
        for axis, column in sites.coordinates.items():
            if (
                len(column) > 1
                and column.dtype.kind == "f"
                and np.all(sites.covariates[..., k] == column)
            ):
                middle = (column.min() + column.max()) / 2
                turns = np.round((columns[axis] - middle) / 360) if axis == "lon" else 0
                trends[name] = columns[axis] - 360 * turns
    return trends
