"""Values over sites, in colour: a mesh where the sites lie on a grid, and else points."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxsk._core.errors import InputError
from jaxsk.data import Sites
from jaxsk.data.times import as_times
from jaxsk.geometry.longitudes import in_one_piece, spelt_near
from jaxsk.plots.canvas import plain
from jaxsk.prediction.targets import is_in_another_crs

Column = Float[np.ndarray, " sites"]
Coordinates = dict[str, Column]

_LABELS = {"lon": "longitude (°E)", "lat": "latitude (°N)"}
_CELLS_A_SITE = 5  # a grid may have gaps, as under clouds or at sea
_PIXELS = 1000
_MOST_DOTS = 5000  # more would hide the map


def at_time(sites: Sites, time: Any) -> tuple[Any, str]:
    """Which sites a map shows, and a title: those at this time, or else at the first.

    Points that are scattered in time are all shown.
    """
    if sites.time is None:
        if time is not None:
            raise InputError("The sites have no times: leave out time=.")
        return slice(None), ""
    times = np.unique(sites.time)
    if time is None and len(times) > max(1, len(sites) / 2):
        return slice(None), "all times"
    chosen = times[0] if time is None else as_times(time, "time")
    if np.ndim(chosen) or chosen.dtype != times.dtype or chosen not in times:
        first, last = map(_time_label, times[[0, -1]])
        raise InputError(f"No site has time={time!r}: give one of theirs, from {first} to {last}.")
    return sites.time == chosen, _time_label(chosen[()])


def _time_label(time: Any) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, "auto"))
    return f"time {time:.10g}"


def map_coordinates(sites: Sites) -> Coordinates:
    """One or two coordinates by their labels. A volume is seen along its last axis."""
    if np.isnan(sites.points).any(axis=1).all():
        raise InputError("There is no site to draw: give at least one, with its coordinates.")
    sites = sites.without_time
    columns = sites.coordinates
    if "lon" in columns:
        columns["lon"] = in_one_piece(columns["lon"])
    unit = "" if sites.crs_text is None else f" ({sites.unit})"
    names = (plain(name) + unit for name in sites.axis_names)
    labels = dict(zip(columns, names, strict=True)) | _LABELS
    return {labels[name]: columns[name] for name in _shown_axes(columns)}


def _shown_axes(columns: Coordinates) -> list[str]:
    varying = [name for name, column in columns.items() if np.nanmax(column) > np.nanmin(column)]
    return (varying or list(columns))[:2]


def thinned(sites: Sites, shown: Any) -> Any:
    """Of the cells that are shown, no more than a picture has pixels for."""
    cells = sites.cells
    if cells is None or max(cells.width, cells.height) <= _PIXELS:
        return shown
    index = np.arange(len(sites), dtype=np.int32)[shown].reshape(-1, cells.height, cells.width)
    return index[:, :: -(-cells.height // _PIXELS), :: -(-cells.width // _PIXELS)].ravel()


def mark_sites(ax: Axes, sites: Sites, targets: Sites) -> None:
    """Dots at these sites, on a map of the targets. It keeps its extent."""
    axes = _shown_axes(targets.without_time.coordinates)
    sites = sites.without_time
    if is_in_another_crs(targets, sites):
        sites = sites.to_crs(targets.assumed_crs)
    x, y = (sites.coordinates[axis] for axis in axes)
    if axes[0] == "lon":
        x = spelt_near(x, sum(ax.get_xlim()) / 2)
    x, y = np.unique(np.column_stack([x, y]), axis=0).T
    if len(x) <= _MOST_DOTS:
        size = np.sqrt(np.clip(3000 / len(x), 1, 12))
        dots: Any = {"color": "black", "mec": "white", "ms": size, "mew": size / 7}
        ax.plot(x, y, "o", scalex=False, scaley=False, label="data sites", **dots)


def draw_surface(ax: Axes, where: Coordinates, values: Column, label: str, **style: Any) -> Any:
    """Colours the map, labels its axes, adds a colour bar, and returns the coloured artist."""
    (x_label, x), (y_label, y) = where.items()
    placed = ~np.isnan(x + y)
    x, y, values = x[placed], y[placed], values[placed]
    seen = ~np.isnan(values)
    style = _colors(values[seen], style) | {"rasterized": len(x) > 5000} | style
    artist: Any
    mesh = _as_mesh(x, y, values)
    if mesh:
        artist = ax.pcolormesh(*mesh, shading="nearest", **style)
    else:
        points: Any = {"s": marker_area(int(seen.sum())), "linewidths": 0} | style
        artist = ax.scatter(x[seen], y[seen], c=values[seen], **points)
    if not mesh or np.isnan(mesh[-1]).any():
        ax.set_facecolor("0.88")  # against which the palest colours show, and any mask
    ax.set(xlabel=x_label, ylabel=y_label, aspect=_aspect(x, y, y_label == _LABELS["lat"]))
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3))
    ax.ticklabel_format(useOffset=False, scilimits=(-5, 8))
    below, above = np.any(values < artist.norm.vmin), np.any(values > artist.norm.vmax)
    extend = ("neither", "min", "max", "both")[below + 2 * above]
    # An inset keeps the height of the map, whatever its aspect.
    bar = ax.inset_axes((1.03, 0, 0.035, 1))
    ax.figure.colorbar(artist, cax=bar, label=label, extend=extend)
    return artist


def marker_area(count: int) -> float:
    """In square points: such that evenly spread sites cover about half of a map."""
    return float(np.clip(25_000 / max(count, 1), 1, 36))


def _colors(values: Column, style: dict[str, Any]) -> dict[str, Any]:
    """Diverging where values reach well to both sides of 0. Outliers must not take the range."""
    if "norm" in style or not len(values):
        return {}
    least, low, high, most = np.quantile(values, [0, 0.01, 0.99, 1])
    room = (high - low) / 4 or np.inf
    low, high = least if least > low - room else low, most if most < high + room else high
    if min(-low, high) > 0.4 * max(-low, high) and "cmap" not in style:
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    if low == high:  # a constant stands in the middle of its colour bar
        margin = abs(low) / 10 or 1.0
        low, high = low - margin, high + margin
    ends = [low, high, *(style[end] for end in ("vmin", "vmax") if style.get(end) is not None)]
    return {"cmap": "viridis", "vmin": min(ends), "vmax": max(ends)}


def _aspect(x: Column, y: Column, is_sphere: bool) -> Any:
    """True to scale at the middle latitude, unless the map would be a sliver."""
    middle = np.radians(y.min() + y.max()) / 2
    aspect = 1 / max(np.cos(middle), 0.1) if is_sphere else 1.0
    return aspect if np.ptp(x) / 8 < aspect * np.ptp(y) < 8 * np.ptp(x) else "auto"


def _as_mesh(x: Column, y: Column, values: Column) -> tuple[np.ndarray, ...] | None:
    """The axes and the table of a grid that holds each site in a cell of its own."""
    (columns, i), (rows, j) = (np.unique(each, return_inverse=True) for each in (x, y))
    if min(len(columns), len(rows)) < 2 or len(columns) * len(rows) > _CELLS_A_SITE * len(x):
        return None
    if len(columns) * len(rows) > len(x):
        across, up = _lattice(columns), _lattice(rows)
        if across is None or up is None or across[-1] * up[-1] > _CELLS_A_SITE * len(x):
            return None
        i, j = across[i], up[j]
        columns = np.linspace(columns[0], columns[-1], across[-1] + 1)
        rows = np.linspace(rows[0], rows[-1], up[-1] + 1)
    if np.bincount(j * len(columns) + i).max() > 1:
        return None
    table = np.full((len(rows), len(columns)), np.nan)
    table[j, i] = values
    return columns, rows, table


def _lattice(axis: Float[np.ndarray, " n"]) -> np.ndarray | None:
    """How many equal steps each value lies from the first, if those are whole numbers."""
    steps = np.diff(axis) / np.diff(axis).min()
    if steps.max() > 1e4 or np.abs(steps - np.round(steps)).max() > 0.05:
        return None
    return np.append(0, np.round(steps).cumsum()).astype(np.int64)
