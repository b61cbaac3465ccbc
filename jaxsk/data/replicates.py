"""Long tables, with one row for each replicate and site, arranged as arrays."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsk._core.errors import InputError
from jaxsk._core.modules import evolve
from jaxsk.data.incomplete import report_left_out
from jaxsk.data.sites import Sites


class LongTable:
    """Finds the replicate and the site of each row.

    Attributes:
        sites: The distinct sites. Their covariates and exposure get an axis of replicates only
            if they vary.
    """

    def __init__(self, rows: Sites, replicate: Int[np.ndarray, " rows"], n_replicates: int) -> None:
        self._usable = (replicate >= 0) & ~np.isnan(rows.points).any(axis=-1)
        report_left_out(self._usable, "a coordinate or the replicate")
        self._replicate = replicate[self._usable]
        keys = rows.points
        if rows.error is not None:  # a place that is measured with several errors is several sites
            keys = np.column_stack([keys, np.nan_to_num(rows.error, nan=-1.0)])
        self._site = _site_numbers(keys[self._usable], self._replicate)
        first = np.flatnonzero(self._usable)[np.unique(self._site, return_index=True)[1]]
        self._shape = n_replicates, len(first)
        if n_replicates * len(first) > max(50_000_000, 20 * len(self._site)):
            raise InputError(
                f"The {len(self._site):,} rows spread over {n_replicates:,} replicates and "
                f"{len(first):,} sites, so that nearly every value would be missing: check the "
                "replicate column."
            )
        self.sites = evolve(
            rows[first],
            covariates=self._by_site(rows.covariates, first),
            exposure=None if rows.exposure is None else self._by_site(rows.exposure, first),
        )

    def arrange(self, columns: np.ndarray, absent: Any = np.nan) -> np.ndarray:
        """The rows on two axes, of replicates and of sites, with `absent` where there is none."""
        cube = np.full((*self._shape, *columns.shape[1:]), absent, columns.dtype)
        cube[self._replicate, self._site] = columns[self._usable]
        return cube

    def _by_site(self, columns: np.ndarray, first: Int[np.ndarray, " sites"]) -> np.ndarray:
        if np.array_equal(columns[first][self._site], columns[self._usable], equal_nan=True):
            return columns[first]
        return self.arrange(columns)


def _site_numbers(
    points: Float[np.ndarray, "rows dim"], replicate: Int[np.ndarray, " rows"]
) -> Int[np.ndarray, " rows"]:
    """Each row's site, in order of appearance. A replicate's second row at a place is a new one."""
    table = pd.DataFrame(points + 0.0)
    place = table.groupby(list(table.columns), sort=False).ngroup()
    visit = place.groupby([place, replicate], sort=False).cumcount()
    return pd.factorize(place * len(table) + visit)[0]
