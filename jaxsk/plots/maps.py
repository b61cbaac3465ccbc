"""Maps of data, of predictions and of their errors. On a line, each is a curve."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxsk import diagnostics
from jaxsk._core.arguments import counted, expect
from jaxsk._core.errors import InputError
from jaxsk.data.arrays import as_numbers
from jaxsk.diagnostics.residuals import (
    Source,
    data_of,
    find_replicate,
    find_variable,
    observed,
    residuals,
    variable_names,
)
from jaxsk.plots.canvas import DATA, FILL, FITTED, add_legend, axes_for, plain
from jaxsk.plots.surface import (
    Column,
    Coordinates,
    at_time,
    draw_surface,
    map_coordinates,
    mark_sites,
    marker_area,
    thinned,
)
from jaxsk.prediction import Prediction

_RING = "#ff1f8f"  # which is in none of the colour maps


def data_map(
    data: Source,
    ax: Axes | None = None,
    *,
    variable: Any = None,
    replicate: Any = None,
    time: Any = None,
    outliers: bool = True,
    **style: Any,
) -> Axes:
    """Maps the observations, with a ring around each that `sk.outliers` finds.

    Args:
        data: Data, or a fit, whose outliers are those of the data less their covariate effect.
        ax: Where to draw. The default is a new figure.
        variable, replicate, time: Which to show, by name or label. The default is the first.
        outliers: Whether to mark them.
        style: For matplotlib, such as `cmap`, `vmin` and `vmax`.

    Returns:
        The matplotlib axes.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> ax = sk.plots.data_map(data)
    """
    shown, when = at_time(data_of(data).sites, time)
    source, data = residuals(data).at(shown), data_of(data).at(shown)
    k, where = find_variable(data, variable), map_coordinates(data.sites)
    table, name = observed(data, k), plain(variable_names(data)[k])
    r, title = _replicate(data.replicate_labels, table, replicate)
    title = ", ".join(filter(None, [title, when]))
    ax = axes_for(ax)
    if len(where) == 2:
        drawn = draw_surface(ax, where, table[r], name, **style)
        colors = drawn.to_rgba(table[r])
    else:
        [(label, x)] = where.items()
        dots: Any = {"s": marker_area(5 * len(x)), "color": DATA}
        ax.scatter(x, table[r], **(dots | style))
        ax.set(xlabel=label, ylabel=name)
        colors = np.full(len(x), DATA)
    if outliers and np.count_nonzero(~np.isnan(table[r])) > 1:
        found = diagnostics.outliers(source, variable=k)
        if data.n_replicates > 1:
            labels = data.replicate_labels or range(data.n_replicates)
            found = found[found["replicate"].isin([labels[r]])]
        x, y, *_ = (column[found["site"]] for column in (*where.values(), table[r]))
        area = 8 + 2 * marker_area(len(data.sites))
        ax.scatter(x, y, area, colors[found["site"]], edgecolors=_RING, lw=np.sqrt(area) / 5)
        title = ", ".join(filter(None, [title, f"{counted(len(x), 'spatial outlier')} ringed"]))
    ax.set_title(title)
    return ax


def prediction(
    prediction: Prediction,
    ax: Axes | None = None,
    *,
    variable: Any = None,
    replicate: Any = None,
    time: Any = None,
    level: float = 0.9,
    sites: bool = True,
    **style: Any,
) -> Axes:
    """Maps the predictive mean. Empty cells are grey, and on a line the mean has a band.

    Args:
        prediction: What `predict` returned.
        ax: Where to draw. The default is a new figure.
        variable, replicate, time: Which to show, by name or label. The default is the first.
        level: On a line, the chance that the band holds a new value.
        sites: Whether to mark the sites of the data, if there are at most 5,000.
        style: For matplotlib, such as `cmap`, `vmin` and `vmax`.

    Returns:
        The matplotlib axes.

    Example:
        >>> data = sk.Data([0.3, -0.1, 1.2], sk.Sites(x=[0.0, 1.0, 2.5]))
        >>> model = sk.Gaussian(sk.Exponential(2.0))
        >>> prediction = sk.predict(model, data, sk.grid(data, 20))
        >>> ax = sk.plots.prediction(prediction)
    """
    view, chance = View(prediction, variable, replicate, time, sites), as_numbers(level, "level")
    if chance.ndim or not 0 < chance < 1:
        raise InputError(f"level is a chance between 0 and 1, such as 0.9, not {level!r}.")
    ax = view.draw(ax, prediction.mean, f"predicted {view.name}", style)
    if len(view.where) == 1:
        low, high = (view.pick(prediction.quantile((1 + side * chance) / 2)) for side in (-1, 1))
        band = _along(view.where, low, high)
        ax.fill_between(*band, color=FILL, linewidth=0, label=f"{100 * level:g}% interval")
        add_legend(ax, "best")
    return ax


def prediction_error(
    prediction: Prediction,
    ax: Axes | None = None,
    *,
    variable: Any = None,
    replicate: Any = None,
    time: Any = None,
    sites: bool = True,
    **style: Any,
) -> Axes:
    """Maps the predictive standard deviation.

    Args:
        prediction: What `predict` returned.
        ax: Where to draw. The default is a new figure.
        variable, replicate, time: Which to show, by name or label. The default is the first.
        sites: Whether to mark the sites of the data, if there are at most 5,000.
        style: For matplotlib, such as `cmap`, `vmin` and `vmax`.

    Returns:
        The matplotlib axes.

    Example:
        >>> data = sk.Data([0.3, -0.1, 1.2], sk.Sites(x=[0.0, 1.0, 2.5]))
        >>> model = sk.Gaussian(sk.Exponential(2.0))
        >>> prediction = sk.predict(model, data, sk.grid(data, 20))
        >>> ax = sk.plots.prediction_error(prediction)
    """
    view = View(prediction, variable, replicate, time, sites)
    colors = {"cmap": "magma_r"} if len(view.where) == 2 else {"color": FITTED}
    return view.draw(ax, prediction.sd, f"standard error of {view.name}", colors | style)


class View:
    """One variable, replicate and time of a prediction."""

    def __init__(
        self, prediction: Prediction, variable: Any, replicate: Any, time: Any, sites: bool
    ) -> None:
        expect(prediction, Prediction, "result.predict(sk.grid(result.data))")
        shown, when = at_time(prediction.sites, time)
        self._shown = thinned(prediction.sites, shown)
        self._targets = prediction.sites[self._shown]
        self._data_sites = prediction.data_sites if sites else None
        self.where, names = map_coordinates(self._targets), variable_names(prediction)
        self._shape = -1, len(prediction.sites), len(names)
        self._k = find_variable(prediction, variable)
        self.name, means = plain(names[self._k]), prediction.mean.reshape(self._shape)[..., self._k]
        self._r, title = _replicate(prediction.replicate_labels, means, replicate)
        self._title = ", ".join(filter(None, [title, when]))

    def pick(self, values: np.ndarray) -> Column:
        return values.reshape(self._shape)[self._r, :, self._k][self._shown]

    def draw(self, ax: Axes | None, values: np.ndarray, label: str, style: dict[str, Any]) -> Axes:
        ax = axes_for(ax)
        if len(self.where) == 2:
            draw_surface(ax, self.where, self.pick(values), label, **style)
            if self._data_sites is not None:
                mark_sites(ax, self._data_sites, self._targets)
        else:
            x, y = _along(self.where, self.pick(values))
            style = {"color": DATA, "marker": "o" if len(x) < 20 else ""} | style
            ax.plot(x, y, **style)
            ax.set(xlabel=next(iter(self.where)), ylabel=label)
        ax.set_title(self._title)
        return ax


def _along(where: Coordinates, *columns: Column) -> list[Any]:
    """The one coordinate and these columns, from left to right."""
    [x] = where.values()
    order = np.argsort(x)
    return [column[order] for column in (x, *columns)]


def _replicate(labels: Any, table: np.ndarray, replicate: Any) -> tuple[int, str]:
    """The position and a title of the chosen replicate, or of the first that has a value."""
    if replicate is None:
        r = int(np.isnan(table).all(axis=1).argmin())
    else:
        r = find_replicate(labels, len(table), replicate)
    label = labels[r] if labels else r
    if isinstance(label, pd.Timestamp):
        return r, str(label.date() if label == label.normalize() else label)
    return r, plain(f"replicate {label}") if len(table) > 1 else ""
