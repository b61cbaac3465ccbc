"""How often extremes come together in the data: χ and the extremal coefficient."""

import datetime
import numbers
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxsk._core.arguments import as_count, counted
from jaxsk._core.errors import InputError, unknown_name, warn
from jaxsk.data import Data, Sites
from jaxsk.data.arrays import as_numbers
from jaxsk.data.times import as_times, to_days
from jaxsk.diagnostics.empirical import MAX_PAIRS, bin_edges, binned_pairs
from jaxsk.diagnostics.lags import Cone, subsample
from jaxsk.diagnostics.residuals import Source, find_variable, observed, residuals
from jaxsk.geometry.neighbors import first_equal

_MARGINS = ("pooled", "site")
_MOST_CELLS = 10**8  # of a table of times by places
_MOST_LAGS = 100_000

Table = Float[np.ndarray, "replicates times places"]


def tail_dependence(
    data: Source,
    level: float = 0.95,
    bins: Any = 15,
    max_distance: float | None = None,
    *,
    margins: str = "pooled",
    direction: Any = None,
    tolerance: float = 22.5,
    variable: Any = None,
    max_pairs: int = MAX_PAIRS,
) -> pd.DataFrame:
    """The chance χ that a value is above its `level` quantile if another is, by their distance.

    χ is 1 − `level` for independent values, and 1 for equal ones. The extremal coefficient θ, with
    P(both below) = P(one below)^θ, is then 2 and 1.

    Args:
        data: Data, or a fit, whose covariate effect is then taken out. A pair is two sites in one
            replicate and at one time, and all of those are pooled.
        level: The quantile, in (0, 1).
        margins: `"pooled"` takes one quantile of all the values; `"site"`, one for each site.
        variable: Which variable. The default is the first.
        bins, max_distance, direction, tolerance, max_pairs: As for `variogram`.

    Returns:
        One row a bin: `lower`, `upper`, the mean `distance`, `chi`, `extremal_coefficient`, the
        `count` of pairs, the `exceedances` in them, and `empty`. A bin with no exceedance is
        empty, and has no estimate. `attrs` has `level`, `sites` and `sites_used`.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> sk.tail_dependence(data, level=0.8, bins=3, max_distance=6.0)["chi"].shape
        (3,)
    """
    table, sites, _ = _as_table(residuals(data), variable)
    if len(sites) < 2:
        raise InputError("The variable is observed at one place, and χ in space takes two.")
    marks = exceedances(table, level, margins).reshape(2, -1, len(sites))
    edges = bin_edges(bins, max_distance, sites)
    cone = None if direction is None else Cone(sites, direction, tolerance)
    budget = as_count(max_pairs, "max_pairs") / max(1, marks.shape[1] / 80)
    used = subsample(sites.points, sites.space.chord(edges[-1]), budget)
    if len(used) < len(sites):
        warn(
            f"Tail dependence uses a random {len(used):,} of the {len(sites):,} sites, which have "
            f"too many pairs: for more, give a smaller max_distance or a larger max_pairs."
        )
    bits = np.ascontiguousarray(np.packbits(marks[..., used], axis=1).swapaxes(1, 2))
    totals = np.zeros((4, len(edges) + 1))
    for i, j, h, where in binned_pairs(sites[used], edges, cone, bits.shape[2]):
        counts = count_pairs(bits.take(i, 1), bits.take(j, 1), axis=1)
        for total, weights in zip(totals, [counts[0] * h, *counts], strict=True):
            total += np.bincount(where, weights, len(total))
    distance, *counts = totals[:, 1:-1]
    middle = (edges[:-1] + edges[1:]) / 2
    distance = np.divide(distance, counts[0], out=middle, where=counts[0] > 0)
    frame = _frame({"lower": edges[:-1], "upper": edges[1:], "distance": distance}, *counts)
    frame.attrs = {"level": float(level), "unit": sites.unit}
    frame.attrs |= {"sites": len(sites), "sites_used": len(used)}
    return frame


def tail_dependence_in_time(
    data: Source,
    level: float = 0.95,
    lags: Any = 5,
    *,
    margins: str = "pooled",
    variable: Any = None,
) -> pd.DataFrame:
    """χ and the extremal coefficient of two values at one place, by the steps between them.

    Time is that of the sites, or else runs over the replicates: by their labels if those are
    numbers or dates, so that an absent day is a gap, and else in their order.

    Args:
        lags: The largest lag, or a list of lags, in steps of the usual spacing of the times.
        data, level, margins, variable: As for `tail_dependence`.

    Returns:
        One row a `lag`, with the `time` that it spans, and `chi`, `extremal_coefficient`, `count`,
        `exceedances` and `empty` as for `tail_dependence`.

    Example:
        >>> days = sk.Data(np.sin(np.arange(500.0) / 10)[:, None], sk.Sites(x=[0.0]))
        >>> sk.tail_dependence_in_time(days, level=0.8, lags=2)["chi"].round(2).tolist()
        [0.92, 0.84]
    """
    data, lags = residuals(data), _as_lags(lags)
    table, _, times = _as_table(data, variable)
    if times is None:
        table, times = table.swapaxes(0, 1), _replicate_times(data)
    if len(times) < 2:
        raise InputError("The data have one time: give them replicates, such as days, or time=.")
    order = np.argsort(times)
    marks, spacings = exceedances(table, level, margins)[:, :, order], np.diff(times[order])
    step = np.quantile(spacings, 0.25, method="lower")
    ticks = np.r_[0, np.maximum(np.rint(spacings / step), 1).cumsum()]

    def counts_at(lag: int) -> list[Any]:
        _, i, j = np.intersect1d(ticks + lag, ticks, assume_unique=True, return_indices=True)
        return count_pairs(marks[:, :, i], marks[:, :, j], axis=None)

    frame = _frame({"lag": lags, "time": lags * step}, *np.transpose([*map(counts_at, lags)]))
    frame.attrs = {"level": float(level)}
    return frame


