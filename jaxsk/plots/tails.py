"""How often extremes come together, against how often a fit says they should."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxsk import diagnostics
from jaxsk._core.arguments import counted
from jaxsk._core.errors import InputError, unknown_name, warn
from jaxsk.bayes.partitioned import ExtremesPosterior
from jaxsk.diagnostics.residuals import Fitted, Source, data_of
from jaxsk.geometry import Lag
from jaxsk.plots.canvas import DATA, FITTED, REFERENCE, add_legend, axes_for
from jaxsk.plots.fitted import fitted_label

_MEASURES = {"chi": "tail dependence χ", "extremal_coefficient": "extremal coefficient θ"}
_POINTS = 30  # on a fitted curve


def tail_dependence(
    data: Source, ax: Axes | None = None, *, measure: str = "chi", **options: Any
) -> Axes:
    """Plots the empirical tail dependence χ by distance, and that of a fit as a curve.

    Larger dots hold more exceedances.

    Args:
        data: Data, or a fit, whose covariate effect is then taken out.
        ax: Where to draw. The default is a new figure. Several calls may share one.
        measure: `"chi"` or `"extremal_coefficient"`.
        options: Those of `sk.tail_dependence`, such as `level`, `max_distance` or `variable`.

    Returns:
        The matplotlib axes.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> ax = sk.plots.tail_dependence(data, level=0.8)
    """
    _check_measure(measure)
    frame = diagnostics.tail_dependence(data, **options)
    distance = frame["upper"].iloc[-1] * np.linspace(0.01, 1, _POINTS) ** 2
    h = (
        Lag(distance, direction=angle)
        if np.isscalar(angle := options.get("direction"))
        else distance
    )
    curve = _fitted(data, h, frame, measure, options)
    ax = _draw(axes_for(ax), data, frame, "distance", measure, distance, curve)
    ax.set_xlabel(f"distance ({frame.attrs['unit']})")
    return ax


def tail_dependence_in_time(
    data: Source, ax: Axes | None = None, *, measure: str = "chi", **options: Any
) -> Axes:
    """Plots the empirical tail dependence χ by time lag, and that of a model with time as a curve.

    Args:
        data: Data, a fit with time, or a posterior of extremes.
        ax: Where to draw. The default is a new figure. Several calls may share one.
        measure: `"chi"` or `"extremal_coefficient"`.
        options: Those of `sk.tail_dependence_in_time`, such as `level` or `lags`.

    Returns:
        The matplotlib axes.

    Example:
        >>> days = sk.Data(np.sin(np.arange(500.0) / 10)[:, None], sk.Sites(x=[0.0]))
        >>> ax = sk.plots.tail_dependence_in_time(days, level=0.8)
    """
    _check_measure(measure)
    frame, curve = diagnostics.tail_dependence_in_time(data, **options), None
    times = np.linspace(frame["time"].min(), frame["time"].max(), _POINTS)
    if isinstance(data, ExtremesPosterior):
        times = frame["lag"].to_numpy()
    if data_of(data).sites.space.timed or isinstance(data, ExtremesPosterior):
        curve = _fitted(data, Lag(0.0, time=times), frame, measure, options)
    ax = _draw(axes_for(ax), data, frame, "time", measure, times, curve)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.set_xlabel("time lag")
    return ax


def madogram(data: Source, ax: Axes | None = None, **options: Any) -> Axes:
    """Plots the extremal coefficient by distance, from the F-madogram. Larger dots hold more pairs.

    Args:
        data: Maxima, with blocks such as years as their replicates; or a max-stable fit, whose own
            curve is then drawn too.
        ax: Where to draw. The default is a new figure.
        options: Those of `sk.madogram`, such as `bins` or `max_distance`.

    Returns:
        The matplotlib axes.

    Example:
        >>> maxima = np.random.default_rng(0).gumbel(size=(50, 8))
        >>> ax = sk.plots.madogram(sk.Data(maxima, sk.Sites(x=np.arange(8.0))))
    """
    frame, ax = diagnostics.madogram(data, **options), axes_for(ax)
    sizes = 8 + 40 * np.sqrt(frame["count"] / frame["count"].max())
    x, theta = frame["distance"], frame["extremal_coefficient"]
    ax.scatter(x, theta, sizes, color=DATA, label="F-madogram", zorder=3)
    if "fitted" in frame:
        ax.plot(x, frame["fitted"], color=FITTED, label=fitted_label(data))
    ax.axhline(2, color=REFERENCE, ls=":", label="independence")
    ax.update_datalim([(0, 1)])
    ax.autoscale_view()
    ax.set(xlabel=f"distance ({frame.attrs['unit']})", ylabel=_MEASURES["extremal_coefficient"])
    add_legend(ax, "lower right")
    return ax


def _check_measure(measure: str) -> None:
    if measure not in _MEASURES:
        raise unknown_name("measure", measure, _MEASURES)


def _fitted(source: Source, h: Any, frame: pd.DataFrame, measure: str, options: dict) -> Any:
    if not isinstance(source, Fitted):
        return None
    level, variable = frame.attrs["level"], options.get("variable")
    try:
        return diagnostics.model_tail_dependence(source, h, level, variable=variable)[measure]
    except InputError as error:
        warn(f"The plot shows the data alone. {error}")
        return None


def _draw(
    ax: Axes, source: Source, frame: pd.DataFrame, along: str, measure: str, at: Any, curve: Any
) -> Axes:
    """A second call on the same axes takes a colour of its own, for its dots and its lines."""
    level, full, is_first = frame.attrs["level"], frame[~frame["empty"]], not ax.collections
    colors = (DATA, FITTED, REFERENCE) if is_first else (f"C{len(ax.collections) + 1}",) * 3
    label = f"empirical, {level:g} quantile"
    empty = int(frame["empty"].sum())
    if empty:
        label += f", {counted(empty, 'empty bin')}"
    sizes = 8 + 40 * np.sqrt(full["exceedances"] / full["exceedances"].max())
    ax.scatter(full[along], full[measure], sizes, color=colors[0], label=label, zorder=3)
    if curve is not None:
        ax.plot(at, curve, color=colors[1], label=f"{fitted_label(source)}, {level:g} quantile")
    alone, ends = (1 - level, (0, 1)) if measure == "chi" else (2, (1, 2))
    ax.axhline(alone, color=colors[2], ls=":", label="independence" if is_first else None)
    ax.update_datalim([(0, end) for end in ends])
    ax.collections[-1].sticky_edges.x.append(0)
    ax.autoscale_view()
    ax.set_ylabel(_MEASURES[measure])
    add_legend(ax, "upper right" if measure == "chi" else "lower right")
    return ax
