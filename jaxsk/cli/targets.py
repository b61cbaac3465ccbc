"""The targets of a command: a grid, the cells of a raster, or the rows of a file."""

import argparse
from typing import Any

import numpy as np

from jaxsk._core.arguments import as_list
from jaxsk._core.errors import InputError, unknown_name, warn
from jaxsk._core.modules import evolve
from jaxsk.cli import options
from jaxsk.data import Data, Sites
from jaxsk.data.geoframes import has_geometry
from jaxsk.data.trends import Trends
from jaxsk.geometry.neighbors import first_equal
from jaxsk.gis.crs import as_crs, is_geographic
from jaxsk.io.csv import read_columns
from jaxsk.prediction import grid

_PLANAR = {"lon": "x", "lat": "y"}


def add_places(parser: argparse.ArgumentParser, required: bool) -> Any:
    """The options that say where the targets are. It returns their group."""
    group = parser.add_argument_group("targets")
    where = group.add_mutually_exclusive_group(required=required)
    where.add_argument("--at", metavar="FILE", help="a file of points, with the fit's covariates")
    where.add_argument("--grid", type=int, nargs="+", metavar="N", help="points on each axis")
    where.add_argument("--spacing", type=float, nargs="+", metavar="D", help="a grid's steps")
    where.add_argument("--like", metavar="RASTER", help="the cells and the CRS of this raster")
    group.add_argument("--bounds", type=float, nargs="+", metavar="END", help="grid: W E S N")
    group.add_argument("--times", nargs="+", metavar="T", help="grid: its numbers or dates")
    group.add_argument("--mask", metavar="FILE", help="grid: polygons or a raster to predict in")
    return group


def add_options(parser: argparse.ArgumentParser) -> None:
    group = add_places(parser, required=True)
    options.add_gis_options(group, "that of the grid or of --at, if not the fit's")
    group = parser.add_argument_group("the file of --at, where it differs from the fit's")
    for axis in options.AXES:
        group.add_argument(f"--{axis}", metavar="COLUMN")
    group.add_argument("--exposure", metavar="COLUMN", help="that of each target (default: 1)")
    group.add_argument("--replicate", metavar="COLUMN", help="if covariates vary by replicate")
    options.add_format_options(parser)


def build(args: argparse.Namespace, data: Data, uses_covariates: bool) -> Sites:
    """The targets that the options describe, with the covariates that the fit needs."""
    ours, rasters = data.sites, options.rasters(args)
    needed = list(ours.table.columns()) if uses_covariates else []
    for name in rasters.keys() - set(needed):
        if not needed:
            raise InputError("The fit has no covariates: leave out --raster.")
        raise unknown_name("covariate", name, needed)
    trends = Trends(ours).axes
    covariates = {name: rasters.get(name) for name in needed if name not in trends}
    if args.at is None:
        return _grid(args, data, covariates)
    for name in ("bounds", "times", "mask"):
        if getattr(args, name):
            raise InputError(f"--{name} belongs to a grid: leave it out with --at.")
    return _from_file(args, data, covariates)


def _grid(args: argparse.Namespace, data: Data, covariates: dict[str, Any]) -> Sites:
    if data.sites.space.timed != bool(args.times):
        raise InputError("--times gives the times of the grid, if and only if the fit has times.")
    if args.exposure is not None:
        raise InputError("--exposure names a column of --at: on a grid, the exposure is 1.")
    if args.like is not None and "z" in data.sites.coordinates and not args.bounds:
        raise InputError("--like gives no depth: give the level as --bounds Z Z.")
    lacking = [name for name, raster in covariates.items() if raster is None]
    if lacking:
        raise InputError(
            f"The fit needs {', '.join(lacking)} at each target: give --raster {lacking[0]}=FILE, "
            "or a file of the targets with their covariates to --at."
        )
    is_level = args.like is not None and args.bounds and "z" in data.sites.coordinates
    bounds = {"z": args.bounds} if is_level else args.bounds
    given = {name: getattr(args, name) for name in ("spacing", "like", "mask", "crs")}
    return grid(data, args.grid, bounds=bounds, time=args.times, covariates=covariates, **given)


def _from_file(args: argparse.Namespace, data: Data, covariates: dict[str, Any]) -> Sites:
    """From the columns that are asked for, else those that the fit read, else `lon`, `x`, …."""
    ours = data.sites
    given = {a: getattr(args, a) for a in options.AXES if getattr(args, a)}
    fitted = dict(zip(ours.coordinates, ours.axis_names, strict=True))
    axes = list(fitted)
    if len(axes) > 1 and ours.assumed_crs is not None:  # then the file may be in another CRS
        if args.crs is not None:
            axes[:2] = _PLANAR if is_geographic(as_crs(args.crs)) else _PLANAR.values()
        for kind in (list(_PLANAR), list(_PLANAR.values())):
            axes[:2] = kind if set(kind) <= set(given) else axes[:2]
    for axis in given.keys() - set(axes):
        raise InputError(f"The fit has no axis {axis}: give --{' and --'.join(axes)}.")
    plain = {axis: axis for axis in axes}
    choices = [{axis: fitted.get(axis, axis) for axis in axes} | given, plain | given]
    if args.crs is not None and axes[0] == "lon":
        choices.append({_PLANAR.get(axis, axis): _PLANAR.get(axis, axis) for axis in axes} | given)
    refusals = []
    for names in choices:
        try:
            return _read(args, data, names, covariates)
        except InputError as refusal:
            refusals.append(refusal)
    # A refusal of a row says more than that of a name which was only tried.
    raise next((each for each in refusals if "There is no column" not in str(each)), refusals[0])


def _read(
    args: argparse.Namespace, data: Data, axes: dict[str, Any], covariates: dict[str, Any]
) -> Sites:
    classes = [name for name in data.sites.levels if name in covariates]
    columns = {"covariates": covariates, "categorical": classes, "exposure": args.exposure}
    form, labels = options.format_keywords(args), as_list(args.replicate)
    frame = read_columns(args.at, axes | columns, labels=labels, **form)
    if has_geometry(frame) and not (args.x or args.lon):
        axes = {axis: name for axis, name in axes.items() if axis in ("z", "time")}
    is_as_fitted = not has_geometry(frame) and set(axes) == set(data.sites.coordinates)
    crs = args.crs or (data.sites.crs_text if is_as_fitted else None)
    columns |= axes | {"crs": crs, "na_values": args.na_values}
    if labels:
        rows = Data.from_frame(frame.assign(_row=1), value="_row", replicate=labels[0], **columns)
        return _by_replicate(rows, data)
    sites, varies = Sites.from_frame(frame, **columns), data.sites.covariates.ndim == 3
    if covariates and varies and first_equal(sites.points) is not None:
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
