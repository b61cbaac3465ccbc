"""Cross-validate a saved fit, or a fit to a CSV file."""

import argparse
import json
from typing import Any

import numpy as np

from jaxsk._core.errors import InputError
from jaxsk._core.tables import Report, Table
from jaxsk.cli import options, predicting
from jaxsk.diagnostics import cross_validate
from jaxsk.fitting import FitResult
from jaxsk.gis.vectors import VECTORS
from jaxsk.io.workbooks import WORKBOOKS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("validation; without --value, FILE is a saved fit")
    group.add_argument("--folds", default="loo", metavar="K", help="a number, or loo (default)")
    group.add_argument("--holdout", type=float, metavar="SHARE", help="in place of --folds")
    group.add_argument("--repeats", type=int, default=1, metavar="N", help="random splits")
    group.add_argument("--blocks", type=float, metavar="SIDE", help="hold out whole blocks")
    group.add_argument("--refit", action="store_true", help="fit again for each fold")
    predicting.add_numbers(group, "--thresholds", "levels, for Brier scores")
    predicting.add_numbers(group, "--quantiles", "chances, for quantile scores")
    group.add_argument("--json", action="store_true", help="print one JSON object")
    predicting.add_options(parser)
    options.add_data_options(parser, required=False)
    options.add_model_options(parser)
    options.add_fit_options(parser)


def run(args: argparse.Namespace) -> int:
    thresholds, quantiles = (predicting.numbers(args, name) for name in ("thresholds", "quantiles"))
    result = options.run_fit(args, options.read_data(args)) if args.value else _load(args)
    scores = cross_validate(
        result,
        int(args.folds) if args.folds.isdecimal() else args.folds,
        thresholds=thresholds,
        quantiles=quantiles,
        **{name: getattr(args, name) for name in ("holdout", "repeats", "blocks", "refit")},
        **predicting.keywords(args),
    )
    del scores["pit"]
    for name, levels in [("brier", thresholds), ("quantile_score", quantiles)]:
        rows = zip(levels, scores.pop(name, ()), strict=True)
        scores |= {f"{name}_{level:.12g}": score for level, score in rows}
    print(_as_json(scores) if args.json else _as_report(scores, result))
    return 0 if result.converged else 1


def _load(args: argparse.Namespace) -> FitResult:
    """Refuses options that would have no effect."""
    plain = argparse.ArgumentParser()
    options.add_data_options(plain, required=False)
    options.add_model_options(plain)
    options.add_fit_options(plain)
    defaults = vars(plain.parse_args(["--", args.file]))
    given = [name for name, value in defaults.items() if getattr(args, name) != value]
    if given or args.file.lower().endswith((".csv", ".csv.gz", *VECTORS, *WORKBOOKS)):
        cause = f"--{given[0].replace('_', '-')} is for a CSV file" if given else "FILE is a table"
        raise InputError(f"{cause}: give --value and the coordinates, or a saved fit alone.")
    return options.load_fit(args.file)


def _as_json(scores: dict[str, Any]) -> str:
    """JSON has no infinity, so that an infinite log score is null."""
    plain = {name: np.ma.masked_invalid(value).tolist() for name, value in scores.items()}
    return json.dumps(plain, indent=2)


def _as_report(scores: dict[str, Any], result: FitResult) -> Report:
    rows = [(name, *np.atleast_1d(value).tolist()) for name, value in scores.items()]
    header = "score", *(result.data.variables or [result.data.name])
    return Report(result.heading(), Table(header, rows))
