"""Block maxima from dated values, and their ranks."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsk._core.arguments import as_list, counted, expect
from jaxsk._core.errors import InputError, unknown_name, warn
from jaxsk._core.modules import evolve
from jaxsk.data.covariates import CovariateTable
from jaxsk.data.data import Data
from jaxsk.data.sites import Sites
from jaxsk.data.times import as_times
from jaxsk.geometry.neighbors import first_equal

_BLOCKS = ("year", "month")


def block_maxima(
    data: Data, block: str = "year", *, months: Any = None, complete: float = 0.8
) -> Data:
    """The largest value at each place in each year or month.

    Args:
        data: Values of one variable, whose replicates are labelled by dates, or whose sites have
            dates as their times.
        block: `"year"` or `"month"`.
        months: The months that count, in their order, such as `[6, 7, 8]`. A year begins with the
            first, so that `[12, 1, 2]` gives winters, each labelled by the year of its end.
        complete: A block with less than this share of its values gets no maximum, which would be
            too low. That is told by a warning.

    Returns:
        Data with one replicate a block, labelled by the year or the month. They keep the covariates
        that do not change with time.

    Example:
        >>> days = np.arange("2001-01-01", "2003-01-01", dtype="datetime64[D]")
        >>> daily = sk.Data(np.arange(730.0)[:, None], sk.Sites(x=[0.0]), replicate_labels=days)
        >>> maxima = sk.block_maxima(daily)
        >>> maxima.replicate_labels, maxima.values.tolist()
        ((2001, 2002), [[364.0], [729.0]])
    """
    expect(data, Data, "read_csv(…, replicate='date')")
    if block not in _BLOCKS:
        raise unknown_name("block", block, _BLOCKS)
    counted_months = list(range(1, 13)) if months is None else as_list(months)
    if not counted_months or not set(counted_months) <= set(range(1, 13)):
        raise InputError(f"months takes numbers from 1 to 12, as in [6, 7, 8], not {months!r:.60}.")
    if not (np.isscalar(complete) and not isinstance(complete, str) and 0 <= complete <= 1):
        raise InputError(f"complete is a share from 0 to 1, not {complete!r}.")
    if data.n_variables > 1 or data.censored is not None:
        raise InputError("block_maxima takes exact values of one variable: give one at a time.")
    table, sites = _by_date(data)
    dates = table.index
    step = dates.to_series().diff().median() if len(dates) > 1 else pd.Timedelta(days=1)
    table = table[dates.month.isin(counted_months)]
    if table.empty:
        raise InputError(f"No value lies in the months {counted_months}: check months.")
    groups = table.groupby(_labels(table.index, block, counted_months))
    days = pd.date_range(f"{dates[0].year - 1}-01-01", f"{dates[-1].year + 1}-12-31")
    days = days[days.month.isin(counted_months)]
    lengths = (
        pd.Series(pd.Timedelta(days=1) / step, days)
        .groupby(_labels(days, block, counted_months))
        .sum()
    )
    counts = groups.count()
    is_short = counts.div(np.floor(lengths[counts.index]).clip(1), axis=0) < complete
    short = int((is_short & (counts > 0)).to_numpy().sum())
    if short:
        warn(
            f"Left out {counted(short, 'maximum value')} of blocks that have under {complete:.0%} "
            "of their values: lower complete= to keep them, or name a season in months=."
        )
    maxima = groups.max().mask(is_short).dropna(how="all")
    if maxima.empty:
        raise InputError(
            "No block has enough values: lower complete=, or name a season in months=."
        )
    return Data(maxima.to_numpy(), sites, name=data.name, replicate_labels=maxima.index.tolist())


def _labels(dates: pd.DatetimeIndex, block: str, months: list[int]) -> Any:
    if block == "month":
        return dates.to_period("M")
    wraps = min(months) < months[0]
    return dates.year + wraps * (dates.month >= months[0])


def _by_date(data: Data) -> tuple[pd.DataFrame, Sites]:
    """A row for each date and a column for each place, and those places."""
    sites, values = evolve(data.sites, exposure=None), data.cube[..., 0]
    if sites.has_dates and data.n_replicates == 1:
        first = first_equal(sites.positions)
        first = np.arange(len(sites)) if first is None else first
        long = pd.DataFrame({"date": sites.time, "place": first, "value": values[0]})
        table = long.groupby(["date", "place"])["value"].max().unstack()
        is_constant = np.all(sites.covariates == sites.covariates[first], axis=0)
        return table, _keeping(sites.without_time, is_constant)[table.columns.to_numpy()]
    dates = as_times(list(data.replicate_labels or [0]), "The label of a replicate")
    if sites.space.timed or dates.dtype.kind != "M":
        raise InputError(
            "block_maxima needs dates: give their column as replicate= or as time=, written as "
            "year-month-day."
        )
    table = sites.covariates if sites.covariates.ndim == 3 else sites.covariates[None]
    low, high = np.fmin.reduce(table, axis=0), np.fmax.reduce(table, axis=0)
    places = _keeping(evolve(sites, covariates=low), np.all(low == high, axis=0))
    return pd.DataFrame(values, pd.DatetimeIndex(dates)).sort_index(), places


def _keeping(sites: Sites, is_kept: np.ndarray) -> Sites:
    """The sites with these covariates alone."""
    names = tuple(np.compress(is_kept, sites.covariate_names).tolist())
    levels = sites.table.levels if is_kept.all() else ()
    return sites.with_table(CovariateTable(names, sites.covariates[:, is_kept], levels))


def mean_ranks(values: Float[np.ndarray, "replicates sites"]) -> np.ndarray:
    """Each value's rank at its site, over one more than their number. Ties share their mean."""
    frame = pd.DataFrame(values)
    return (frame.rank() / (frame.count() + 1)).to_numpy()


def by_ranks(data: Data) -> Data:
    """The data on the unit Fréchet scale, −1/log of their `mean_ranks`."""
    if data.n_replicates < 5 or data.n_variables > 1 or data.censored is not None:
        raise InputError(
            "Margins by ranks need exact values of one variable, in five or more replicates: give "
            "the years as replicate=."
        )
    return evolve(
        data, values=(-1 / np.log(mean_ranks(data.cube[..., 0]))).reshape(data.values.shape)
    )
