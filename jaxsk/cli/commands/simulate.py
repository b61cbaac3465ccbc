"""Draw a field at the sites of a CSV file, on a grid or at random points."""

import argparse
import math
from typing import Any

import numpy as np

from jaxsk._backend.memory import require_memory
from jaxsk._core.arguments import as_count
from jaxsk._core.errors import InputError
from jaxsk.cli import options, surfaces
from jaxsk.data import Sites
from jaxsk.data.times import as_times
from jaxsk.io import read_sites
from jaxsk.io.formats import FORMATS, check_output, write_data
from jaxsk.simulation import simulate
from jaxsk.simulation.methods import METHODS, NEIGHBORS

_BYTES_A_SITE = 256


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where")
    where = group.add_mutually_exclusive_group(required=True)
    where.add_argument("--at", metavar="FILE", help="a file of sites")
    where.add_argument("--grid", type=int, nargs="+", metavar="N", help="nodes along each axis")
    where.add_argument("--random", type=int, metavar="N", help="this many uniform random points")
    group.add_argument(
        "--box",
        type=float,
        nargs="+",
        metavar="LIMIT",
        help="lower and upper limit of each axis of the grid or points (default: 0 1 0 1)",
    )
    group.add_argument(
        "--sphere", action="store_true", help="those axes are lon and lat (default box: the globe)"
    )
    group.add_argument(
        "--times", nargs="+", metavar="T", help="numbers or dates, at each of which those stand"
    )
    options.add_site_options(parser)
    options.add_model_options(parser)
    surfaces.add_options(parser.add_argument_group("surfaces"))
    group = parser.add_argument_group("draws")
    group.add_argument("--seed", type=int, default=0, help="the same seed gives the same draw")
    group.add_argument("--draws", type=int, metavar="N", help="independent replicates")
    group.add_argument("--method", default="auto", help=", ".join(METHODS))
    group.add_argument(
        "--neighbors", type=int, default=NEIGHBORS, metavar="K", help="of the sequential method"
    )
    group.add_argument("--value", nargs="+", metavar="NAME", help="the name of each variable")
    group.add_argument("--out", metavar="FILE", help=f"{FORMATS} (default: CSV on the screen)")


def run(args: argparse.Namespace) -> int:
    check_output(args.out)
    key = options.seed_key(args)
    names = options.split(args.value or [])
    sites = _made_sites(args) if args.at is None else _read_sites(args)
    model = options.build_model(args, several=len(names) > 1, sites=sites)
    check_output(args.out, sites)
    data = simulate(
        model,
        sites,
        key=key,
        draws=args.draws,
        method=args.method,
        neighbors=args.neighbors,
        variables=names or None,
    )
    # The file's own names for the axes, so that the same options read the result.
    given = {axis: getattr(args, axis) for axis in options.AXES if getattr(args, axis)}
    if "lon" in sites.coordinates and "x" in given:
        given |= {"lon": given.pop("x"), "lat": given.pop("y")}
    write_data(data, args.out, given)
    return 0


def _read_sites(args: argparse.Namespace) -> Sites:
    if args.box or args.sphere or args.times:
        raise InputError(
            "--box, --sphere and --times go with --grid or --random: leave them out with --at."
        )
    return read_sites(args.at, **options.site_keywords(args))


def _made_sites(args: argparse.Namespace) -> Sites:
    if args.covariates or args.exposure or any(getattr(args, axis) for axis in options.AXES):
        raise InputError(
            "--x, --lon, --covariates and the like name columns of --at FILE: place a grid or "
            "random points with --box, --sphere and --times."
        )
    counts = [as_count(n, "The number of points") for n in args.grid or [args.random]]
    size = math.prod(counts) * len(args.times or "1")
    require_memory(_BYTES_A_SITE * size, f"{size:,} sites", "ask for fewer", share=1.0)
    limits = _limits(args)
    columns = _grid(limits, counts, args.sphere) if args.grid else _uniform(limits, args)
    axes: dict[str, Any] = dict(
        zip(("lon", "lat") if args.sphere else "xyz", columns, strict=False)
    )
    if args.times:
        axes = {name: np.tile(column, len(args.times)) for name, column in axes.items()}
        axes["time"] = np.repeat(as_times(args.times, "--times"), len(columns[0]))
    keywords = options.site_keywords(args)
    space = {name: keywords[name] for name in ("radius", "metric", "crs", "categorical")}
    return Sites(**axes | space, covariates=options.rasters(args))


def _limits(args: argparse.Namespace) -> np.ndarray:
    """One row an axis."""
    whole = [-180, 180, -90, 90] if args.sphere else [0, 1] * len(args.grid or "xy")
    box = np.array(args.box or whole, float)
    if len(box) not in ((4,) if args.sphere else (2, 4, 6)):
        raise InputError(
            "Give one to three axes, or two with --sphere, each with both its limits: such as "
            "--grid 50 20 --box 0 10 0 4."
        )
    limits = box.reshape(-1, 2)
    if args.grid and len(args.grid) != len(limits):
        raise InputError(f"--grid takes one number for each of the {len(limits)} axes.")
    if not (np.isfinite(box).all() and np.all(limits[:, 0] < limits[:, 1])):
        raise InputError("--box takes finite limits, the lower one first: such as --box 0 10 0 4.")
    if args.sphere and np.abs(limits[1]).max() > 90:
        raise InputError("--box takes longitudes, and then latitudes within ±90 degrees.")
    return limits


def _grid(limits: np.ndarray, counts: list[int], sphere: bool) -> list[np.ndarray]:
    """The first axis runs fastest. A full circle of longitude does not repeat its start."""
    lines = [np.linspace(low, high, n) for (low, high), n in zip(limits, counts, strict=True)]
    if sphere and np.ptp(limits[0]) == 360:
        lines[0] = np.linspace(limits[0, 0], limits[0, 1], counts[0], endpoint=False)
    return [axis.ravel(order="F") for axis in np.meshgrid(*lines, indexing="ij")]


def _uniform(limits: np.ndarray, args: argparse.Namespace) -> list[np.ndarray]:
    """Uniform in area on the sphere."""
    rng = np.random.default_rng([args.seed, 0, 1])  # a stream apart from that of the values
    if not args.sphere:
        return [rng.uniform(low, high, args.random) for low, high in limits]
    (west, east), (south, north) = limits[0], np.sin(np.radians(limits[1]))
    height = rng.uniform(south, north, args.random)
    return [rng.uniform(west, east, args.random), np.degrees(np.arcsin(height))]
