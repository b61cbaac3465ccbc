"""Predict from a saved fit, at the points of a file or on a grid."""

import argparse
from typing import Any

import numpy as np

from jaxsk._core.errors import InputError
from jaxsk._core.files import check_place
from jaxsk._core.modules import evolve
from jaxsk.bayes.partitioned import ExtremesPosterior
from jaxsk.cli import predicting, targets
from jaxsk.data import Sites
from jaxsk.diagnostics import return_levels
from jaxsk.fitting import FitResult
from jaxsk.io import load
from jaxsk.io.formats import FORMATS, check_output, write_data, write_prediction
from jaxsk.prediction import Prediction
from jaxsk.prediction.prediction import as_chances
from jaxsk.prediction.targets import with_used_covariates
from jaxsk.selection import AutoResult


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a file that `fit`, `map` or `extremes` saved")
    parser.add_argument("--out", metavar="FILE", help=f"{FORMATS} (default: CSV on the screen)")
    parser.add_argument("--units", help="those of the values, for a GeoTIFF or NetCDF file")
    parser.add_argument(
        "--plot", metavar="FILE", help="maps of the mean, its error and --exceedance"
    )
    predicting.add_numbers(parser, "--quantiles", "chances, each of which adds a column")
    predicting.add_numbers(parser, "--exceedance", "levels, for the chance of a value above each")
    parser.add_argument("--draws", type=int, metavar="N", help="joint draws in place of the laws")
    parser.add_argument("--no-noise", action="store_true", help="leave the nugget out")
    parser.add_argument(
        "--return-level",
        type=float,
        metavar="N",
        help="the level of one block in N, for GEV margins",
    )
    parser.add_argument("--trend", action="store_true", help="ordinary or universal kriging")
    predicting.add_options(parser)
    targets.add_options(parser)


def run(args: argparse.Namespace) -> int:
    quantiles = as_chances(predicting.numbers(args, "quantiles"), "quantiles")
    levels = predicting.numbers(args, "exceedance")
    check_output(args.out)
    if args.plot is not None:
        from jaxsk.plots.canvas import picture_format

        check_place(args.plot)
        picture_format(args.plot)
    result = load(args.fit)
    if isinstance(result, AutoResult):
        sites = targets.build(args, result.data, result.uses_covariates or bool(args.raster))
    else:
        used = with_used_covariates(result.data.sites, result.model)
        sites = targets.build(args, evolve(result.data, sites=used), uses_covariates=True)
    check_output(args.out, sites)
    keywords = _keywords(args, result)
    if args.draws is not None:
        _draw(args, result, sites)
        return 0
    if args.return_level is None:
        prediction = result.predict(sites, **keywords)
    else:
        prediction = return_levels(result, args.return_level, sites)
    if args.out is not None or args.plot is None:
        write_prediction(prediction, args.out, quantiles, levels, args.units)
    if args.plot is not None:
        _plot(prediction, levels, args.plot)
    return 0


def _keywords(args: argparse.Namespace, result: Any) -> dict[str, Any]:
    """Those of this result's `predict`. An option that it lacks is refused."""
    noise = {"noise": not args.no_noise}
    if isinstance(result, FitResult):
        return predicting.keywords(args) | noise | {"uncertainty": "trend" if args.trend else None}
    is_posterior = isinstance(result, ExtremesPosterior)
    names = ["draws", "method", "neighbors", "spread", "particles"]
    for name in names + (["no_noise", "trend"] if is_posterior else []):
        if getattr(args, name) is not None and getattr(args, name) is not False:
            other = "a posterior" if is_posterior else "what `jaxsk map` saved"
            raise InputError(f"--{name.replace('_', '-')} is for a fit: leave it out for {other}.")
    return {} if is_posterior else noise


def _draw(args: argparse.Namespace, result: FitResult, sites: Sites) -> None:
    """Conditional simulation, which always follows the field's own law."""
    for name in ("quantiles", "exceedance", "plot", "no_noise", "trend", "return_level"):
        if getattr(args, name):
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} describes the laws: leave it out with --draws.")
    keywords = predicting.keywords(args, "optimal")
    if keywords.pop("method") != "optimal":
        raise InputError("--draws follows the field's own law: give --method optimal, or none.")
    drawn = result.simulate_conditional(sites, draws=args.draws, **keywords)
    write_data(drawn, args.out, units=args.units)


def _plot(prediction: Prediction, levels: np.ndarray, path: str) -> None:
    """A row for each variable, of the first replicate. Chances are averaged over all."""
    from jaxsk import plots

    variables = prediction.variables or [None]
    with plots.figure_file(path, (6.0 * (2 + len(levels)), 4.8 * len(variables))) as figure:
        rows = figure.subplots(len(variables), 2 + len(levels), squeeze=False)
        for variable, (left, right, *rest) in zip(variables, rows, strict=True):
            plots.prediction(prediction, ax=left, variable=variable)
            plots.prediction_error(prediction, ax=right, variable=variable)
            for level, ax in zip(levels, rest, strict=True):
                plots.exceedance(prediction, level, ax, variable=variable, average=True)
