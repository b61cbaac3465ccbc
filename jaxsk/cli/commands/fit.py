"""Fit a model to a CSV file."""

import argparse
import json

import numpy as np

from jaxsk._core.files import check_place
from jaxsk.cli import options, uncertainty
from jaxsk.io import save
from jaxsk.uncertainty.godambe import godambe


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data_options(parser)
    options.add_model_options(parser)
    options.add_fit_options(parser)
    parser.add_argument("--errors", action="store_true", help="add standard errors and PLIC")
    uncertainty.add_options(parser)
    parser.add_argument("--save", metavar="FILE", help="keep the fit, for predict and validate")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    if args.save:
        check_place(args.save)
    keywords = uncertainty.keywords(args) if args.errors else {}
    result = options.run_fit(args, options.read_data(args))
    if args.save:
        save(result, args.save)
    errors = godambe(result, **keywords) if args.errors else None
    if args.json:
        report = {
            "params": {name: np.asarray(value).tolist() for name, value in result.params.items()},
            "loglik": result.loglik,
            "n_pairs": result.n_pairs,
            "converged": result.converged,
            "notes": list(result.notes),
        }
        print(json.dumps(report | (uncertainty.as_json(errors) if errors else {}), indent=2))
    else:
        print((errors or result).summary())
    return 0 if result.converged else 1
