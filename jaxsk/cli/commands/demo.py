"""Choose a model for the elevations that come with matplotlib, and draw their map."""

import argparse
from typing import Any

import numpy as np

from jaxsk._core.files import check_place
from jaxsk.data import Data, Sites
from jaxsk.prediction import grid
from jaxsk.selection import AutoResult, auto

_SITES = 1500


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plot", default="jaxsk-demo.png", metavar="FILE", help="where the map goes"
    )


def run(args: argparse.Namespace) -> int:
    from jaxsk.plots.canvas import picture_format

    check_place(args.plot)
    picture_format(args.plot)
    print("Heights and depths around the Salish Sea, in metres.\n")
    chosen = auto(_elevations())
    print(chosen.summary())
    _draw(chosen, args.plot)
    print(f"\nThe map is in {args.plot}.")
    return 0


def _elevations() -> Data:
    """A fixed random sample of the cells of a grid of heights and depths."""
    from matplotlib.cbook import get_sample_data

    arrays: Any = get_sample_data("topobathy.npz")
    lon, lat = np.meshgrid(arrays["longitude"] - 360.0, arrays["latitude"])
    cells = np.random.default_rng(0).choice(lon.size, _SITES, replace=False)
    sites = Sites(lon=lon.flat[cells], lat=lat.flat[cells])
    return Data(arrays["topo"].flat[cells], sites, name="elevation (m)")


def _draw(chosen: AutoResult, path: str) -> None:
    from jaxsk import plots

    prediction = chosen.predict(grid(chosen.data, n=(160, 120)))
    with plots.figure_file(path, (12.0, 8.0)) as figure:
        (data, mean), (error, land) = figure.subplots(2, 2)
        colors: dict[str, Any] = {"cmap": "terrain", "vmin": -500, "vmax": 2000}
        plots.data_map(chosen.data, data, outliers=False, **colors)
        plots.prediction(prediction, mean, sites=False, **colors)
        plots.prediction_error(prediction, error, sites=False)
        plots.exceedance(prediction, 0.0, land, sites=False, cmap="BrBG_r")
        titles = f"{_SITES:,} sites", "The map", "Its error", "The chance of dry land"
        for ax, title in zip((data, mean, error, land), titles, strict=True):
            ax.set_title(title)
