"""Options that several commands share, and the objects that they describe."""

import argparse
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxsk import margins, models
from jaxsk._core.arguments import as_names
from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.files import existing_file
from jaxsk._core.modules import values_of
from jaxsk._core.parameters import as_parameter
from jaxsk.cli import correlation, surfaces
from jaxsk.data import Data, Sites
from jaxsk.data.coordinates import EARTH_RADIUS
from jaxsk.data.maxima import block_maxima
from jaxsk.fitting import FitResult, fit
from jaxsk.io import load, read_csv
from jaxsk.likelihoods.loglik import LIKELIHOODS
from jaxsk.likelihoods.vecchia.likelihood import NEIGHBORS
from jaxsk.models.max_stable.model import MaxStable
from jaxsk.pairs import Cutoff, Mixed, Nearest, PairRule
from jaxsk.pairs.rules import MAX_PAIRS
from jaxsk.selection import AutoResult

Parser = argparse.ArgumentParser
Args = argparse.Namespace
AXES = ("lon", "lat", "x", "y", "z", "time")


FAMILIES = correlation.catalogue(models, models.Field) | correlation.catalogue(models, MaxStable)
MARGINS = correlation.catalogue(margins, margins.Margin)
_INFLATED = "zero-inflated"
del MARGINS[_INFLATED]
MARGIN_HELP = f"{', '.join(MARGINS)}, or {_INFLATED}-MARGIN"


def add_site_options(parser: Parser) -> None:
    """The columns of a file of sites, and how to read it."""
    group = parser.add_argument_group("sites")
    for axis, meaning in (("lon", "longitude, in degrees"), ("lat", "latitude, in degrees")):
        group.add_argument(f"--{axis}", metavar="COLUMN", help=meaning)
    for axis in "xyz":
        group.add_argument(f"--{axis}", metavar="COLUMN", help=f"the planar coordinate {axis}")
    group.add_argument("--time", metavar="COLUMN", help="numbers or dates, which are correlated")
    _add_list(group, "--covariates", "columns that the location depends on")
    _add_list(group, "--categorical", "covariates whose numbers are the codes of classes", "NAME")
    add_gis_options(group, "the coordinate system of the coordinates")
    group.add_argument("--exposure", metavar="COLUMN", help="the area, time or trials of a count")
    group.add_argument("--radius", type=float, default=EARTH_RADIUS, help="of the sphere, in km")
    group.add_argument("--metric", default="great-circle", help="great-circle (default) or chordal")
    add_format_options(parser)


def add_gis_options(group: Any, crs: str) -> None:
    group.add_argument("--crs", help=f"{crs}, such as EPSG:32633")
    group.add_argument(
        "--raster",
        action="append",
        default=[],
        metavar="NAME=FILE",
        help="a covariate that is read from a raster, by its coordinates",
    )


def rasters(args: Args) -> dict[str, Path]:
    """The file of each covariate that `--raster` gives."""
    found = {}
    for text in args.raster:
        name, _, file = (part.strip() for part in text.partition("="))
        if not name or not file or name in found:
            raise InputError(
                f"Cannot read --raster {text!r}: give each name once, as in elevation=dem.tif."
            )
        found[name] = existing_file(file)
    return found


def add_format_options(parser: Parser) -> None:
    group = parser.add_argument_group("file format, where it cannot be detected")
    _add_list(group, "--na-values", "numbers or text that stand for a missing value", "TEXT")
    for name in ("encoding", "delimiter", "decimal"):
        group.add_argument(f"--{name}")
    group.add_argument("--layer", help="the sheet of a workbook, or the layer of a GeoPackage")


def format_keywords(args: Args) -> dict[str, Any]:
    """What the readers take from `add_format_options`."""
    names = "encoding", "delimiter", "decimal", "layer"
    return {name: getattr(args, name) for name in names} | {"na_values": args.na_values or None}


def site_keywords(args: Args) -> dict[str, Any]:
    """What `read_csv` and `read_sites` take from `add_site_options`."""
    keywords = {
        name: getattr(args, name) for name in (*AXES, "exposure", "radius", "metric", "crs")
    }
    columns, classes, files = split(args.covariates), split(args.categorical), rasters(args)
    inputs = surfaces.covariates(args, [keywords[axis] for axis in AXES])
    covariates = dict.fromkeys([*as_names(columns, "covariate"), *classes, *inputs]) | files
    return keywords | format_keywords(args) | {"covariates": covariates, "categorical": classes}


