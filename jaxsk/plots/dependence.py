"""How alike near values are, against how alike a fit says they should be."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxsk import diagnostics
from jaxsk._core.arguments import counted
from jaxsk._core.errors import InputError, InputWarning
from jaxsk.diagnostics.empirical import find_components
from jaxsk.diagnostics.residuals import Source, data_of, find_variable
from jaxsk.fitting import FitResult
from jaxsk.geometry import Lag
from jaxsk.plots.canvas import DATA, FITTED, add_legend, axes_for, residual_label
from jaxsk.plots.fitted import fitted, fitted_label

_MASSES = (0.99, 0.9, 0.5)
_DISTANCES, _NODES = 5, 151  # at which the pair density is averaged, and along each axis
_LAGS = 24  # pairs over which it is averaged instead, where direction or time matters


def variogram(
    data: Source, ax: Axes | None = None, *, variable: Any = None, **options: Any
) -> Axes:
    """Plots the empirical variogram, and that of a fit as a curve. Larger dots hold more pairs.

    Args:
        data: Data, or a fit, whose covariate effect is then taken out.
        ax: Where to draw. The default is a new figure. Several calls may share one.
        variable: Which variable. The default is the first.
        options: Those of `sk.variogram`, such as `max_distance`, `direction` or `components`.

    Returns:
        The matplotlib axes.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> ax = sk.plots.variogram(data, max_distance=20.0)
    """
    options = {"components": variable, "max_pairs": 20_000_000} | options
    with warnings.catch_warnings():  # the legend says so
        warnings.filterwarnings("ignore", "The variogram uses a random", InputWarning)
        frame = diagnostics.variogram(data, **options)
    i, j = find_components(data_of(data), options["components"])
    ax, full = axes_for(ax), frame[~frame["empty"]]
    h = frame["upper"].iloc[-1] * np.linspace(1e-4, 1, 300) ** 2
    for time, rows in frame.groupby("time_lag") if "time_lag" in frame else [(None, frame)]:
        color = f"C{len(ax.collections)}" if ax.collections else DATA
        label, rows = _describe(frame, options, time), rows[~rows["empty"]]
        sizes = 8 + 40 * np.sqrt(rows["count"] / full["count"].max())
        ax.scatter(rows["distance"], rows["semivariance"], sizes, color, label=label, zorder=3)
        lags = _lags(data, h, time, options.get("direction"))
        curves = fitted(data, "variogram", (i, j), lags)
        if curves is not None:
            label = fitted_label(data)
            is_new = label not in ax.get_legend_handles_labels()[1]
            ax.plot(h, np.atleast_2d(curves).mean(0), color=FITTED, label=label if is_new else None)
    ax.update_datalim([(0, 0)])
    ax.collections[-1].sticky_edges.x.append(0)
    ax.collections[-1].sticky_edges.y.append(0)
    ax.margins(y=0.1)
    names = residual_label(data, *dict.fromkeys((i, j)))
    kind = "semivariance" if i == j else "cross-semivariance"
    ax.set(xlabel=f"distance ({frame.attrs['unit']})", ylabel=f"{kind} of {names}")
    add_legend(ax, "lower right" if full["semivariance"].sum() >= 0 else "upper right")
    return ax


def _lags(source: Source, h: np.ndarray, time: Any, direction: Any) -> Any:
    """What a fit's curve is drawn at. With no direction, the curve is the mean over a dozen."""
    if not isinstance(source, FitResult) or not source.model.latent.needs_lag:
        return h
    if not source.model.latent.needs_direction:
        return Lag(h, time=time)
    if np.ndim(direction):
        axis = np.divide(direction, np.linalg.norm(direction))
        return Lag(**dict(zip("xyz", np.outer(axis, h), strict=False)), time=time)
    every = np.arange(0.0, 180.0, 15.0)[:, None]
    return Lag(h, direction=every if direction is None else direction, time=time)


def _describe(frame: pd.DataFrame, options: dict[str, Any], time: Any) -> str:
    if time is not None and time > frame["time_lag"].iloc[0]:
        return f"time lag {time:.3g}"
    words = ["robust" if options.get("estimator") == "robust" else "empirical"]
    direction = options.get("direction")
    if direction is not None:
        words.append(f"along {direction}" if np.ndim(direction) else f"{direction}° from north")
    if frame.attrs["sites_used"] < frame.attrs["sites"]:
        words.append(f"{frame.attrs['sites_used']:,} random sites")
    empty = int(frame["empty"].sum())
    if empty:
        words.append(counted(empty, "empty bin"))
    return ", ".join(words if time is None else [*words, f"time lag {time:.3g}"])


