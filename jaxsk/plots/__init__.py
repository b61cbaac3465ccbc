"""Pictures of data, fits and predictions. Each takes `ax=None`, and returns the axes."""

from jaxsk.plots.canvas import figure_file
from jaxsk.plots.dependence import h_scatter, variogram
from jaxsk.plots.exceedance import exceedance
from jaxsk.plots.maps import data_map, prediction, prediction_error
from jaxsk.plots.margins import histogram, pit, qq
from jaxsk.plots.page import overview
from jaxsk.plots.parameters import parameters
from jaxsk.plots.report import report
from jaxsk.plots.tails import madogram, tail_dependence, tail_dependence_in_time

__all__ = [
    "data_map",
    "exceedance",
    "figure_file",
    "h_scatter",
    "histogram",
    "madogram",
    "overview",
    "parameters",
    "pit",
    "prediction",
    "prediction_error",
    "qq",
    "report",
    "tail_dependence",
    "tail_dependence_in_time",
    "variogram",
]
