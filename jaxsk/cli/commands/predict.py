"""Predict from a saved fit, at the sites of a CSV file or on a grid."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from jaxsk._core.arguments import as_list
from jaxsk._core.errors import InputError, warn
from jaxsk._core.modules import evolve
from jaxsk.bayes.partitioned import ExtremesPosterior
from jaxsk.cli import options, predicting
from jaxsk.data import Data, Sites
from jaxsk.diagnostics.residuals import Fitted
from jaxsk.fitting import FitResult
from jaxsk.geometry.neighbors import first_equal
from jaxsk.io import atomic_path, load, write_csv
from jaxsk.io.table import read_table
from jaxsk.io.write import check_place
from jaxsk.prediction import Prediction, grid
from jaxsk.prediction.dataset import make_dataset


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a file that `fit` or `extremes` saved")
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument(
        "--at", metavar="FILE", help="a CSV file with the columns of the fit's sites"
    )
    where.add_argument("--grid", type=int, nargs="+", metavar="N", help="points on each axis")
    parser.add_argument("--bounds", type=float, nargs="+", metavar="END", help="grid: W E S N")
    parser.add_argument("--times", nargs="+", metavar="T", help="grid: its numbers or dates")
    parser.add_argument("--out", metavar="FILE", help=".csv or .nc (default: CSV on the screen)")
    parser.add_argument(
        "--plot", metavar="FILE", help="maps of the mean, its error and --exceedance"
    )
    predicting.add_numbers(parser, "--quantiles", "chances, each of which adds a column")
    predicting.add_numbers(parser, "--exceedance", "levels, for the chance of a value above each")
    parser.add_argument("--draws", type=int, metavar="N", help="joint draws in place of the laws")
    predicting.add_options(parser)
    group = parser.add_argument_group("the file of --at, where it differs from the fit's")
    for axis in options.AXES:
        group.add_argument(f"--{axis}", metavar="COLUMN")
    group.add_argument("--exposure", metavar="COLUMN", help="that of each target (default: 1)")
    group.add_argument("--replicate", metavar="COLUMN", help="if covariates vary by replicate")
    options.add_format_options(parser)


def run(args: argparse.Namespace) -> int:
    extras = predicting.numbers(args, "quantiles"), predicting.numbers(args, "exceedance")
    for path in filter(None, (args.out, args.plot)):
        check_place(path)
    result = load(args.fit)
    sites = _grid(args, result) if args.at is None else _read_targets(args, result)
    if is_posterior := isinstance(result, ExtremesPosterior):
        for name in ("draws", "method", "neighbors", "spread", "particles"):
            if (value := getattr(args, name)) is not None and value is not False:
                raise InputError(f"--{name} is for a fit: leave it out for a posterior.")
    if args.draws is not None:
        _draw(args, result, sites)
        return 0
    prediction = result.predict(sites, **({} if is_posterior else predicting.keywords(args)))
    if _is_netcdf(args.out):
        with atomic_path(args.out) as path:
            prediction.to_xarray(*extras).to_netcdf(path, engine="scipy")
    elif args.out is not None or args.plot is None:
        write_csv(prediction.to_frame(*extras), args.out)
    if args.plot is not None:
        _plot(prediction, extras[1], args.plot)
    return 0


def _is_netcdf(path: str | None) -> bool:
    return path is not None and Path(path).suffix.lower() in (".nc", ".nc4", ".netcdf")


def _draw(args: argparse.Namespace, result: FitResult, sites: Sites) -> None:
    """Conditional simulation, which always follows the field's own law."""
    for name in ("quantiles", "exceedance", "plot"):
        if getattr(args, name):
            raise InputError(f"--{name} describes the laws: leave it out with --draws.")
    keywords = predicting.keywords(args, "optimal")
    if keywords.pop("method") != "optimal":
        raise InputError("--draws follows the field's own law: give --method optimal, or none.")
    drawn = result.simulate_conditional(sites, draws=args.draws, **keywords)
    if not _is_netcdf(args.out):
        write_csv(drawn.to_frame(), args.out)
        return
    labels = drawn.replicate_labels or tuple(range(drawn.n_replicates))
    dataset = make_dataset({drawn.name: drawn.cube}, drawn.sites, labels, drawn.variables)
    with atomic_path(args.out) as path:
        dataset.to_netcdf(path, engine="scipy")