def add_data_options(parser: Parser, required: bool = True) -> None:
    """A table and its columns."""
    parser.add_argument(
        "file", metavar="FILE", help="a CSV file, a workbook, or a GIS's file of points"
    )
    _add_list(
        parser, "--value", "the column of values, or one for each variable", required=required
    )
    parser.add_argument("--replicate", metavar="COLUMN", help="tells independent replicates apart")
    parser.add_argument(
        "--censored",
        nargs="?",
        const=True,
        metavar="COLUMN",
        help="reads values such as <0.5, or a column in which 1 marks a value below its limit",
    )
    parser.add_argument(
        "--maxima", choices=("year", "month"), help="takes the largest of the dated values in each"
    )
    parser.add_argument("--error", metavar="COLUMN", help="the known sd of each measurement")
    add_site_options(parser)


def read_data(args: Args) -> Data:
    value = split(args.value)
    censored = split([args.censored]) if isinstance(args.censored, str) else args.censored
    columns = {"value": value, "replicate": args.replicate, "censored": censored}
    data = read_csv(args.file, **columns, error=args.error, **site_keywords(args))
    return data if args.maxima is None else block_maxima(data, args.maxima)


def add_model_options(parser: Parser, family: bool = True) -> None:
    """The family (unless the command has its own way to name it), correlation and parameters."""
    group = parser.add_argument_group("model")
    if family:
        group.add_argument("--model", help=f"{', '.join(FAMILIES)} (default: Gaussian)")
    group.add_argument("--margin", help=f"{MARGIN_HELP}; the model then gives the dependence")
    correlation.add_options(group)
    group.add_argument("--nugget-on", default="all", help="all (default) or base")
    group.add_argument(
        "--knots",
        dest="set",
        action="append",
        default=[],
        type="knots={}".format,
        metavar="K",
        help="the number of cells of a partitioned model",
    )
    group.add_argument("--moment-matched", action="store_true", help="its Gaussian approximation")
    add_assignments(group, "--set", "a parameter's value or start, or a setting such as power")


def assignments(texts: list[str]) -> dict[str, Any]:
    """From `name=1.5`, `name=1,2` or `name=[[1,0.5],[0.5,1]]`."""
    values = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        try:
            numbers = json.loads(value) if "[" in value else list(map(float, value.split(",")))
            values[name] = as_parameter(numbers if "[" in value or "," in value else numbers[0])
        except ValueError:
            raise InputError(f"Cannot read {text!r}: write NAME=NUMBER, such as df=4.") from None
    return values


def build_model(
    args: Args,
    values: dict[str, Any] | None = None,
    family: str | None = None,
    several: bool = False,
    sites: Sites | None = None,
) -> models.Model:
    """The model that the options describe for these `sites`, with `values` on top of `--set`."""
    values = assignments(args.set) | (values or {})
    axes = ["x", "y"] if sites is None else list(sites.without_time.coordinates)
    varying = surfaces.build(args, values, axes)
    builder = correlation.Builder(values)
    model = _build_field(args, builder, family, several)
    for name in values.keys() - builder.known:
        raise unknown_name("parameter", name, sorted(builder.known))
    model = model.replace(**varying) if varying else model
    return models.MomentMatched(model) if args.moment_matched else model


def names_taken(args: Args) -> set[str]:
    """The parameters and settings of the model that the options describe."""
    builder = correlation.Builder({})
    _build_field(args, builder, None, False)
    return builder.known


def _build_field(
    args: Args, builder: correlation.Builder, family: str | None, several: bool
) -> models.Model:
    family = family or args.model or ("multivariate-gaussian" if several else "gaussian")
    kind = correlation.find("model", family, FAMILIES)
    if issubclass(kind, MaxStable):
        return _build_max_stable(args, builder, kind)
    if args.margin is None:
        return builder.build(kind, builder.correlation(args), nugget_on=args.nugget_on)
    latent, unused = builder.correlation(args), ["loc", "scale", "beta"]
    field = builder.build(kind, latent, nugget_on=args.nugget_on, without=unused)
    return builder.build(models.Copula, field, _build_margin(args.margin, builder))


