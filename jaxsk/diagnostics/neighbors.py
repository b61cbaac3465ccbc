"""Each observation beside its nearest neighbours: h-scatterplots and spatial outliers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from scipy.special import ndtri

from jaxsk._core.arguments import as_count
from jaxsk._core.errors import InputError
from jaxsk.data import Data
from jaxsk.data.arrays import as_numbers
from jaxsk.diagnostics.residuals import Source, find_replicate, find_variable, observed, residuals
from jaxsk.geometry.neighbors import Index
from jaxsk.pairs.space_time import steps_of

Neighbors = Int[np.ndarray, "n k"]


def h_scatter(
    data: Source,
    order: int = 5,
    *,
    variable: Any = None,
    replicate: Any = None,
    max_pairs: int | None = None,
) -> pd.DataFrame:
    """Each observation with each of its `order` nearest neighbours in the same replicate.

    Plotted against each other, the two values form an ellipse for a Gaussian field, and an X for a
    field with spatial outliers.

    Args:
        data: Data, or a fit, whose covariate effect is then taken out.
        order: How many neighbours.
        variable, replicate: Which variable (the first by default) and replicate (all by default).
        max_pairs: Keeps a random subset of the observations, with about this many rows.

    Returns:
        The columns `site` and `neighbor` (positions), `order`, `distance`, any `time_lag`,
        `value` and `neighbor_value`, after `replicate` where there are several.

    Example:
        >>> data = sk.Data([0.3, -0.1, 1.2], sk.Sites(x=[0.0, 1.0, 2.5]))
        >>> sk.h_scatter(data, order=1)["neighbor_value"].tolist()
        [-0.1, 0.3, -0.1]
    """
    data, order = residuals(data), as_count(order, "order")
    values = _values(data, variable, replicate)
    wanted = ~np.isnan(values)
    if max_pairs is not None:
        share = as_count(max_pairs, "max_pairs") / order / np.count_nonzero(wanted)
        wanted &= np.random.default_rng(0).random(values.shape) < share
    parts = [np.zeros((4, 0), int)]
    for r, sites, near in _neighborhoods(data, values, order, wanted):
        columns = np.broadcast_arrays(r, sites[:, None], near, 1 + np.arange(near.shape[1]))
        parts.append(np.reshape(columns, (4, -1)))
    rows, i, j, rank = np.concatenate(parts, axis=1)
    table = {"site": i, "neighbor": j, "order": rank, "distance": data.sites.distance(i, j)}
    if data.sites.space.timed:
        table["time_lag"] = np.abs(data.sites.points[i, -1] - data.sites.points[j, -1])
    return _frame(data, rows, table | {"value": values[rows, i], "neighbor_value": values[rows, j]})


def outliers(
    data: Source,
    neighbors: int = 15,
    alpha: float = 0.001,
    *,
    variable: Any = None,
    replicate: Any = None,
) -> pd.DataFrame:
    """The spatial outliers, by the median algorithm of Chen, Lu, Kou and Chen (2008).

    Each value less the median of its neighbours is standardised, by the mean and the standard
    deviation of all such differences. It is an outlier if that score is beyond the
    Gaussian quantile of 1 − `alpha`/2. The defaults are those of Bevilacqua et al. (2022).

    Args:
        data: Data, or a fit, whose covariate effect is then taken out.
        neighbors: How many of the nearest observations in the same replicate give the median.
        alpha: About the share of a Gaussian field's values that would be marked.
        variable, replicate: Which variable (the first by default) and replicate (all by default).

    Returns:
        One row an outlier, the worst first: `replicate` where there are several, `site` (its
        position), the coordinates, `value`, the neighbours' `median`, and `score`.

    Example:
        >>> values = np.sin(np.arange(200.0) / 10)
        >>> values[50] += 5
        >>> sk.outliers(sk.Data(values, sk.Sites(x=np.arange(200.0))))["site"].tolist()
        [50]
    """
    data, level = residuals(data), as_numbers(alpha, "alpha")
    if level.ndim or not 0 < level <= 1:
        raise InputError(f"alpha is a chance above 0, such as 0.001, not {alpha!r}.")
    values, k = _values(data, variable, replicate), as_count(neighbors, "neighbors")
    medians = np.full(values.shape, np.nan)
    for r, sites, near in _neighborhoods(data, values, k, ~np.isnan(values)):
        medians[r, sites] = np.median(values[r, near], axis=1)
    scores = _standardized(values - medians, 1e-13 * np.nanmax(np.abs(values)))
    marked = np.argwhere(np.abs(scores) >= -ndtri(level / 2))
    rows, i = marked[np.argsort(-np.abs(scores[tuple(marked.T)]), kind="stable")].T
    place = {name: column[i] for name, column in data.sites.coordinates.items()}
    figures = {"value": values[rows, i], "median": medians[rows, i], "score": scores[rows, i]}
    return _frame(data, rows, {"site": i, **place, **figures})


def nearest(points: Float[np.ndarray, "n dim"], asked: Index, k: int) -> Neighbors:
    """The positions of the `k` points nearest to each asked one, itself left out."""
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    workers = -1 if len(asked) > 5000 else 1  # threads take time to start
    found = tree.query(points[asked], k + 1, workers=workers)[1]
    is_itself = found == asked[:, None]
    is_itself[:, -1] |= ~is_itself.any(axis=1)  # more than k others share its place
    return found[~is_itself].reshape(len(asked), k)


def _values(data: Data, variable: Any, replicate: Any) -> Float[np.ndarray, "replicates sites"]:
    """One variable's values, with all replicates but the chosen one missing."""
    values = observed(data, find_variable(data, variable))
    if replicate is not None:
        chosen = find_replicate(data.replicate_labels, len(values), replicate)
        values = np.where(np.arange(len(values))[:, None] == chosen, values, np.nan)
    if np.count_nonzero(~np.isnan(values), axis=1).max() < 2:
        raise InputError("No observation has a neighbour in its replicate: check the missing ones.")
    return values


def _neighborhoods(
    data: Data, values: np.ndarray, k: int, wanted: Bool[np.ndarray, "replicates sites"]
) -> Iterator[tuple[int, Index, Neighbors]]:
    """A replicate, its wanted sites and their observed neighbours. Like gaps share one search."""
    points, space = data.sites.points, data.sites.space
    if space.timed:  # as `Nearest` measures
        points = points * np.append(np.ones(space.dim), steps_of(points, space).speed)
    seen, groups = ~np.isnan(values), dict[bytes, list[int]]()
    for r in np.flatnonzero(wanted.any(axis=1) & (seen.sum(axis=1) > 1)).tolist():
        groups.setdefault(seen[r].tobytes(), []).append(r)
    for replicates in groups.values():
        members = np.flatnonzero(seen[replicates[0]])
        asked = np.flatnonzero(wanted[replicates][:, members].any(axis=0))
        near = members[nearest(points[members], asked, min(k, len(members) - 1))]
        for r in replicates:
            own = wanted[r, members[asked]]
            yield r, members[asked[own]], near[own]


def _standardized(differences: np.ndarray, rounding: float) -> np.ndarray:
    centred, spread = differences - np.nanmean(differences), np.nanstd(differences, ddof=1)
    return centred / spread if spread > rounding else 0 * centred


def _frame(data: Data, replicates: Index, columns: dict[str, Any]) -> pd.DataFrame:
    frame = pd.DataFrame(columns)
    if data.n_replicates > 1:
        labels = pd.Series(data.replicate_labels or range(data.n_replicates))
        frame.insert(0, "replicate", labels.array[replicates])
    return frame