def as_level(level: Any) -> float:
    value = as_numbers(level, "level")
    if value.ndim or not 0 < value < 1:
        raise InputError(f"level is one chance between 0 and 1, such as 0.95, not {level!r}.")
    return float(value)


def exceedances(table: np.ndarray, level: Any, margins: str) -> Bool[np.ndarray, "2 ..."]:
    """Which values are observed, and which are above their quantile. Places are the last axis."""
    if margins not in _MARGINS:
        raise unknown_name("margins", margins, _MARGINS)
    axes = None if margins == "pooled" else tuple(range(table.ndim - 1))
    above = table > np.nanquantile(table, as_level(level), axis=axes)
    if not above.any():
        raise InputError(
            f"No value is above the {level:g} quantile: give a lower level"
            + (', or margins="pooled".' if axes else ", or check that the values vary.")
        )
    return np.stack([~np.isnan(table), above])


def count_pairs(one: np.ndarray, two: np.ndarray, axis: int | None) -> list[Any]:
    """From `exceedances`, packed or not: the pairs, their exceedances, and the pairs with two."""
    marks = one[0] & two[0], one[1] & two[0], one[0] & two[1], one[1] & two[1]
    pairs, first, second, both = (np.bitwise_count(m).sum(axis, dtype=np.int64) for m in marks)
    return [pairs, first + second, both]


def coefficients(single: Any, both: Any) -> dict[str, np.ndarray]:
    """χ and θ, from the chances that one value is above the level, and that both are."""
    with np.errstate(divide="ignore", invalid="ignore"):
        theta = np.log1p(np.maximum(both - 2 * single, -1)) / np.log1p(-single)
        return {"chi": both / single, "extremal_coefficient": np.where(single == both, 1, theta)}


def _frame(first: dict[str, Any], count: Any, above: Any, both: Any) -> pd.DataFrame:
    n = np.where(above > 0, count, np.nan)
    counts = {"count": count.astype(np.int64), "exceedances": above.astype(np.int64)}
    if not above.any():
        warn("No pair in reach holds an exceedance: give a lower level, or other bins or lags.")
    estimates = coefficients(above / n / 2, both / n)
    return pd.DataFrame(first | estimates | counts | {"empty": above == 0})


def _as_table(data: Data, variable: Any) -> tuple[Table, Sites, np.ndarray | None]:
    """One variable at the places that ever observe it; and the times, if the sites have them."""
    values = observed(data, find_variable(data, variable))
    seen = ~np.isnan(values).all(axis=0)
    values, sites = values[:, seen], data.sites[seen]
    if not sites.space.timed:
        return values[:, None], sites, None
    first = first_equal(sites.positions)
    places, place = np.unique(np.arange(len(sites)) if first is None else first, False, True)
    times, time = np.unique(sites.points[:, -1], return_inverse=True)
    if len(values) * len(times) * len(places) > _MOST_CELLS:
        raise InputError(
            f"The data have {counted(len(times), 'time')} at {counted(len(places), 'place')}, "
            "and few share either: round the times to a common step."
        )
    table = np.full((len(values), len(times), len(places)), np.nan)
    cells: Any = slice(None), time, place
    np.fmax.at(table, cells, values)  # the largest of repeated rows
    axes = {name: column[places] for name, column in sites.coordinates.items() if name != "time"}
    sphere: dict[str, Any] = {"radius": sites.radius, "metric": sites.metric}
    return table, Sites(**axes, **sphere), times


def _replicate_times(data: Data) -> Float[np.ndarray, " replicates"]:
    labels = data.replicate_labels or ("",)
    kinds = numbers.Real, (datetime.date, np.datetime64, pd.Period)
    if any(all(isinstance(label, kind) for label in labels) for kind in kinds):
        times = as_times(list(labels), "replicate_labels")
        times = to_days(times) if times.dtype.kind == "M" else times
        if np.all(np.diff(np.sort(times)) > 0):
            return times
    return np.arange(float(data.n_replicates))


def _as_lags(lags: Any) -> np.ndarray:
    steps = as_numbers(lags, "lags")
    is_whole = np.all((steps >= 1) & (steps <= _MOST_LAGS) & (steps == np.rint(steps)))
    if steps.ndim > 1 or not steps.size or not is_whole:
        raise InputError(
            f"lags takes a whole number of steps from 1 to {_MOST_LAGS:,}, or a list of them, "
            f"not {lags!r:.60}."
        )
    return steps.astype(int) if steps.ndim else np.arange(1, int(steps) + 1)
