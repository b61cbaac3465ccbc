"""Options that the commands which predict share."""

import argparse
from typing import Any

import numpy as np

from jaxsk._core.errors import InputError
from jaxsk.cli.options import seed_key, split
from jaxsk.prediction import Spread
from jaxsk.prediction.methods import DEFAULT_METHOD, METHODS


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("prediction")
    group.add_argument("--method", help=" (default) or ".join(METHODS))
    group.add_argument(
        "--neighbors", type=_count, metavar="K", help="or all (default: all, while cheap)"
    )
    group.add_argument("--spread", action="store_true", help="takes them at several distances")
    group.add_argument("--particles", type=int, metavar="N", help="the effort of a sampled law")
    group.add_argument("--seed", type=int, default=0, help="for whatever is drawn at random")


def _count(text: str) -> int | str:
    if text != "all" and not text.lstrip("+-").isdecimal():
        raise argparse.ArgumentTypeError(f"give a whole number or all, not {text!r}")
    return text if text == "all" else int(text)


def keywords(args: argparse.Namespace, method: str = DEFAULT_METHOD) -> dict[str, Any]:
    """What `predict` and `cross_validate` take from `add_options`."""
    given = () if args.neighbors is None else (args.neighbors,)
    neighbors = Spread(*given) if args.spread else args.neighbors
    effort = {"neighbors": neighbors, "particles": args.particles}
    return {"method": args.method or method, "key": seed_key(args), **effort}


def add_numbers(group: Any, flag: str, about: str) -> None:
    group.add_argument(flag, nargs="+", action="extend", default=[], metavar="X", help=about)


def numbers(args: argparse.Namespace, name: str) -> np.ndarray:
    """Those of an option from `add_numbers`, given apart or joined by commas."""
    words = getattr(args, name)
    try:
        return np.array(split(words), float)
    except ValueError:
        raise InputError(f"Cannot read --{name} {' '.join(words)}: give numbers.") from None
