"""Describe a CSV file: whether its values look Gaussian, and which cutoff suits its sites."""

import argparse
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

import jaxsk
from jaxsk._core.arguments import counted
from jaxsk._core.tables import Report, Table
from jaxsk.cli import options
from jaxsk.data import Data
from jaxsk.data.kinds import Kind, kind_of
from jaxsk.diagnostics import outliers, variogram
from jaxsk.diagnostics.description import detrended, moments, neighbor_distances, per_exposure
from jaxsk.diagnostics.empirical import MAX_PAIRS
from jaxsk.diagnostics.residuals import variable_names

_ALPHA, _SHOWN = 0.001, 5
_ON_MOMENTS = (
    "A Gaussian has skewness 0 and excess kurtosis 0, though one correlated field can stray far."
)
_ON_FAMILIES = (
    "Clear skewness suggests skew-gaussian or skew-t, and high kurtosis student-t or tukey-h."
)
_MARGINS = {
    Kind.PRESENCE: "binomial",
    Kind.COUNTS: "negative-binomial, or binomial for successes among --exposure trials",
    Kind.SHARES: "beta, or log-normal for small amounts",
    Kind.POSITIVE: "log-normal, gamma or box-cox",
    Kind.ZEROS: "zero-inflated-gamma or box-cox",
}
_ON_CUTOFF = (
    "A cutoff at a median gives about that many pairs; that of neighbour 10 is a good start.",
    "Where 90% is many times 10%, the sites are clustered, and --nearest 10 serves better.",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data_options(parser)
    group = parser.add_argument_group("variogram")
    group.add_argument("--bins", type=int, default=15, metavar="N", help="how many (default 15)")
    group.add_argument("--max-distance", type=float, metavar="D", help="where the bins end")
    group.add_argument("--estimator", default="classical", help="classical (default) or robust")
    group.add_argument("--max-pairs", type=int, default=MAX_PAIRS, metavar="N", help="then sample")
    parser.add_argument("--plot", metavar="PICTURE", help="draw a page, such as page.png")


def run(args: argparse.Namespace) -> int:
    given = options.read_data(args)
    data = detrended(per_exposure(given))
    bins = {key: getattr(args, key) for key in ("bins", "max_distance", "estimator", "max_pairs")}
    reports = list(_reports(data, bins, _on_margins(given)))
    if args.plot is not None:
        with jaxsk.plots.figure_file(args.plot, (13.0, 8.5 * data.n_variables)) as figure:
            rows = figure.add_gridspec(data.n_variables)
            for k in range(data.n_variables):
                jaxsk.plots.overview(data, figure.add_subfigure(rows[k]), variable=k, **bins)
    print(*reports, sep="\n\n")
    return 0


def _on_margins(data: Data) -> list[str]:
    """Which families and margins suit the values, and how many of them are limits."""
    notes = [] if data.n_censored else [_ON_FAMILIES]
    for k, name in enumerate(variable_names(data)):
        kind = kind_of(data, k)
        if kind in _MARGINS:
            notes.append(f"The values of {name} are {kind.value}: try --margin {_MARGINS[kind]}.")
    if data.n_censored:
        notes.append(
            f"The figures here take {counted(data.n_censored, 'limit')} for values, which a fit "
            "does not."
        )
    return notes


def _reports(data: Data, bins: dict[str, Any], on_margins: list[str]) -> Iterator[str]:
    unit = data.sites.unit
    figures, heading = moments(data), counted(len(data.sites), "site")
    if data.n_replicates > 1:
        heading += f", {data.n_replicates:,} replicates"
    yield _report(heading, figures, [_ON_MOMENTS, *on_margins])
    yield _report(f"Distance to neighbours, in {unit}", neighbor_distances(data), _ON_CUTOFF)
    for name, count in figures[["variable", "count"]].itertuples(index=False):
        found = outliers(data, alpha=_ALPHA, variable=name)
        heading = (
            f"{counted(len(found), 'spatial outlier')} of {name}, where a Gaussian field at evenly "
            f"spread sites has about {_ALPHA * count:,.1f}"
        )
        note = "The worst are shown. Many more than that suggest a t or a two-piece model."
        yield _report(heading, found.head(_SHOWN), [note]) if len(found) else heading
        frame = variogram(data, components=name, **bins)
        frame["semivariance"] = frame["semivariance"].astype(object).mask(frame["empty"], "empty")
        table = frame.drop(columns="empty").rename(columns={"count": "pairs"})
        yield _report(f"Variogram of {name}, {bins['estimator']}, by distance in {unit}", table)


def _report(heading: str, frame: pd.DataFrame, notes: Sequence[str] = ()) -> Report:
    rows = list(frame.itertuples(index=False))
    return Report([heading], Table(list(frame.columns), rows), notes)
