"""What `fit_extremes` gives back."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import as_count, counted, expect
from jaxsk._core.errors import InputError, warn
from jaxsk._core.layout import Layout
from jaxsk._core.modules import with_values
from jaxsk._core.progress import Progress
from jaxsk._core.tables import Report
from jaxsk.bayes.draws import Draws
from jaxsk.bayes.partitioned import checks
from jaxsk.bayes.partitioned.chain import Chain
from jaxsk.bayes.partitioned.checkpoint import Checkpoint
from jaxsk.bayes.partitioned.plan import Plan, make_plan
from jaxsk.bayes.partitioned.predictive import Predictive, StateKriging
from jaxsk.bayes.partitioned.priors import describe, numbers_of
from jaxsk.bayes.partitioned.run import LEAST_DRAWS, Run, States, joined, run_chains, sharing_cores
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
        checkpoint: Where the chains stand, for `extend`. An older file has none.

    Example:
        >>> model, key = sk.Gaussian(sk.Exponential(3.0)), jax.random.key(0)
        >>> days = sk.simulate(model, sk.Sites(x=np.arange(12.0)), key=key, draws=10)
        >>> short = dict(warmup=10, draws=10, start="quick")  # too short to converge
        >>> posterior = sk.fit_extremes(model, days, key=key, threshold=0.0, **short)
        >>> posterior.predict(sk.Sites(x=[0.5])).exceedance(1.0).shape
        (10, 1)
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
    checkpoint: Checkpoint | None = None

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
        faults = self._mixing_faults()
        if "skew" in self._apart:
            positive = np.mean(self.samples["skew"].reshape(len(self.entries), -1) > 0, axis=1)
            if positive.min() == 0 and positive.max() == 1:
                faults.append(
                    "The chains found skews of opposite signs, which more draws will hardly "
                    "reconcile: raise warmup, or give skew a prior of one sign."
                )
        return faults

    def extend(
        self,
        draws: int = 1000,
        *,
        max_draws: int | None = None,
        priors: Mapping[str, Any] | None = None,
        progress: bool | None = None,
    ) -> "ExtremesPosterior":
        """A new posterior, in which the same chains have gone on from where they stopped.

        They keep their tuning and their random numbers, also after `save` and `load`.

        Args:
            draws: How many draws to add to each chain.
            max_draws: If given, the chains then go on until they have converged, or until each has
                so many draws in all.
            priors: Those that `fit_extremes` was given, if any. A posterior keeps them in words.
            progress: Whether to show a progress bar. By default a long run does, in a terminal.
        """
        if self.checkpoint is None:
            raise InputError(
                "This posterior was saved without the state of its chains, so they cannot go on: "
                "start new ones near it, by fit_extremes(…, start=posterior)."
            )
        least = self.entries.shape[1] + as_count(draws, "draws", LEAST_DRAWS)
        limit, count = checks.read_limit(max_draws, least), len(self.entries)
        checks.check_memory(self.data, self._level, count, min(self.checkpoint.keep, count * limit))
        cores = sharing_cores(len(self.data.sites), count)
        with own_settings(), cores, Progress("Sampling", progress) as bar:
            plan = make_plan(self._unknowns, self.fixed, self.data, self._level, priors)
            _check_same_priors(plan, self.priors, self.checkpoint)
            chains = self.checkpoint.chains(plan, self._layout, self._unknowns.params)
            return go_on(self, chains, least, limit, bar)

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
        if data.n_missing:
            counts.append(f"{data.n_missing:,} missing")
        if self.threshold is not None:
            censored = f"{self.n_censored:,} of {data.n_observed:,} values"
            counts.append(f"{censored} censored at or below {self.threshold:.6g}")
        heading = [
            self.model.title
            + (", and an AR(1) between days" if self.persistence is not None else ""),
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


def means_and_draws(unknowns: Unknowns, layout: Layout, run: Run) -> dict[str, Any]:
    """The fields of a posterior that follow from its draws."""
    mean = with_values(unknowns, layout.unpack(run.entries.mean(axis=(0, 1))))
    persistence = None if mean.persistence is None else mean.persistence.params
    return {"model": mean.model, "persistence": persistence, **run._asdict()}


def go_on(
    posterior: ExtremesPosterior,
    chains: Sequence[Chain],
    least: int,
    limit: int,
    bar: Progress,
    is_cut: bool = False,
) -> ExtremesPosterior:
    """Runs a posterior's chains to `least` draws, and on to `limit` while it has faults.

    It warns of those that remain. `is_cut` says that Ctrl-C has already stopped the run.
    """
    goal, draws = least, posterior.entries.shape[1]
    while not is_cut and (draws < least or (draws < limit and posterior.faults())):
        goal = least if draws < least else min(draws + max(draws // 4, LEAST_DRAWS), limit)
        with contextlib.suppress(KeyboardInterrupt):
            posterior = _longer(posterior, chains, goal - draws, bar)
        draws = posterior.entries.shape[1]
        is_cut = draws < goal
    notes = []
    if is_cut:
        notes.append(f"Interrupted after {draws:,} of {goal:,} draws.")
    elif least < limit and posterior.faults():
        notes.append(f"Stopped at the limit of {limit:,} draws: extend() continues the chains.")
    faults = [*notes, *posterior.faults()]
    if faults:
        warn(" ".join(faults))
    return dataclasses.replace(posterior, notes=tuple(notes))


def _longer(
    posterior: ExtremesPosterior, chains: Sequence[Chain], draws: int, bar: Progress
) -> ExtremesPosterior:
    assert posterior.checkpoint is not None
    layout, keep = posterior._layout, posterior.checkpoint.keep
    before = Run(posterior.entries, posterior.stats, posterior.states)
    run = joined(before, run_chains(chains, layout, 0, draws, keep, bar), keep)
    fields = means_and_draws(posterior._unknowns, layout, run)
    return dataclasses.replace(posterior, **fields, checkpoint=Checkpoint.of(chains, layout, keep))


def _check_same_priors(plan: Plan, words: dict[str, str], checkpoint: Checkpoint) -> None:
    changed = [name for name, prior in plan.priors.items() if describe(prior) != words.get(name)]
    numbers = numbers_of(dict(plan.priors))
    is_same = numbers.shape == checkpoint.priors.shape and np.allclose(
        numbers, checkpoint.priors, rtol=1e-9, atol=0
    )
    if changed or not is_same:
        listed = "; ".join(f"{name} had {words.get(name)}" for name in changed or words)
        raise InputError(
            f"The chains can go on only under the priors that they began with ({listed}): give "
            "the priors of the first run again."
        )
