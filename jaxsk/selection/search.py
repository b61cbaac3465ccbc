"""Fits candidates one change at a time, and keeps a change only if it predicts better."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc

from jaxsk._backend.settings import own_settings
from jaxsk._core.errors import InputError, InputWarning
from jaxsk._core.layout import Layout
from jaxsk._core.progress import Progress
from jaxsk.data import Data
from jaxsk.data.kinds import Kind
from jaxsk.diagnostics.interval_scores import strictest_limits
from jaxsk.fitting import FitResult
from jaxsk.fitting.fit import set_up, solve
from jaxsk.fitting.optimizer.minimize import Status
from jaxsk.latent.observations import has_intervals, normal_scores
from jaxsk.likelihoods import Vecchia
from jaxsk.models import Model
from jaxsk.prediction import Prediction
from jaxsk.prediction.mixture import half_mean_difference
from jaxsk.prediction.predict import predict_drop_one
from jaxsk.selection.calibration import Calibration, LatentInnovations
from jaxsk.selection.candidates import Candidates, Choice, build, surface_of
from jaxsk.surfaces.evaluation import design_of

_NEIGHBORS, _INTERVAL_NEIGHBORS = 20, 10  # of the Vecchia likelihood
_ALL_SERVE = 1000  # sites, up to which validation kriges from all the others
_CHANCES = (np.arange(64) + 0.5) / 64
_IMPOSSIBLE = -6.0  # the normal score below which a chance counts as none
_MOST_MEMBERS, _LEAST_GAIN = 3, 0.002  # of an average, and the share of CRPS that each must gain
_LEAST_COSTLY_GAIN = 0.01  # where values are intervals, and each member takes long to predict
_BY_CHANCE = 0.01  # below which errors count as varying in size
_USUAL_COUNT = 10  # of candidates, for the progress bar


class Trial(NamedTuple):
    """A fit, with each observation's quantiles given all the other sites."""

    choice: Choice
    result: FitResult
    quantiles: Float[np.ndarray, "chances observations"]
    crps: Float[np.ndarray, " observations"]

    @property
    def size(self) -> int:
        return Layout.of(self.result.model, self.result.fixed).size

    @property
    def optimism(self) -> float:
        """How far the CRPS flatters a fit that saw every site. Only the trend is fitted without."""
        seen = self.size - 1 - len(self.result.data.sites.covariate_names)
        return 1 + seen / len(self.crps)

    def beats(self, other: "Trial") -> bool:
        """Whether it predicts better beyond the noise, or no worse and with a far better BIC.

        The CRPS of skewed values rests on the few largest, while the likelihood hears them all.
        """
        gains = other.crps * other.optimism - self.crps * self.optimism
        errors = gains.mean() / max(gains.std() / math.sqrt(len(gains)), 1e-300)
        evidence = 2 * (self.result.loglik - other.result.loglik)
        evidence -= (self.size - other.size) * math.log(len(gains))
        if evidence > 10:
            return bool(errors > -1)
        return bool(errors > (0 if evidence > 2 else 1 if evidence > -10 else 2))


def fit_jointly(model: Model, data: Data, fixed: Sequence[str]) -> FitResult:
    """By the Vecchia likelihood. Validation stands in for the trial that `fit` would add."""
    neighbors = _INTERVAL_NEIGHBORS if has_intervals(model, data) else _NEIGHBORS
    with own_settings(), Progress("", False) as bar:
        problem, data = set_up(model, data, None, fixed, Vecchia(neighbors))
        result = solve(problem, data, False, bar)
    if result.message == Status.INTERRUPTED.value:
        raise KeyboardInterrupt
    return result


def drop_one(
    result: FitResult, calibration: Calibration, innovations: LatentInnovations
) -> Prediction:
    """Each site's values, predicted from those at the others."""
    neighbors = None if len(result.data.sites) <= _ALL_SERVE else 40
    request = calibration.request(innovations)
    return predict_drop_one(
        result.model, result.data, "optimal", neighbors, progress=False, request=request
    )