def _needed(result: Fitted) -> tuple[str, ...]:
    return result.data.sites.covariate_names if result.model.location_rule.uses_covariates else ()


def _grid(args: argparse.Namespace, result: Fitted) -> Sites:
    if result.data.sites.space.timed != bool(args.times):
        raise InputError("--times gives the times of the grid, if and only if the fit has times.")
    sites = grid(result.data, args.grid, bounds=args.bounds, time=args.times)
    if lacking := [name for name in _needed(result) if name not in sites.covariate_names]:
        raise InputError(
            f"The fit needs {', '.join(lacking)} at each target, which --grid cannot know: "
            "list the grid with its covariates in a CSV file, and give that to --at."
        )
    return sites


def _read_targets(args: argparse.Namespace, result: Fitted) -> Sites:
    """From the columns that are asked for, else those that the fit read, else `lon`, `x`, …."""
    if args.bounds or args.times:
        option = "--bounds" if args.bounds else "--times"
        raise InputError(f"{option} belongs to --grid: leave it out with --at.")
    ours = result.data.sites
    given = {a: getattr(args, a) for a in options.AXES if getattr(args, a)}
    axes = dict(zip(ours.coordinates, ours.axis_names, strict=True))
    if wrong := given.keys() - axes.keys():
        raise InputError(f"The fit has no axis {min(wrong)}: give --{' and --'.join(axes)}.")
    try:
        return _read(args, result, axes | given)
    except InputError as error:
        try:
            return _read(args, result, {axis: axis for axis in axes} | given)
        except InputError:
            raise error from None


def _read(args: argparse.Namespace, result: Fitted, axes: dict[str, Any]) -> Sites:
    names, labels = _needed(result), [args.replicate] if args.replicate else []
    form = args.na_values, args.encoding, args.delimiter, args.decimal
    places = [name for axis, name in axes.items() if axis != "time"]
    frame = read_table(
        args.at, [*places, *names, *as_list(args.exposure)], labels, *form, time=axes.get("time")
    )
    columns: dict[str, Any] = axes | {"covariates": names, "na_values": args.na_values}
    columns["exposure"] = args.exposure
    if labels:
        rows = Data.from_frame(frame.assign(_row=1), value="_row", replicate=labels[0], **columns)
        return _by_replicate(rows, result.data)
    sites, varies = Sites.from_frame(frame, **columns), result.data.sites.covariates.ndim == 3
    if names and varies and first_equal(sites.points) is not None:
        warn(
            "Some targets repeat, and each row's covariates are used for every replicate: if the "
            "file has a row for each replicate, name their column by --replicate."
        )
    return sites


def _by_replicate(rows: Data, data: Data) -> Sites:
    """The sites of a long table, with their covariates in the order of the data's replicates."""
    found = {label: k for k, label in enumerate(rows.replicate_labels or ())}
    wanted = data.replicate_labels or range(data.n_replicates)
    for label in wanted:
        if label not in found or np.isnan(rows.values[found[label]]).any():
            raise InputError(
                f"Replicate {label} is incomplete: give it a full row for each target."
            )
    sites, order = rows.sites, [found[label] for label in wanted]
    if sites.covariates.ndim == 3:
        sites = evolve(sites, covariates=sites.covariates[order])
    if sites.exposure is not None and sites.exposure.ndim == 2:
        sites = evolve(sites, exposure=sites.exposure[order])
    return sites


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
