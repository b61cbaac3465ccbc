"""The sizes of the gradient step, and how the warm-up learns them."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxsk._core.layout import Params
from jaxsk.bayes.partitioned.coordinates import Vector
from jaxsk.bayes.partitioned.plan import Plan

_AIM = 0.7  # the share of trajectories to accept
_BLEND = 0.75  # how far the inverse mass lies from the inverse curvature towards the covariance
_MOST_RATIO = 50.0  # of those two, beyond which the window is taken to hold a drift
_MOST_CHANGE = 10.0  # of a column of the factor, at the end of one window
_CELL_STRIDE = 1.5  # the cells are few, so that longer steps of theirs cost little acceptance
_FIRST_STEP, _LONGEST_STEP = 0.2, 1.5
_FIRST_WINDOW, _GROWTH = 8, 1.4


class StepAndMass(NamedTuple):
    """A step size, and a mass matrix in three parts. The imputed values have unit mass.

    Attributes:
        step: The length of a leapfrog step.
        factor: A root of the inverse mass of the shared parameters.
        stiffness: How the masses of a cell's σ and z grow with the values that it has seen.
    """

    step: float
    factor: Float[np.ndarray, "free free"]
    stiffness: Float[np.ndarray, " 2"]

    @classmethod
    def first(cls, plan: Plan, params: Params) -> Self:
        """A guess for a chain at these parameters, from the number of values that are seen."""
        slopes = plan.coordinates.slopes(params)
        linear = plan.sizes.steps("loc" in plan.priors, "beta" in plan.priors)
        factor, size = np.eye(len(slopes)), len(linear)
        factor[:size, :size] = linear / slopes[:size, None]
        seen = np.count_nonzero(plan.observed.seen)
        return cls(_FIRST_STEP, factor / np.sqrt(seen + 10), np.array([0.3, 2.0]))

    def cell_steps(self, counts: Int[np.ndarray, "knots days"]) -> Float[np.ndarray, "rows days"]:
        """The steps of the coordinates of σ and of z, for cells that have seen so many values."""
        return _CELL_STRIDE / np.sqrt(1 + self.precision(counts))

    def precision(self, counts: Int[np.ndarray, "knots days"]) -> Float[np.ndarray, "rows days"]:
        """About the precision that so many values give to those coordinates."""
        return np.concatenate(self.stiffness[:, None, None] * _exposure(counts))


def _exposure(counts: Int[np.ndarray, "knots days"]) -> Float[np.ndarray, "2 knots days"]:
    """Every value tells of its cell's σ, but mostly those near the border tell of its z."""
    return np.array([counts, np.sqrt(counts)])


class Visit(NamedTuple):
    """A point that a trajectory reached, and the gradients of the log density there."""

    position: Vector
    by_shared: Vector
    by_cells: Float[np.ndarray, "rows days"]
    counts: Int[np.ndarray, "knots days"]


@dataclasses.dataclass
class Tuner:
    """Adapts the step at every sweep, and the masses at the end of ever longer windows."""

    sweeps: int
    _done: int = 0
    _since: int = 0
    _window: float = _FIRST_WINDOW
    _visits: list[Visit] = dataclasses.field(default_factory=list)

    def update(self, tuning: StepAndMass, chance: float, visit: Visit | None) -> StepAndMass:
        """The tuning after a trajectory with this chance of acceptance, and its end if taken."""
        self._done, self._since = self._done + 1, self._since + 1
        gain = 1.2 / (self._since + 3 + self._done / 10) ** 0.7
        # A step that a bad start has cut short would take too long to recover by the gain alone.
        is_timid = chance > 0.95 and tuning.step < _FIRST_STEP
        growth = 1.4 if is_timid else np.exp(gain * (chance - _AIM))
        tuning = tuning._replace(step=min(tuning.step * growth, _LONGEST_STEP))
        if visit is not None:
            self._visits.append(visit)
        left = 0.85 * self.sweeps - self._done  # the rest of the warm-up fits the step alone
        is_due = self._since >= self._window and left > _GROWTH * self._window
        if (is_due or -1 < left <= 0) and len(self._visits) > 3:
            tuning = _with_masses(tuning, Visit(*map(np.array, zip(*self._visits, strict=True))))
            self._since, self._window, self._visits = 0, _GROWTH * self._window, []
        return tuning


def _with_masses(tuning: StepAndMass, visits: Visit) -> StepAndMass:
    """Masses from a window of visits, along a first axis.

    The gradients' covariance is the mean curvature, which limits the step, and that of the
    positions is the distance to cover. The inverse mass lies between the two.
    """
    count, centred = len(visits.position), visits.by_shared - visits.by_shared.mean(axis=0)
    # A few visits already show the size of each column, if not the angles between them.
    sizes = np.clip((centred @ tuning.factor).std(axis=0, ddof=1), 1 / _MOST_CHANGE, _MOST_CHANGE)
    factor = tuning.factor / sizes
    gradients = centred @ factor
    positions = np.linalg.solve(factor, (visits.position - visits.position.mean(axis=0)).T).T
    few = len(factor) / 2  # visits' worth of trust in those columns
    old = few * np.eye(len(factor))
    curvature = (gradients.T @ gradients + old) / (count + few)
    spread = (positions.T @ positions + old) / (count + few)
    root = np.linalg.cholesky(curvature)
    ratios, axes = np.linalg.eigh(root.T @ spread @ root)
    stretch = axes * np.clip(ratios, 1, _MOST_RATIO) ** (_BLEND / 2) @ axes.T
    factor = factor @ np.linalg.solve(root.T, stretch)
    if not visits.by_cells.size:
        return tuning._replace(factor=factor)
    excess = (visits.by_cells**2 - 1).reshape(count, 2, -1).sum(axis=(0, 2))
    exposure = _exposure(visits.counts).reshape(2, -1).sum(axis=1)
    return StepAndMass(tuning.step, factor, np.maximum(excess, 0) / exposure)
