"""Empirical variograms and cross-variograms."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsk._backend.batches import batches
from jaxsk._core.arguments import as_count, as_list, counted
from jaxsk._core.errors import InputError, unknown_name, warn
from jaxsk.data import Data, Sites
from jaxsk.data.arrays import as_numbers
from jaxsk.diagnostics.lags import Cone, blocks_within, diameter, subsample
from jaxsk.diagnostics.residuals import Source, find_variable, observed, residuals
from jaxsk.diagnostics.time_lags import TimeLags

MAX_PAIRS = 50_000_000  # all those of 10,000 sites
_ESTIMATORS = ("classical", "robust")
_MOST_BINS = 100_000
_TERMS = 2**17  # increments at a time

Fields = Float[np.ndarray, "fields sites replicates"]


def variogram(
    data: Source,
    bins: Any = 15,
    max_distance: float | None = None,
    *,
    estimator: str = "classical",
    direction: Any = None,
    tolerance: float = 22.5,
    time_lags: Any = None,
    time_tolerance: Any = None,
    components: Any = None,
    max_pairs: int = MAX_PAIRS,
) -> pd.DataFrame:
    """The empirical variogram: half the mean squared difference of two observations, by distance.

    Args:
        data: Data, or a fit, whose covariate effect is then taken out. Replicates are pooled.
        bins: How many equal bins, or their edges. A bin holds its lower edge; the last holds both.
        max_distance: Where equal bins end. The default is a third of the sites' diameter.
        estimator: `"classical"`, or `"robust"` for that of Cressie and Hawkins (1980).
        direction: Degrees clockwise from north (the y axis), or a vector. The default is all.
        tolerance: How many degrees a pair may lie off that direction.
        time_lags: For sites with times, the time lags, each of which gets all the bins. The
            default is 0 to 3 typical steps. Pairs at one place are in the first bin.
        time_tolerance: How far a pair's time lag may be from one of those: half a typical step.
        components: One variable, or two for their cross-variogram, by name or position.
        max_pairs: With more pairs in reach than about this, a random subset of the sites is used,
            with a warning. It is the same on every call. Ten replicates cost as much as a pair.

    Returns:
        One row a bin: `lower`, `upper`, the mean `distance`, `semivariance`, `count` and `empty`.
        Any `time_lag` comes first. An empty bin has no semivariance. `attrs` has `sites` and
        `sites_used`.

    Example:
        >>> data = sk.Data([0.0, 1.0, 3.0], sk.Sites(x=[0.0, 1.0, 2.0]))
        >>> sk.variogram(data, bins=[0.5, 1.5, 2.5])["semivariance"].tolist()
        [1.25, 4.5]
    """
    if estimator not in _ESTIMATORS:
        raise unknown_name("estimator", estimator, _ESTIMATORS)
    data = residuals(data)
    fields, sites = _observed_fields(data, find_components(data, components))
    edges = bin_edges(bins, max_distance, sites)
    cone = None if direction is None else Cone(sites.without_time, direction, tolerance)
    if not sites.space.timed and (time_lags is not None or time_tolerance is not None):
        raise InputError("Time lags need sites with times: give the data time=.")
    lags = TimeLags(sites, time_lags, time_tolerance) if sites.space.timed else None
    budget = as_count(max_pairs, "max_pairs") / max(1, data.n_replicates / 10)
    used = subsample(*_search(sites, edges[-1], lags), budget)
    if len(used) < len(sites):
        warn(
            f"The variogram uses a random {len(used):,} of the {len(sites):,} sites, which have "
            f"too many pairs: for more, give a smaller max_distance or a larger max_pairs."
        )
    frame = _estimate(fields[:, used], sites[used], edges, cone, lags, estimator == "robust")
    frame.attrs = {"sites": len(sites), "sites_used": len(used), "unit": sites.unit}
    if frame["empty"].all():
        warn(
            f"No pair that is observed together lies in any bin, from {edges[0]:g} to "
            f"{edges[-1]:g} {sites.unit}: give a larger max_distance or tolerance."
        )
    return frame


def find_components(data: Data, components: Any) -> tuple[int, int]:
    """The positions of the two variables, which are the same for a plain variogram."""
    given = [find_variable(data, each) for each in as_list(components) or [None]]
    if len(given) > 2:
        raise InputError(f"components takes one variable or two, not {components!r}.")
    return given[0], given[-1]


def _observed_fields(data: Data, components: tuple[int, int]) -> tuple[Fields, Sites]:
    """The one or two variables, where both are observed, at the sites where that ever happens."""
    fields = np.stack([observed(data, k).T for k in dict.fromkeys(components)])
    missing = np.isnan(fields).any(axis=0)
    fields[:, missing] = np.nan
    seen = ~missing.all(axis=1)
    if seen.sum() < 2:
        what = "Both variables are" if len(fields) > 1 else "The variable is"
        raise InputError(
            f"{what} observed at {counted(int(seen.sum()), 'site')}, and a variogram takes two: "
            f"check the missing values."
        )
    return fields[:, seen], data.sites[seen]


def bin_edges(bins: Any, max_distance: Any, sites: Sites) -> Float[np.ndarray, " edges"]:
    edges = as_numbers(bins, "bins")
    if edges.ndim:
        if max_distance is not None:
            raise InputError("The edges in bins already set max_distance: give one of them.")
        if edges.ndim > 1 or len(edges) < 2 or edges[0] < 0 or not np.all(np.diff(edges) > 0):
            raise InputError("bins takes a number, or two or more rising distances from 0 up.")
        return edges
    count = as_count(bins, "bins")
    if count > _MOST_BINS:
        raise InputError(f"bins={count:,} is too many: give at most {_MOST_BINS:,}.")
    if max_distance is None:
        max_distance = diameter(sites.positions, sites.space) / 3 or float(sites.space.timed)
        if not max_distance:
            raise InputError("All the sites are at one place: check the coordinates.")
    end = as_numbers(max_distance, "max_distance")
    if end.ndim or not end > 0:
        raise InputError(f"max_distance must be one positive distance, not {max_distance!r}.")
    return np.linspace(0, end, count + 1)


def _search(sites: Sites, distance: float, lags: TimeLags | None) -> tuple[np.ndarray, float]:
    """The points to search for pairs, and how far."""
    chord = sites.space.chord(distance) * (1 + 1e-14)
    return (sites.points, chord) if lags is None else lags.search(sites, chord)


def _estimate(
    fields: Fields,
    sites: Sites,
    edges: np.ndarray,
    cone: Cone | None,
    lags: TimeLags | None,
    robust: bool,
) -> pd.DataFrame:
    factors = np.ones(1)
    if robust and len(fields) == 2:
        fields, factors = _polarized(fields)
    count, distance, *sums = _sums(fields, sites, edges, cone, lags, robust)
    n = np.where(count > 0, count, np.nan)
    means = np.array(sums) / n
    squares = means**4 / (0.457 + 0.494 / n + 0.045 / n**2) if robust else means
    lower, upper = np.resize(edges[:-1], len(n)), np.resize(edges[1:], len(n))
    return pd.DataFrame(
        {
            **({} if lags is None else {"time_lag": np.repeat(lags.lags, len(edges) - 1)}),
            "lower": lower,
            "upper": upper,
            "distance": np.where(count > 0, distance / n, (lower + upper) / 2),
            "semivariance": factors @ squares / 2,
            "count": count.astype(np.int64),
            "empty": count == 0,
        }
    )


def _polarized(fields: Fields) -> tuple[Fields, Float[np.ndarray, " 2"]]:
    """γ(u, v) = (γ(u + v) − γ(u − v))/4, for variables scaled to have a like spread."""
    spreads = [np.nanstd(field) or 1.0 for field in fields]
    u, v = (field / spread for field, spread in zip(fields, spreads, strict=True))
    return np.stack([u + v, u - v]), spreads[0] * spreads[1] / 4 * np.array([1, -1])


def _sums(
    fields: Fields,
    sites: Sites,
    edges: np.ndarray,
    cone: Cone | None,
    lags: TimeLags | None,
    robust: bool,
) -> Float[np.ndarray, "sums bins"]:
    """In each bin: the count of increments, the sum of their distances, and those of `_terms`."""
    width = len(edges) + 1  # with a bin beyond either end
    totals = np.zeros((2 + (len(fields) if robust else 1), width * len(lags or [0])))
    fields = np.ascontiguousarray(fields)
    for i, j, h, where in binned_pairs(sites, edges, cone, fields.shape[2], lags):
        count, *terms = _terms(fields.take(i, 1) - fields.take(j, 1), robust)
        for total, weights in zip(totals, [count, count * h, *terms], strict=True):
            total += np.bincount(where, weights, len(total))
    return totals.reshape(len(totals), -1, width)[..., 1:-1].reshape(len(totals), -1)


def _pairs(
    sites: Sites, reach: float, cone: Cone | None, lags: TimeLags | None
) -> Iterator[tuple[Any, ...]]:
    """Blocks of pairs: their two sites, their distance, and the position of any time lag."""
    space, points = sites.space, sites.positions
    for i, j, h in blocks_within(*_search(sites, reach, lags)):
        lag = None
        if cone is not None:
            inside = cone.holds(points.take(i, axis=0), points.take(j, axis=0))
            i, j, h = i[inside], j[inside], h[inside]
        if lags is not None:
            lag = lags.of(sites.points[i, -1] - sites.points[j, -1])
            i, j, lag = i[lag >= 0], j[lag >= 0], lag[lag >= 0]
            h = sites.distance(i, j)
        elif space.radius is not None:
            h = 2 * space.radius * np.arcsin(np.minimum(h / (2 * space.radius), 1))
        yield i, j, h, lag


def binned_pairs(
    sites: Sites, edges: np.ndarray, cone: Cone | None, width: int, lags: TimeLags | None = None
) -> Iterator[tuple[np.ndarray, ...]]:
    """Blocks of pairs, with `width` terms each: their two sites, distance and bin.

    Bins count from 1, and 0 and `len(edges)` are for pairs below and above them all. Each further
    time lag has the next run of such numbers. With no `lags`, pairs are at one time.
    """
    step = max(1, _TERMS // width)
    lags = TimeLags(sites, 0, None) if sites.space.timed and lags is None else lags
    # On a grid, pairs lie on the edges, and rounding must not scatter them to either side.
    slack = np.minimum(sites.resolution + 1e-13 * edges, 1e-6 * edges)
    limits = np.append(edges[:-1] - slack[:-1], edges[-1] + slack[-1])
    for i, j, h, lag in _pairs(sites, limits[-1], cone, lags):
        for part in batches(len(h), step):
            where = limits.searchsorted(h[part], side="right")
            if lag is not None:
                where += (len(edges) + 1) * lag[part]
            yield i[part], j[part], h[part], where


def _terms(increments: Float[np.ndarray, "fields pairs replicates"], robust: bool) -> list[Any]:
    """Sums over each pair's replicates: of 1, and of Δu·Δv or else of √|Δ| for each field."""
    missing = np.isnan(increments)
    increments[missing] = 0
    terms = np.sqrt(np.abs(increments)) if robust else [increments[0] * increments[-1]]
    return [np.einsum("pr->p", each, dtype=float) for each in (~missing[0], *terms)]
