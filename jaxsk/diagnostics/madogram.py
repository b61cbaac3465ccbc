"""The F-madogram of Cooley, Naveau and Poncet (2006), and the extremal coefficient from it."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsk._core.errors import InputError
from jaxsk.data.maxima import mean_ranks
from jaxsk.diagnostics.empirical import bin_edges
from jaxsk.diagnostics.lags import diameter
from jaxsk.diagnostics.model_tails import model_tail_dependence
from jaxsk.diagnostics.residuals import Fitted, Source, data_of, find_variable, observed, residuals
from jaxsk.models.site_parameters import dependence_surfaces

_FEWEST = 5  # replicates that two sites must share
_MOST_SITES, _LAGS = 1500, 200  # that are used, and lags over which a bin's fitted value is a mean


def madogram(
    data: Source, bins: Any = 15, max_distance: float | None = None, *, variable: Any = None
) -> pd.DataFrame:
    """Half the mean absolute difference of two sites' ranks over the replicates, by distance.

    For maxima, that number ν gives the extremal coefficient θ = (1 + 2ν)/(1 − 2ν). Beyond 1,500
    sites, a random sample of them is used.

    Args:
        data: Data with blocks such as years as their replicates, or a fit, whose margins are then
            taken out first.
        bins: How many equal bins, or their edges.
        max_distance: Where equal bins end. The default is the sites' diameter.
        variable: Which variable, by name or position. The default is the first.

    Returns:
        One row for each bin that has a pair: `lower`, `upper`, the mean `distance`, `madogram`,
        `extremal_coefficient` and the `count` of pairs. A max-stable fit adds its own as `fitted`.

    Example:
        >>> model, sites = sk.BrownResnick(sk.Exponential(2.0)), sk.Sites(x=[0.0, 4.0])
        >>> data = sk.simulate(model, sites, key=jax.random.key(0), draws=5000)
        >>> round(sk.madogram(data)["extremal_coefficient"].item(), 1)
        1.7
    """
    sites, source = data_of(data).sites, data
    values = observed(residuals(source), find_variable(data_of(source), variable))
    used = np.sort(np.random.default_rng(0).permutation(len(sites))[:_MOST_SITES])
    if sites.space.timed or len(values) < _FEWEST or len(sites) < 2:
        raise InputError(
            f"A madogram takes two or more sites with {_FEWEST} or more replicates: give the years "
            "as replicate=."
        )
    if max_distance is None and not np.ndim(bins):
        max_distance = 1.001 * diameter(sites.positions, sites.space)
    edges, ranks = bin_edges(bins, max_distance, sites), mean_ranks(values[:, used])
    parts = []
    for a in range(1, len(used)):
        gaps = np.abs(ranks[:, :a] - ranks[:, a, None])
        shared = np.sum(~np.isnan(gaps), axis=0)
        b = np.flatnonzero(shared >= _FEWEST)
        # Ranks over n + 1 would leave the mean gap of independent sites (n − 1)/n of its size.
        halves = np.nansum(gaps[:, b], axis=0) / (shared[b] - 1) / 2
        parts.append(pd.DataFrame({"i": used[b], "j": used[a], "madogram": halves}))
    pairs = pd.concat(parts, ignore_index=True)
    pairs["distance"] = sites.distance(pairs["i"].to_numpy(), pairs["j"].to_numpy())
    pairs["bin"] = pd.cut(pairs["distance"], edges, labels=False, include_lowest=True)
    groups = pairs.dropna(subset="bin").astype({"bin": int}).groupby("bin")
    if not groups.ngroups:
        raise InputError(
            f"No two sites within {edges[-1]:g} {sites.unit} share {_FEWEST} replicates."
        )
    frame = groups[["distance", "madogram"]].mean()
    frame.insert(0, "lower", edges[frame.index])
    frame.insert(1, "upper", edges[frame.index + 1])
    frame["extremal_coefficient"] = (1 + 2 * frame["madogram"]) / (1 - 2 * frame["madogram"])
    frame["count"] = groups.size()
    if (
        isinstance(source, Fitted)
        and source.model.is_max_stable
        and not dependence_surfaces(source.model)
    ):
        frame["fitted"] = [_fitted(source, each) for _, each in groups]
    frame = frame.reset_index(drop=True)
    frame.attrs = {"unit": sites.unit}
    return frame


def _fitted(source: Any, pairs: pd.DataFrame) -> float:
    """The coefficient that the mean of the model's madogram over these pairs gives."""
    sites, some = source.data.sites, pairs.iloc[np.linspace(0, len(pairs) - 1, _LAGS).round()]
    ends = (sites.points[some[end].to_numpy()] for end in "ij")
    h = source.model.latent.lag(*ends, sites.space)
    theta = model_tail_dependence(source, h, level=1)["extremal_coefficient"]
    twice = ((theta - 1) / (theta + 1)).mean()
    return float((1 + twice) / (1 - twice))
