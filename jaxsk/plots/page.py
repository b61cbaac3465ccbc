"""The main plots on one page."""

from typing import Any

from matplotlib.figure import FigureBase

from jaxsk._core.arguments import expect
from jaxsk.diagnostics.residuals import Fitted, Source, data_of, find_variable, variable_names
from jaxsk.plots.canvas import new_figure, plain
from jaxsk.plots.dependence import h_scatter, variogram
from jaxsk.plots.maps import data_map
from jaxsk.plots.margins import histogram, qq

PAGE = (13.0, 8.5)


def overview(
    data: Source,
    figure: FigureBase | None = None,
    *,
    variable: Any = None,
    replicate: Any = None,
    **options: Any,
) -> FigureBase:
    """Draws the map, variogram, histogram, QQ plot and h-scatterplot of data or of a fit.

    Args:
        data: Data, or a fit, whose curves are then drawn too.
        figure: An empty figure or subfigure to draw on. The default is a new one.
        variable: Which variable. The default is the first.
        replicate: Which one the map shows. The other plots pool them all.
        options: Those of `sk.variogram`, such as `max_distance`.

    Returns:
        The figure.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> figure = sk.plots.overview(data)
    """
    k = find_variable(data_of(data), variable)
    figure = new_figure(PAGE) if figure is None else figure
    expect(figure, FigureBase, "pyplot.figure()")
    rows = figure.add_gridspec(2, 1, height_ratios=[1.15, 1])
    top, bottom = (figure.add_subfigure(rows[row]) for row in (0, 1))
    left, right = top.subplots(1, 2, width_ratios=[3, 2])
    data_map(data, left, variable=k, replicate=replicate)
    variogram(data, right, variable=k, **options)
    first, second, third = bottom.subplots(1, 3)
    histogram(data, first, variable=k)
    qq(data, second, variable=k)
    h_scatter(data, third, variable=k)
    name = variable_names(data_of(data))[k]
    figure.suptitle(plain(f"{name}: {data.model.title}" if isinstance(data, Fitted) else name))
    return figure
