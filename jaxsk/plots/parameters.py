"""Maps of the parameters that vary by site."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxsk._core.arguments import as_list, as_names, expect
from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.modules import surfaces_of, with_values
from jaxsk.data import Data, Sites
from jaxsk.fitting import FitResult
from jaxsk.plots.canvas import DATA, new_figure, plain
from jaxsk.plots.surface import at_time, draw_surface, map_coordinates, mark_sites
from jaxsk.prediction import grid
from jaxsk.prediction.targets import Targets
from jaxsk.surfaces.evaluation import site_values
from jaxsk.surfaces.smooth import flat_note

_CELLS = 120  # along the longer side of a default grid
_PANEL = 5.6, 4.0  # inches


def parameters(
    result: FitResult,
    ax: Any = None,
    *,
    names: Any = None,
    sites: Sites | None = None,
    **style: Any,
) -> Any:
    """Maps each parameter that varies by site. A warp gets a map for each of its axes.

    Args:
        result: What `fit` or `auto` returned.
        ax: Where to draw, one for each map. The default is a new figure.
        names: Which parameters to show. The default is all that vary.
        sites: Where to show them, such as a `grid` with the covariates. By default a surface of
            the coordinates alone is drawn on a grid, and any other at the data's sites. One that
            varies by replicate is drawn as its mean.
        style: For matplotlib, such as `cmap`.

    Returns:
        The axes, in an array.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> result = sk.fit(sk.Gaussian(sk.Exponential(), loc=sk.Linear("x")), data)
        >>> sk.plots.parameters(result).size
        1
    """
    result = getattr(result, "result", result)
    expect(result, FitResult, "fit(model, data)")
    surfaces = surfaces_of(result.model)
    if not surfaces:
        raise InputError(
            "No parameter of this fit varies by site: give it a surface, as in scale=Linear('x')."
        )
    maps = []
    for name in as_names(names, "parameter") or surfaces:
        if name not in surfaces:
            raise unknown_name("surface", name, surfaces)
        where = _default_sites(surfaces[name], result.data) if sites is None else sites
        values = _values(result, name, where)
        if surfaces[name].gives_points:
            maps += [(name, f"warped axis {k}", where, x) for k, x in enumerate(values.T, 1)]
        else:
            maps.append((name, name, where, values[:, 0]))
    axes = _axes(ax, len(maps))
    for each, (name, label, where, values) in zip(axes, maps, strict=True):
        title = plain(surfaces[name].title)
        if flat_note(name) in result.notes:
            # The colours would stretch what its penalty has left into a bold pattern.
            values = np.where(np.isnan(values), np.nan, np.nanmedian(values))
            title += ", flat"
        _draw(each, where, values, label, result.data.sites, style)
        each.set_title(title)
    return axes


def _default_sites(surface: Any, data: Data) -> Sites:
    reads_covariates = any(column.is_covariate for column in surface.columns or ())
    if reads_covariates or len(data.sites.coordinates) != 2 or data.sites.space.timed:
        return data.sites
    return grid(data, _CELLS)


def _values(result: FitResult, name: str, sites: Sites) -> np.ndarray:
    """Shaped (sites, outputs), with NaN in the empty cells of a grid."""
    expect(sites, Sites, "grid(data)")
    others = dict.fromkeys(surfaces_of(result.model).keys() - {name}, np.ones(()))
    alone = with_values(result.model, others | {"beta": None})
    targets = Targets(sites, result.data, alone)
    found = site_values(alone, targets.matched(slice(None)))[name].mean(axis=0)
    return targets.spread(found.reshape(len(found), -1))


def _axes(ax: Any, count: int) -> np.ndarray:
    if ax is None:
        columns = min(count, 3) if count != 4 else 2
        rows = -(-count // columns)
        figure = new_figure((_PANEL[0] * columns, _PANEL[1] * rows))
        return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])
    axes = np.ravel(np.array(as_list(ax), object))
    if len(axes) != count or not all(isinstance(each, Axes) for each in axes):
        raise InputError(f"There are {count} maps: give as many axes, or choose some in names=.")
    return axes


def _draw(
    ax: Axes, sites: Sites, values: np.ndarray, label: str, observed: Sites, style: dict[str, Any]
) -> None:
    shown, _ = at_time(sites, None)
    where, values = map_coordinates(sites[shown]), values[shown]
    if len(where) == 2:
        draw_surface(ax, where, values, label, **style)
        if sites is not observed:
            mark_sites(ax, observed, sites)
        return
    [(axis, x)] = where.items()
    line: Any = {"color": DATA} | style
    ax.plot(np.sort(x), values[np.argsort(x)], **line)
    ax.set(xlabel=axis, ylabel=label)
