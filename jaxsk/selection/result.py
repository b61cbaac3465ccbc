"""What `auto` gives back."""

import dataclasses
import functools
import math
import textwrap
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsk._core.arguments import counted, expect
from jaxsk._core.errors import InputWarning, warn
from jaxsk._core.modules import surfaces_of
from jaxsk._core.tables import Report, Table
from jaxsk.data import Data, Sites
from jaxsk.fitting import FitResult
from jaxsk.prediction import Prediction
from jaxsk.prediction.methods import Options
from jaxsk.prediction.mixture import mixed
from jaxsk.prediction.predict import has_counts, predict_in_parts, prepare
from jaxsk.selection.calibration import Calibration, LatentInnovations
from jaxsk.selection.gaps import SPREAD, is_large

_KINDS = {
    "real": "can be of either sign",
    "positive": "are positive",
    "shares": "lie between 0 and 1",
    "zeros": "are amounts, of which some are 0",
    "counts": "are counts",
    "presence": "are 0 or 1",
}
_LEAST_SKILL = 0.02
_WILD = 10  # times the range of nearly all the values
_WIDTH = 100


class Row(NamedTuple):
    """One candidate, as `AutoResult.table` shows it."""

    margin: str
    trend: str
    correlation: str
    n_parameters: int
    loglik: float
    crps: float
    error: float
    weight: float
    remark: str


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class AutoResult:
    """The models that `auto` chose for a map, and how well they predict.

    `predict` gives the map, `summary` explains the choice, and `table` lists the candidates.

    Attributes:
        data: The observations, as they were given.
        kind: What the values were taken for, such as `"positive"`.
        results: The fits that predictions average over, with equal weights. The best is first.
        calibrations: For each, the numbers that set the width of its distributions.
        rows: Those of `table`.
        scores: Those of `sk.scores`, for each site predicted from the others. `skill` is the share
            by which the CRPS is below that of the values' own histogram.

    Example:
        >>> chosen = sk.auto(sk.Data(np.sin(np.arange(15.0)), sk.Sites(x=np.arange(15.0))))
        >>> chosen.predict(sk.Sites(x=[2.5, 7.5])).mean.shape
        (2,)
    """

    data: Data
    kind: str
    results: tuple[FitResult, ...]
    calibrations: tuple[tuple[Any, ...], ...]
    rows: tuple[tuple[Any, ...], ...]
    scores: dict[str, Any]

    @property
    def result(self) -> FitResult:
        """The best fit. Its own `predict` takes its parameters as known."""
        return self.results[0]

    @property
    def table(self) -> pd.DataFrame:
        """The candidates, the chosen ones first, with their `weight` in the predictions.

        `crps` is that of each site predicted from the others, before any local calibration, and
        `error` the standard error of its difference from the first row's.
        """
        return pd.DataFrame(list(self.rows), columns=list(Row._fields))

    @property
    def uses_covariates(self) -> bool:
        """Whether targets need the data's covariates."""
        return any("covariates" in Row(*row).trend for row in self.rows[: len(self.results)])

    @functools.cached_property
    def doubts(self) -> tuple[str, ...]:
        """Why a map may be of little use."""
        coverage, count = self.scores["coverage90"], self.scores["n"]
        doubts = []
        if self.scores["skill"] < _LEAST_SKILL:
            doubts.append(
                f"Near sites say next to nothing of {self.data.name!r}, so that a map is nearly "
                "flat: it would take closer sites, or covariates."
            )
        if coverage < 0.85 - 3 * math.sqrt(0.09 / count):
            doubts.append(
                f"The 90% intervals hold only {coverage:.0%} of the held-out values, so that no "
                "candidate suits these data: look for wrong values, or fit a model of your own."
            )
        return (*doubts, *self._on_wild_values())

    def _on_wild_values(self) -> list[str]:
        """A tail that is stretched to hold such a value moves the mean of every prediction."""
        values = self.data.values[~np.isnan(self.data.values)]
        low, high = np.quantile(values, [0.03, 0.97], method="nearest")
        wildest = values[np.abs(values - (low + high) / 2).argmax()]
        reach = (_WILD if self.kind == "real" else 10 * _WILD) * (high - low)
        if not reach or low - reach < wildest < high + reach:
            return []
        return [
            f"The value {wildest:g} lies far beyond the others, nearly all of which are from "
            f"{low:.3g} to {high:.3g}. It moves the mean and widens the error everywhere: check "
            "it, and map the median, with quantile 0.5, if it is true."
        ]

    def predict(
        self, sites: Sites, *, noise: bool = True, progress: bool | None = None
    ) -> Prediction:
        """The distribution of a new observation at each site, with the parameters' uncertainty.

        Args:
            sites: The targets, such as `sk.grid(data)`, with any covariates that were chosen.
            noise: `False` leaves the nugget out, and so predicts the smooth signal.
            progress: Whether to show a progress bar. By default a long job does, in a terminal.
        """
        sites = sites.sites if isinstance(sites, Data) else sites
        expect(sites, Sites, "Sites(x=…, y=…) or grid(data)")
        parts = []
        members = zip(self.results, self.calibrations, self._innovations, strict=True)
        with warnings.catch_warnings():
            for result, calibration, innovations in members:
                data = result.data
                model = prepare(result.model, data, sites)
                chosen = Calibration(*calibration)
                neighbors = "all" if chosen.uses_all_data else SPREAD if is_large(result) else None
                request = chosen.request(innovations, bool(noise))
                options = Options("optimal", neighbors, request=request)
                parts.append(predict_in_parts(model, data, sites, options, progress))
                warnings.simplefilter("ignore", InputWarning)  # the first has given them
        for doubt in self.doubts:
            warn(doubt)
        found = mixed(parts, [1.0] * len(parts), has_counts(self.result.model))
        return dataclasses.replace(found, notes=(*found.notes, *self.doubts), mc_error=None)

    def explanation(self) -> list[str]:
        """In plain words: the values, the choice, and how well it predicts."""
        return [self._on_values(), self._on_choice(), self._on_scores(), *self.doubts]

    def summary(self) -> Report:
        """The explanation and the candidates as text, which shows as a table in a notebook."""
        words = [textwrap.fill(each, _WIDTH) for each in self.explanation()]
        refused = [Row(*row) for row in self.rows if Row(*row).remark]
        notes = [f"{row.margin}, {row.trend}, {row.correlation}: {row.remark}" for row in refused]
        return Report(words, self.shown_table(), [*notes, *self.result.notes])

    def shown_table(self) -> Table:
        """The candidates that were fitted, rounded for a reader."""
        header = "margin", "trend", "correlation", "parameters", "CRPS", "error", "weight"
        rows = [
            (*row[:4], row.crps, float(f"{row.error:.2g}") or "", round(row.weight, 2) or "")
            for row in map(Row._make, self.rows)
            if row.n_parameters
        ]
        return Table(header, rows, digits=4)

    def _on_values(self) -> str:
        data = self.data
        limits = (
            f" Of them, {data.n_censored:,} are known only as limits." if data.n_censored else ""
        )
        return (
            f"The {data.n_observed:,} values of {data.name!r}, at "
            f"{counted(len(data.sites), 'site')}, {_KINDS[self.kind]}.{limits}"
        )

    def _on_choice(self) -> str:
        best, calibration = Row(*self.rows[0]), Calibration(*self.calibrations[0])
        trend = "a constant mean" if best.trend == "constant" else f"a trend in the {best.trend}"
        words = (
            f"The best of {counted(len(self.shown_table().rows), 'model')} has the {best.margin} "
            f"distribution, {trend}, and the {best.correlation} correlation."
        )
        if surfaces_of(self.result.model):
            words += " Its spread and its range differ from place to place."
        if len(self.results) > 1:
            others = counted(len(self.results) - 1, "other")
            words += f" Predictions average it with {others}, which does better than it alone."
        if calibration.neighbors:
            words += " Intervals are wider where the data nearby are rougher."
        if calibration.uses_all_data:
            words += " Gaps are filled from all the data, which did better than the nearest."
        return words

    def _on_scores(self) -> str:
        found = self.scores
        part = (
            f" In a sample of {found['n']:,} values, each"
            if found["n"] < self.data.n_observed
            else " Each"
        )
        skill = f"{abs(found['skill']):.0%} {'better' if found['skill'] >= 0 else 'worse'}"
        return (
            f"{part.strip()} site was predicted from the others. The mean absolute error is "
            f"{found['mae']:.3g}, and the 90% intervals hold {found['coverage90']:.0%} of the "
            f"values. The CRPS, which scores both, is {found['crps']:.3g}: "
            f"{skill} than with no map."
        )

    @functools.cached_property
    def _innovations(self) -> list[LatentInnovations]:
        return [LatentInnovations(result) for result in self.results]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
