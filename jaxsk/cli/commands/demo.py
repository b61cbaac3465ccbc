"""Fit three families to the elevations that come with matplotlib, and map the best."""

import argparse
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxsk._core.tables import Report, Table
from jaxsk.correlations import Exponential
from jaxsk.data import Data, Sites
from jaxsk.fitting import FitResult, fit
from jaxsk.models import Gaussian, SkewGaussian, StudentT
from jaxsk.pairs import Nearest
from jaxsk.prediction import grid

_SITES = 1500


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plot", default="jaxsk-demo.png", metavar="FILE", help="where the map goes"
    )


def run(args: argparse.Namespace) -> int:
    data = _elevations()
    pairs = Nearest(10).select(data)
    results = {
        "Gaussian": fit(Gaussian(Exponential()), data, pairs),
        "t, df fixed": fit(StudentT(Exponential(), df=4), data, pairs, fixed=["df"]),
        "skew-Gaussian": fit(SkewGaussian(Exponential()), data, pairs),
    }
    heading = f"Elevations around the Salish Sea: {_SITES:,} sites, {len(pairs):,} pairs"
    table = Table(("", *results), _side_by_side(results.values()))
    notes = [f"{name}: {note}" for name, result in results.items() for note in result.notes]
    print(Report([heading, "Values are in metres, and the lengthscale in km."], table, notes))

    name, best = max(results.items(), key=lambda item: item[1].loglik)
    _draw(best, args.plot)
    print(f"\nThe best fit is the {name}. Its map is in {args.plot}.")
    return 0 if all(result.converged for result in results.values()) else 1


def _elevations() -> Data:
    """A fixed random sample of the cells of a grid of heights and depths."""
    from matplotlib.cbook import get_sample_data

    arrays: Any = get_sample_data("topobathy.npz")
    lon, lat = np.meshgrid(arrays["longitude"] - 360.0, arrays["latitude"])
    cells = np.random.default_rng(0).choice(lon.size, _SITES, replace=False)
    sites = Sites(lon=lon.flat[cells], lat=lat.flat[cells])
    return Data(arrays["topo"].flat[cells], sites, name="elevation (m)")


def _side_by_side(results: Collection[FitResult]) -> list[list[object]]:
    names = dict.fromkeys(name for result in results for name in result.params)
    rows: list[list[object]] = [
        [name, *(r.params.get(name, "") for r in results)] for name in names
    ]
    return [*rows, ["log likelihood", *(f"{result.loglik:.1f}" for result in results)]]


def _draw(result: FitResult, path: str) -> None:
    from jaxsk import plots

    with plots.figure_file(path, (12.0, 3.9)) as figure:
        left, right = figure.subplots(1, 2, width_ratios=(1, 1.5))
        plots.histogram(result, ax=left)
        plots.prediction(result.predict(grid(result.data, n=120)), ax=right)
