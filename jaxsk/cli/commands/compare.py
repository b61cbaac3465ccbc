"""Rank models of a CSV file, or saved fits, by PLIC."""

import argparse
import json
import zipfile
from pathlib import Path
from typing import Any

from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.tables import Table
from jaxsk.cli import options, uncertainty
from jaxsk.fitting import FitResult
from jaxsk.io.table import suffix_of
from jaxsk.io.workbooks import WORKBOOKS
from jaxsk.uncertainty.compare import compare

_MATCHED = "moment-matched-"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data_options(parser, required=False)
    parser.add_argument("saved", nargs="*", metavar="FIT", help="saved fits, as FILE may be too")
    parser.add_argument(
        "--models",
        nargs="+",
        action="extend",
        default=[],
        metavar="MODEL",
        help=f"{', '.join(options.FAMILIES)}, or {_MATCHED}MODEL; --fix and --set apply to "
        "each that has the parameter",
    )
    parser.add_argument(
        "--margins",
        nargs="+",
        action="extend",
        default=[],
        metavar="MARGIN",
        help=f"{options.MARGIN_HELP}; each goes on each of --models, or else on the Gaussian",
    )
    options.add_model_options(parser, family=False)
    options.add_fit_options(parser)
    uncertainty.add_options(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON list, best first")


def run(args: argparse.Namespace) -> int:
    keywords = uncertainty.keywords(args)
    names = args.models or args.margins
    if names and args.value:
        results = _fit_models(args) | {path: options.load_fit(path) for path in args.saved}
    elif names or args.value or (Path(args.file).is_file() and not _is_saved(args.file)):
        raise InputError(
            "Give a CSV file with --value and --models or --margins, or saved fits alone."
        )
    else:
        results = {path: options.load_fit(path) for path in (args.file, *args.saved)}
    table = compare(results, **keywords).reset_index()
    if args.json:
        print(json.dumps(table.to_dict("records"), indent=2))
    else:
        rows = table.round(2).astype({"converged": str}).to_numpy().tolist()
        print(Table(list(table.columns), rows, digits=15).text())
    return 0 if table["converged"].all() else 1


def _is_saved(path: str) -> bool:
    return path.endswith(".jaxsk") or (
        zipfile.is_zipfile(path) and suffix_of(path) not in WORKBOOKS
    )


def _fit_models(args: argparse.Namespace) -> dict[str, FitResult]:
    """Every name is checked before the first fit."""
    each = {}
    for model in options.split(args.models) or [""]:
        for margin in options.split(args.margins) or [args.margin]:
            label = " on ".join(filter(None, [margin, model]))
            each[label] = _arguments_of(args, model or "gaussian", margin)
    known = {name for _, names in each.values() for name in names}
    for name in options.assignments(args.fix + args.set).keys() - known:
        raise unknown_name("parameter", name, sorted(known))
    data = options.read_data(args)
    return {name: options.run_fit(own, data) for name, (own, _) in each.items()}


def _arguments_of(
    args: argparse.Namespace, model: str, margin: str | None
) -> tuple[argparse.Namespace, set[str]]:
    """The arguments with which `jaxsk fit` would fit one model, and the names that it takes."""
    changes: dict[str, Any] = {"model": model.removeprefix(_MATCHED), "margin": margin, "set": []}
    own = argparse.Namespace(**vars(args) | changes)
    own.moment_matched |= model.startswith(_MATCHED)
    names = options.names_taken(own)
    own.fix, own.set = (
        [text for text in texts if options.assignments([text]).keys() <= names]
        for texts in (args.fix, args.set)
    )
    return own, names
