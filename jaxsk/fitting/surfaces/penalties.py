"""The penalties of smooth surfaces, chosen by how well held-out sites are predicted."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxsk._core.layout import Params
from jaxsk._core.progress import Progress
from jaxsk.fitting.problem import FLAT, Problem
from jaxsk.fitting.surfaces.held_out import Fold
from jaxsk.likelihoods.varying.objective import VaryingObjective

Maximize: TypeAlias = Callable[[Params, VaryingObjective], Params]
_STIFFEST, _STEP, _MOST_TRIALS = 1.0, 5.0, 14  # the path of penalties, in their unit
_PATIENCE = 2  # trials that may follow the best
_CLEAR = 2.0  # standard errors, by which a surface must predict better than a flat one


class _Trial(NamedTuple):
    """Some penalties in their units, each fold's fit with them, and every held-out score."""

    factors: dict[str, float]
    fits: list[Params]
    scores: Float[np.ndarray, " held"]

    @property
    def score(self) -> float:
        return float(self.scores.mean())

    def clearly_beats(self, other: "_Trial") -> bool:
        is_scored = np.isfinite(self.scores) | np.isfinite(other.scores)
        gain = np.clip(self.scores[is_scored] - other.scores[is_scored], -1e3, 1e3)
        return bool(len(gain) > 1 and gain.mean() > _CLEAR * gain.std() / math.sqrt(len(gain)))


def choose_penalties(
    problem: Problem, params: Params, folds: list[Fold], maximize: Maximize, bar: Progress
) -> tuple[dict[str, float], Params]:
    """The penalty of each surface that has none, and a start for the fit with them.

    All are loosened together until the score falls, and then each is tried apart. A surface stays
    flat unless that is clearly worse.
    """
    names = [name for name, penalty in problem.penalties.items() if penalty is None]

    def absolute(factors: dict[str, float]) -> dict[str, float]:
        return {name: factor * problem.penalty_unit(name) for name, factor in factors.items()}

    def trial(factors: dict[str, float], starts: list[Params]) -> _Trial:
        vector = problem.penalty_vector(problem.penalties | absolute(factors))
        fits = [
            maximize(start, fold.training.penalized(vector))
            for fold, start in zip(folds, starts, strict=True)
        ]
        scores = [fold.scores(fit) for fold, fit in zip(folds, fits, strict=True)]
        return _Trial(factors, fits, np.concatenate([np.zeros(0), *scores]))

    if not folds:
        return absolute(dict.fromkeys(names, FLAT)), params
    path = [trial(dict.fromkeys(names, FLAT), [params] * len(folds))]
    flat = best = path[0]
    for k in range(_MOST_TRIALS):
        bar.update(k / _MOST_TRIALS, "choosing the smoothness")
        path.append(trial(dict.fromkeys(names, _STIFFEST / _STEP**k), path[-1].fits))
        best = max(path, key=lambda each: each.score)
        # The stiffest surfaces are nearly flat, and may all score alike.
        if k > _PATIENCE and all(each is not best for each in path[-_PATIENCE:]):
            break
    for name in names if len(names) > 1 and best is not flat else ():
        factor = best.factors[name]
        others = [trial(best.factors | {name: factor * x}, best.fits) for x in (_STEP, 1 / _STEP)]
        without = trial(best.factors | {name: FLAT}, best.fits)
        best = max(best, *others, key=lambda each: each.score)
        best = best if best.clearly_beats(without) else without
    best = best if best.clearly_beats(flat) else flat
    return absolute(best.factors), best.fits[0]