class Search:
    """The trials on some data.

    Attributes:
        trials: Those that were made, in their order.
        refusals: Why each of the others could not be.
    """

    def __init__(self, candidates: Candidates, data: Data, bar: Progress) -> None:
        self._candidates, self._data, self._bar = candidates, data, bar
        self._seen = ~np.isnan(data.values)
        self._limits = strictest_limits(data) or (-np.inf, np.inf)
        self._z = np.clip(data.values[self._seen], *self._limits)
        self.trials: dict[Choice, Trial] = {}
        self.refusals: dict[Choice, InputError] = {}

    def run(self) -> Trial:
        """The best: of the margins, then of the trends, the correlations and the surfaces."""
        candidates, first = self._candidates, self._candidates.first
        best = self._best_of([first._replace(margin=margin) for margin in candidates.margins])
        trends = [(False, False), (True, False)][: 1 + first.covariates]
        trends += [(first.covariates, True)] * candidates.may_have_slopes
        best = self._best_of([best.choice._replace(covariates=c, slopes=s) for c, s in trends])
        for name in candidates.correlations[1:]:
            if name != "Matérn 5/2" or best.choice.correlation == "Matérn 3/2":
                best = self._best_of([best.choice, best.choice._replace(correlation=name)])
        if candidates.may_be_anisotropic:
            best = self._best_of([best.choice, best.choice._replace(is_anisotropic=True)])
        plain = best
        for way in candidates.ways_to_vary:
            if self._errors_vary(plain, way):
                best = self._best_of([best.choice, plain.choice._replace(varying=way)])
        return best

    def _errors_vary(self, trial: Trial, way: str) -> bool:
        """Whether such a surface explains the size of the held-out errors, by a chi-square test."""
        sites = trial.result.data.sites
        ranks = np.mean(trial.quantiles < self._z, axis=0)
        size = np.abs(ranks - 0.5)
        size = (size - size.mean()) / (size.std() or 1.0)
        site = np.nonzero(self._seen.reshape(-1, len(sites)))[1]
        design = design_of(surface_of(way, sites).bind(sites), sites)[site]
        design = design / np.abs(design).max(axis=0).clip(1e-300)
        explained = np.sum((design @ np.linalg.lstsq(design, size)[0]) ** 2)
        return bool(chdtrc(design.shape[1] - 1, explained) < _BY_CHANCE)

    def average(self, best: Trial) -> list[Trial]:
        """The best trial, and up to two others with which an even mixture predicts better."""
        members, score = [best], self._mixture_score([best])
        is_costly = has_intervals(best.result.model, best.result.data)
        least_gain = _LEAST_COSTLY_GAIN if is_costly else _LEAST_GAIN
        while len(members) < min(_MOST_MEMBERS, len(self.trials)):
            taken = {member.choice for member in members}
            others = [trial for choice, trial in self.trials.items() if choice not in taken]
            scores = [self._mixture_score([*members, trial]) for trial in others]
            if min(scores) > (1 - least_gain) * score:
                break
            members, score = [*members, others[np.argmin(scores)]], min(scores)
        return members

    def finalists(self, best: Trial) -> list[Trial]:
        """The best, and its plainest and its richest correlation, which a sample may not tell."""
        plainest, *_, richest = self._candidates.correlations
        names = dict.fromkeys([best.choice.correlation, plainest, richest])
        trials = (self._trial(best.choice._replace(correlation=name)) for name in names)
        return [trial for trial in trials if trial is not None]

    def _best_of(self, choices: list[Choice]) -> Trial:
        """Each in turn must beat the best before it."""
        best = None
        for choice in choices:
            trial = self._trial(choice)
            if trial is not None and (best is None or trial.beats(best)):
                best = trial
        if best is None:
            raise self.refusals[choices[0]]
        return best

    def _trial(self, choice: Choice) -> Trial | None:
        if choice not in self.trials and choice not in self.refusals:
            done = len(self.trials) / max(_USUAL_COUNT, len(self.trials) + 2)
            self._bar.update(0.9 * done, f"{choice.margin}, {choice.dependence}")
            try:
                with warnings.catch_warnings():
                    if self.trials:  # what the data have to say, the first has said
                        warnings.simplefilter("ignore", InputWarning)
                    self.trials[choice] = self._try(choice)
            except InputError as refusal:
                self.refusals[choice] = refusal
        return self.trials.get(choice)

    def _try(self, choice: Choice) -> Trial:
        result = fit_jointly(*build(choice, self._data))
        if self._candidates.kind is not Kind.REAL and not result.model.has_margin:
            _check_positive(result)
        calibration = Calibration.for_estimates(result)
        law = drop_one(result, calibration, LatentInnovations(result)).law
        quantiles = law.quantile(_CHANCES.reshape(-1, *[1] * self._seen.ndim))[:, self._seen]
        quantiles = np.clip(quantiles, *self._limits)
        crps = self._crps(quantiles)
        if not np.isfinite(crps).all():
            raise InputError("Its predictions are not finite: check the covariates' units.")
        return Trial(choice, result, quantiles, crps)

    def _crps(self, atoms: Float[np.ndarray, "atoms observations"]) -> Any:
        spread = half_mean_difference(atoms, np.full(len(atoms), 1 / len(atoms)))
        return np.abs(atoms - self._z).mean(axis=0) - spread

    def _mixture_score(self, members: list[Trial]) -> float:
        crps = self._crps(np.vstack([member.quantiles for member in members]))
        return float(crps.mean() * np.mean([member.optimism for member in members]))


def _check_positive(result: FitResult) -> None:
    """Refuses a model of real values that gives negative ones a chance at any site."""
    effect = result.model.location_rule.site_effect(result.data.sites)
    if not normal_scores(result.model, np.zeros(1), effect).max() < _IMPOSSIBLE:
        raise InputError("It gives a chance to negative values.")
