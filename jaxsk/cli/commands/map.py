"""Choose a model for the values of a file, and write their map and a report."""

import argparse
from typing import Any

import numpy as np

from jaxsk._core.errors import InputError
from jaxsk._core.files import as_path, check_place
from jaxsk.cli import options, predicting, targets
from jaxsk.data import Data, Sites
from jaxsk.data.kinds import Kind
from jaxsk.geometry.longitudes import in_one_piece
from jaxsk.io import save
from jaxsk.io.formats import FORMATS, check_output, write_prediction
from jaxsk.prediction.prediction import as_chances, as_levels
from jaxsk.selection import AutoResult, auto

_SIDE = {1: 400, 2: 150, 3: 25}  # points along the longest axis of a grid, unless told


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data_options(parser)
    parser.add_argument("--out", required=True, metavar="FILE", help=FORMATS)
    parser.add_argument("--report", metavar="FILE", help="the HTML page (default: beside --out)")
    parser.add_argument("--save", metavar="FILE", help="keep the choice, for predict")
    parser.add_argument("--units", help="those of the values, for a GeoTIFF or NetCDF file")
    kinds = ", ".join(kind.name.lower() for kind in Kind)
    parser.add_argument("--kind", help=f"{kinds} (default: as the values show)")
    predicting.add_numbers(parser, "--quantiles", "chances (default: 0.05 and 0.95)")
    predicting.add_numbers(parser, "--exceedance", "levels (default: one that a tenth exceed)")
    parser.add_argument("--no-noise", action="store_true", help="leave the nugget out")
    parser.add_argument("--seed", type=int, default=0, help="for whatever is drawn at random")
    targets.add_places(parser, required=False)


def run(args: argparse.Namespace) -> int:
    from jaxsk import plots

    quantiles = as_chances(predicting.numbers(args, "quantiles"), "quantiles")
    quantiles = quantiles if quantiles.size else np.array([0.05, 0.95])
    levels = as_levels(predicting.numbers(args, "exceedance"), "exceedance")
    check_output(args.out)
    report = args.report or as_path(args.out).with_suffix(".html")
    _check_files([args.file, args.out, report, args.save])
    data = options.read_data(args)
    sites = _targets(args, data)
    check_output(args.out, sites)

    chosen = auto(data, key=options.seed_key(args), kind=args.kind)
    if args.save is not None:
        save(chosen, args.save)
    print(chosen.summary())
    prediction = chosen.predict(sites, noise=not args.no_noise)
    levels = levels if levels.size else _usual_levels(chosen, sites)
    write_prediction(prediction, args.out, quantiles, levels, args.units)
    plots.report(chosen, prediction, report, quantiles=quantiles, exceedance=levels)
    print(f"\nThe map is in {args.out}, and the report in {report}.")
    return 0


def _check_files(paths: list[Any]) -> None:
    """The first is read, and the others written."""
    given = [path for path in paths if path is not None]
    for path in given[1:]:
        check_place(path)
    if len({as_path(path).resolve() for path in given}) < len(given):
        raise InputError("The data, --out, --report and --save must be different files.")


def _targets(args: argparse.Namespace, data: Data) -> Sites:
    """Those of the options, or else a grid of square cells. They are checked before the search."""
    own = argparse.Namespace(**vars(args))
    if args.at is None:  # these describe the file of data, and not the grid
        own.crs = own.exposure = None
    if args.at is None or data.sites.n_replicates is None:
        own.replicate = None
    if not (args.at or args.grid or args.spacing or args.like):
        columns = data.sites.without_time.coordinates
        spans = np.array([np.ptp(in_one_piece(x) if k == "lon" else x) for k, x in columns.items()])
        if args.bounds and len(args.bounds) == 2 * len(spans):
            spans = np.abs(np.diff(args.bounds)[::2])
        side = _SIDE[len(spans)]
        counts = side * spans / (spans.max() or 1.0)
        own.grid = np.clip(np.round(counts), side // 5, None).astype(int).tolist()
    return targets.build(own, data, bool(data.sites.covariate_names))


def _usual_levels(chosen: AutoResult, sites: Sites) -> np.ndarray:
    """A round level that about a tenth of the values exceed; and 0, where that may be the value."""
    data = chosen.data
    is_rate = data.sites.exposure is not None and sites.exposure is None and chosen.kind == "counts"
    values = data.cube[..., 0] / (data.sites.exposure if is_rate else 1.0)
    values = values[~np.isnan(values)]
    digits = -int(np.floor(np.log10(values.std() or 1.0)))
    high = np.round(np.quantile(values, 0.9), digits)
    if chosen.kind in ("counts", "presence"):
        high = min(np.floor(high), np.ceil(values.max()) - 1)
    return np.unique([high, 0.0] if values.min() == 0 and chosen.kind != "real" else [high])
