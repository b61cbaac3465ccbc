"""The options that say how standard errors and PLIC are computed, and those figures as JSON."""

import argparse
from typing import Any

import numpy as np

from jaxsk.cli.options import seed_key
from jaxsk.uncertainty.godambe import DEFAULT_METHOD, METHODS
from jaxsk.uncertainty.result import Uncertainty


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("standard errors and PLIC")
    group.add_argument("--seed", type=int, default=0, help="of the simulated fields (default 0)")
    group.add_argument("--draws", type=int, default=200, help="how many of them (default 200)")
    group.add_argument(
        "--errors-by",
        choices=METHODS,
        default=DEFAULT_METHOD,
        help="the method (default simulate; for a max-stable fit, replicates)",
    )


def keywords(args: argparse.Namespace) -> dict[str, Any]:
    """What `godambe` and `compare` take from `add_options`."""
    return {"key": seed_key(args), "draws": args.draws, "method": args.errors_by}


def as_json(found: Uncertainty) -> dict[str, Any]:
    """JSON has no infinity, so that an infinite error or end of an interval is null."""

    def plain(values: Any) -> Any:
        return np.where(np.isfinite(values), np.asarray(values, object), np.array(None)).tolist()

    return {
        "std_errors": {name: plain(error) for name, error in found.std_errors.items()},
        "intervals": {name: plain(ends) for name, ends in found.intervals().items()},
        "effective_parameters": found.effective_parameters,
        "plic": found.plic,
        "blic": found.blic,
        "notes": list(found.notes),
    }
