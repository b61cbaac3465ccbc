"""What `fit_extremes` gives back."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsk._core.arguments import counted, expect
from jaxsk._core.layout import Layout
from jaxsk._core.tables import Report
from jaxsk.bayes.draws import Draws
from jaxsk.bayes.partitioned.predictive import Predictive, StateKriging
from jaxsk.bayes.partitioned.run import States
from jaxsk.bayes.partitioned.unknowns import Persistence, Unknowns
from jaxsk.data import Data, Sites
from jaxsk.fitting.result import parameter_rows
from jaxsk.models import Model
from jaxsk.prediction import Prediction
from jaxsk.prediction.assembly import assemble
from jaxsk.prediction.targets import Targets
from jaxsk.simulation.keys import as_key


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ExtremesPosterior(Draws):
    """Draws of the threshold model's parameters, and of its whole state at some of them.

    Attributes:
        model: The model at the posterior means.
        persistence: The posterior means of the AR(1) by name; `None` for independent days.
        data: The observations, as they were given.
        threshold: The value at or below which they were censored, or `None`.
        fixed: The names of the parameters that were not drawn.
        priors: In words, the prior of each of the others.
        warmup: How many sweeps of each chain came before the draws.
        entries: The draws, in the order of `names`.
        stats: For each kind of step, the share that each sweep accepted.
        states: The cells and the imputed values at some of the draws.
        notes: Anything unusual about the run.
    """

    model: Model
    persistence: dict[str, Any] | None
    data: Data
    threshold: float | None
    fixed: tuple[str, ...]
    priors: dict[str, str]
    warmup: int
    entries: Float[np.ndarray, "chains draws p"]
    stats: dict[str, np.ndarray]
    states: States
    notes: tuple[str, ...]

    @property
    def params(self) -> dict[str, Any]:
        """The posterior mean of every parameter by name, and the values of the fixed ones."""
        params = self._unknowns.params.items()
        return {name: np.array(value) if np.ndim(value) else float(value) for name, value in params}

    @property
    def acceptance(self) -> dict[str, float]:
        """The share of each kind of step that was accepted after the warm-up."""
        return {name: float(np.nanmean(shares)) for name, shares in self.stats.items()}

    @property
    def n_censored(self) -> int:
        return int(np.count_nonzero(self.data.values <= self._level))

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.05."""
        return not self._apart

    def faults(self) -> list[str]:
        """The signs, if any, that the draws do not represent the posterior."""
        return self._mixing_faults()

    def predict(self, sites: Sites, key: Any = None, *, progress: bool | None = None) -> Prediction:
        """The posterior law of a new value at each of these sites, on each of the data's days.

        Given a state that law is Gaussian, so the prediction is a mixture with one part for each
        of `states`. It is worked out for a batch of sites at a time, whenever it is asked for.

        Args:
            sites: The targets, with the data's covariates, which may vary by day.
            key: Has no effect, as the mixture needs no further draws. `sample` takes its own.
            progress: Whether to show a progress bar. By default a long job does, in a terminal.
        """
        sites = sites.sites if isinstance(sites, Data) else sites
        expect(sites, Sites, "Sites(x=…, y=…) or grid(data)")
        if key is not None:
            as_key(key)
        cells = Targets(sites, self.data, self.model)
        targets = cells.matched(slice(None))
        rows = np.concatenate(self.entries)[self.states.rows]
        params = [self.model.params | self._layout.unpack(row) for row in rows]
        kriging = StateKriging(self.model, self.fixed, params, self.states, self.data, self._level)
        law = Predictive(kriging, targets, progress)
        prediction = Prediction.of(law, targets, self.data, "posterior", None)
        return assemble([(slice(0, len(sites)), prediction)], sites, cells.wanted)

    def summary(self, level: float = 0.95) -> Report:
        """Means, intervals and the sampler's checks as text, or as a table in a notebook."""
        data, (chains, draws, _) = self.data, self.entries.shape
        counts = [counted(len(data.sites), "site"), counted(data.n_replicates, "day")]
        counts += [f"{data.n_missing:,} missing"] * (data.n_missing > 0)
        if self.threshold is not None:
            censored = f"{self.n_censored:,} of {data.n_observed:,} values"
            counts.append(f"{censored} censored at or below {self.threshold:.6g}")
        heading = [
            self.model.title + ", and an AR(1) between days" * (self.persistence is not None),
            f"{data.name}: {', '.join(counts)}",
            f"Posterior: {chains} × {draws:,} draws, after {self.warmup:,} sweeps of warm-up",
        ]
        unknowns: Any = self._unknowns
        table = self._table(parameter_rows(unknowns, data, self.fixed), level)
        rates = ", ".join(f"{name} {rate:.2f}" for name, rate in self.acceptance.items())
        return Report(heading, table, [f"Acceptance: {rates}.", *self.notes, *self.faults()])

    @property
    def _level(self) -> float:
        return -np.inf if self.threshold is None else self.threshold

    @property
    def _data(self) -> Data:
        return self.data

    @functools.cached_property
    def _unknowns(self) -> Unknowns:
        linked = self.persistence
        return Unknowns(self.model, None if linked is None else Persistence(**linked))

    @functools.cached_property
    def _layout(self) -> Layout:
        return self._unknowns.layout(self.fixed)
