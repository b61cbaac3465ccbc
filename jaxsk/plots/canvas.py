"""Axes, figures, colours and labels that all the plots share."""

import contextlib
from collections.abc import Iterator
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from jaxsk._core.arguments import expect
from jaxsk._core.errors import unknown_name
from jaxsk._core.files import as_path, atomic_path
from jaxsk.diagnostics.residuals import Fitted, Source, data_of, shows_latent, variable_names
from jaxsk.models.site_parameters import is_stretched

DATA, FILL, FITTED, REFERENCE = "#1f5f99", "#a9c6e0", "#d1451b", "#555555"


def new_figure(size: tuple[float, float] | None = None) -> Figure:
    """A figure that pyplot shows. Nothing else here needs pyplot, which chooses a backend."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def axes_for(ax: Axes | None) -> Axes:
    if ax is None:
        return new_figure().add_subplot()
    expect(ax, Axes, "one of those of pyplot.subplots()")
    return ax


@contextlib.contextmanager
def figure_file(path: Any, size: tuple[float, float] = (7.0, 5.5)) -> Iterator[Figure]:
    """A context that yields a figure and then writes it whole, with no need of a display.

    Args:
        path: The file. Its ending, such as `.png`, `.pdf` or `.svg`, gives the format. It and the
            folder are checked before the block runs.
        size: The width and the height, in inches.

    Yields:
        An empty matplotlib figure.

    Example:
        >>> with sk.plots.figure_file("line.png", size=(3, 2)) as figure:
        ...     lines = figure.subplots().plot([0, 1], [0, 1])
    """
    figure, kind = Figure(figsize=size, layout="constrained"), picture_format(path)
    with atomic_path(path) as temporary:
        yield figure
        figure.savefig(temporary, format=kind, dpi=150)


def picture_format(path: Any) -> str:
    """The format that the ending of this name asks for."""
    kind = as_path(path).suffix[1:].lower()
    kinds = sorted(FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"})  # which runs TeX
    if kind not in kinds:
        raise unknown_name("picture format", kind, kinds)
    return kind


def plain(text: Any) -> str:
    """A user's text, in which a dollar sign must not start a formula."""
    return str(text).replace("$", r"\$")


def residual_label(source: Source, *variables: int) -> str:
    """What to call some variables of `residuals(source)`."""
    names = plain(" and ".join(variable_names(data_of(source))[k] for k in variables))
    if shows_latent(source):
        return f"latent value of {names}"
    if isinstance(source, Fitted) and is_stretched(source.model):
        return f"{names} less its location, at the typical scale"
    has_trend = isinstance(source, Fitted) and source.model.location_rule.uses_covariates
    return f"{names} less covariate effect" if has_trend else names


def add_legend(ax: Axes, place: Any) -> None:
    ax.legend(loc=place, fontsize="small", framealpha=0.7, edgecolor="none")