def _build_max_stable(args: Args, builder: correlation.Builder, kind: Any) -> models.Model:
    if args.margin is not None and args.margin.lower() != "gev":
        raise InputError("A max-stable field has GEV margins: leave --margin out.")
    latent, unused = builder.correlation(args), ["loc", "scale"]
    field = builder.build(kind.standard, latent, nugget_on="all", without=unused)
    own = {name: x for name, x in field.params.items() if name not in values_of(latent)}
    return kind(latent, **own | builder.build(margins.GEV).params)


def _build_margin(name: str, builder: correlation.Builder) -> margins.Margin:
    inner, is_inflated = re.subn(r"(?i)^\s*zero[-_ ]?inflated[-_ ]*", "", name)
    margin = builder.build(correlation.find("margin", inner, MARGINS))
    if not is_inflated:
        return margin
    return builder.build(margins.ZeroInflated, margin, without=["loc"])


def add_fit_options(parser: Parser) -> None:
    """Which pairs, which likelihood, and what stays fixed."""
    group = parser.add_argument_group("fit")
    add_assignments(group, "--fix", "keeps a parameter at this value")
    surfaces.add_options(group)
    rule = group.add_mutually_exclusive_group()
    rule.add_argument("--cutoff", type=float, metavar="D", help="all pairs within this distance")
    rule.add_argument(
        "--nearest", type=int, metavar="K", help="neighbours (default 10; for vecchia, 30)"
    )
    group.add_argument("--time-cutoff", type=float, metavar="U", help="and this time lag")
    group.add_argument("--far", type=int, metavar="K", help="adds K longer lags for each site")
    group.add_argument("--max-pairs", type=int, default=MAX_PAIRS, metavar="N", help="refuse more")
    group.add_argument("--likelihood", default="pairwise", help=", ".join(LIKELIHOODS))
    group.add_argument("--integer-df", action="store_true", help="round df, and fit the rest again")
    group.add_argument("--ranks", action="store_true", help="margins by ranks, for maxima")
    group.add_argument("--dtype", default="float64", help="float64 (default) or float32")


def pair_rule(args: Args) -> PairRule:
    if args.time_cutoff is not None and args.cutoff is None:
        raise InputError("--time-cutoff goes with --cutoff: for every distance, give --cutoff inf.")
    near = _near_rule(args)
    return near if args.far is None else Mixed(near, args.far, args.max_pairs)


def _near_rule(args: Args) -> PairRule:
    if args.cutoff is None:
        usual = NEIGHBORS if args.likelihood == "vecchia" else 10
        return Nearest(usual if args.nearest is None else args.nearest, args.max_pairs)
    return Cutoff(args.cutoff, args.max_pairs, time=args.time_cutoff)


def run_fit(args: Args, data: Data) -> FitResult:
    """The fit that the model and fit options describe."""
    fixed = assignments(args.fix)
    model = build_model(args, fixed, several=data.n_variables > 1, sites=data.sites)
    names = [name for name in fixed if name in model.params]  # a setting is always fixed
    rule = pair_rule(args)
    is_named = any(each is not None for each in (args.cutoff, args.nearest, args.far))
    pairs = rule if is_named or args.max_pairs != MAX_PAIRS else None
    options = {"dtype": args.dtype, "margins": "ranks" if args.ranks else "fitted"}
    return fit(model, data, pairs, names, args.likelihood, args.integer_df, **options)


def load_fit(path: str) -> FitResult:
    """A saved fit, or the best of those that `jaxsk map` saved."""
    result = load(path)
    result = result.result if isinstance(result, AutoResult) else result
    if not isinstance(result, FitResult):
        raise InputError(
            f"{path!r} holds a posterior of extremes, which only `jaxsk predict` takes: give a "
            "file from `jaxsk fit --save`."
        )
    return result


def seed_key(args: Args) -> np.ndarray:
    """The random key of `--seed` in its raw form, which takes no compiled code to make."""
    if not 0 <= args.seed < 2**32:
        raise InputError(f"--seed must lie in 0 to {2**32 - 1}, not {args.seed}.")
    return np.array([0, args.seed], np.uint32)


def split(words: list[str]) -> list[str]:
    """Names that were given apart, or joined by commas."""
    return [name for word in words for name in word.split(",") if name]


def _add_list(
    group: Any, flag: str, about: str, word: str = "COLUMN", required: bool = False
) -> None:
    group.add_argument(
        flag, nargs="+", action="extend", default=[], metavar=word, help=about, required=required
    )


def add_assignments(group: Any, flag: str, about: str) -> None:
    group.add_argument(flag, action="append", default=[], metavar="NAME=VALUE", help=about)