def h_scatter(
    data: Source,
    ax: Axes | None = None,
    *,
    order: int = 5,
    variable: Any = None,
    replicate: Any = None,
    max_pairs: int = 20_000,
) -> Axes:
    """Plots each value against those of its nearest neighbours.

    A Gaussian field gives an ellipse, and one with spatial outliers an X. For a fit, contours
    enclose 50, 90 and 99% of its pair density, averaged over the distances of these pairs.

    Args:
        data: Data, or a fit, whose covariate effect is then taken out.
        ax: Where to draw. The default is a new figure.
        order: How many neighbours each value has.
        variable, replicate: Which variable (the first by default) and replicate (all by default).
        max_pairs: About how many points are drawn, at most.

    Returns:
        The matplotlib axes.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> ax = sk.plots.h_scatter(data, order=2)
    """
    ax, order = (None, ax) if isinstance(ax, int) else (ax, order)  # as in sk.h_scatter(data, 5)
    choice = {"variable": variable, "replicate": replicate, "max_pairs": max_pairs}
    pairs = diagnostics.h_scatter(data, order, **choice)
    if pairs.empty:
        raise InputError(f"max_pairs={max_pairs} leaves no pair to draw: give more.")
    k, ax = find_variable(data_of(data), variable), axes_for(ax)
    x, y = pairs["value"].to_numpy(), pairs["neighbor_value"].to_numpy()
    alpha, size = np.clip([30 / np.sqrt(len(x)), 200 / np.sqrt(len(x))], [0.25, 2.5], [0.8, 4])
    ax.plot(x, y, "o", color=DATA, alpha=alpha, ms=size, mew=0, rasterized=len(x) > 5000)
    low, high = min(x.min(), y.min()), max(x.max(), y.max())
    margin = 0.06 * (high - low) or 1.0
    limits = low - margin, high + margin
    _draw_contours(ax, data, k, pairs, limits)
    ax.set(xlim=limits, ylim=limits, aspect="equal", xlabel=residual_label(data, k))
    ax.set_ylabel(f"at the {counted(int(pairs['order'].max()), 'nearest neighbour')}")
    return ax


def _draw_contours(
    ax: Axes, source: Source, k: int, pairs: pd.DataFrame, limits: tuple[float, float]
) -> None:
    apart = pairs[pairs["distance"] + pairs.get("time_lag", 0) > 0]
    if apart.empty:
        return
    # The density is a narrow ridge, so that the nodes run along the diagonal and crowd near it.
    # They reach far beyond the picture, since the levels depend on the mass out there.
    span = limits[1] - limits[0]
    width = max(np.median(np.abs(apart["value"] - apart["neighbor_value"])), 1e-3 * span)
    across, widths = _nodes(0.0, width, 4 * span)
    along, lengths = _nodes(apart["value"].median(), apart["value"].std(ddof=0) + width, 3 * span)
    z1, z2 = along[:, None] + across / 2, along[:, None] - across / 2
    h: Any = np.quantile(apart["distance"], (np.arange(_DISTANCES) + 0.5) / _DISTANCES)
    if isinstance(source, FitResult) and source.model.latent.needs_lag:
        some = apart.sample(_LAGS, replace=True, random_state=0)
        p, q = (source.data.sites.points[some[end]] for end in ("site", "neighbor"))
        h = source.model.latent.lag(p, q, source.data.sites.space)
    densities = fitted(source, "pair_logpdf", (k, k), z1, z2, h[:, None, None])
    if densities is None:
        return
    density = np.exp(densities).mean(axis=0)
    levels = _levels(density, np.outer(lengths, widths))
    if levels:
        # Between nodes the logarithm is far closer to a straight line than the density is.
        heights, lines = np.log(np.maximum(density, 1e-300)), np.log(sorted({*levels.values()}))
        ax.contour(z1, z2, heights, lines, colors=FITTED, linewidths=1, linestyles="solid")
        masses = ", ".join(f"{100 * mass:g}" for mass in sorted(levels))
        ax.plot([], [], color=FITTED, linewidth=1, label=f"{fitted_label(source)}: {masses}%")
        add_legend(ax, "upper left")


def _nodes(centre: float, width: float, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights out to `reach`: even within `width` of the centre, then ever sparser."""
    t = np.arcsinh(reach / width) * np.linspace(-1, 1, _NODES)
    return centre + width * np.sinh(t), width * np.cosh(t) * (t[1] - t[0])


def _levels(density: np.ndarray, areas: np.ndarray) -> dict[float, float]:
    """The height above which each of `_MASSES` lies, if the nodes cover well over that."""
    order = np.argsort(-density, axis=None)
    heights, masses = density.ravel()[order], (density * areas).ravel()[order].cumsum()
    covered = [mass for mass in _MASSES if 1 - masses[-1] < (1 - mass) / 2]
    return {mass: heights[masses.searchsorted(mass)] for mass in covered}
