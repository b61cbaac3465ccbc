"""Minimises a function in a box, with Optax and a loop of our own.

The loop runs in rounds. Each round holds the coordinates that press against a bound, whitens the
others with the outer product of the pair scores, and takes steps until the bounds or that scale
are out of date. Whitening makes the steps and the stopping rule free of units.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsk.fitting.optimizer.coordinates import Vector
from jaxsk.fitting.optimizer.steppers import LimitedMemory, Point, Round

_STALE = 6.0  # the ratio of the largest to the least change in the information, over directions


class Status(enum.Enum):
    """Why a fit stopped."""

    CONVERGED = "The gradient vanished."
    STALLED = "No step raises the likelihood, though its gradient is not 0: try other starting values, or fix a parameter."  # noqa: E501
    EXHAUSTED = "The steps ran out: fit again from this model, or fix a parameter."
    INTERRUPTED = "It was interrupted; this is the best model so far."


class Outcome(NamedTuple):
    point: Point
    status: Status
    steps: int


@dataclasses.dataclass
class Minimizer:
    """One descent.

    Attributes:
        function: From coordinates to a `Point`, or to `None` where it is not finite.
        lower, upper: The box. Equal ends hold a coordinate.
        stride: No step is longer than this, in any coordinate.
        tolerance: The whitened gradient at which to stop. The distance to the minimum is then
            about this many standard errors of an estimate from a single pair.
        noise: Differences in the function that are rounding or quadrature error.
        ridge: The least information in a stride, for directions that hardly any pair informs.
        stepper: Makes the steps of a round, in place of L-BFGS and its line search.
        report: Called after each step, with the point and its whitened gradient.
        renewals: How many rounds may end early, for a new whitening. That pays where the
            information is near the Hessian; elsewhere L-BFGS needs its memory.
        curvature: A guess at the Hessian, by which the first round is whitened.
    """

    function: Callable[[Vector], Point | None]
    lower: Vector
    upper: Vector
    stride: Vector
    tolerance: float
    noise: float
    ridge: float
    stepper: Callable[[Round], Any] | None = None
    report: Callable[[Point, float], None] = lambda point, slope: None
    renewals: int = 0
    curvature: Float[np.ndarray, "p p"] | None = None

    def run(self, start: Point, most_steps: int = 1000) -> Outcome:
        self._point = self._best = start
        self._steps = 0
        try:
            status = self._descend(most_steps if self.stepper is None else 20 * most_steps)
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        point = self._point if status is Status.CONVERGED else self._best
        return Outcome(point, status, self._steps)

    def _descend(self, limit: int) -> Status:
        idle, slope = 0, self._slope(self._point)
        while slope > self.tolerance:
            if self._steps >= limit:
                return Status.EXHAUSTED
            loss, before = self._point.loss, slope
            self._run_round(limit)
            slope = self._slope(self._point)
            gained = loss - self._point.loss > self.noise or slope < before / 2
            idle = 0 if gained else idle + 1
            if idle == 3:
                # What is left to gain is about slope², which here is lost in the noise.
                flat = slope**2 < max(self.noise, self.tolerance**2)
                return Status.CONVERGED if flat else Status.STALLED
        return Status.CONVERGED

    def _run_round(self, limit: int) -> None:
        origin, free = self._point, self._free(self._point)
        is_guided = self.curvature is not None and self._steps == 0
        guide = origin._replace(information=self.curvature) if is_guided else origin  # type: ignore[arg-type]
        basis = self._first_basis(guide, free)
        frame = Round(self.function, origin, basis, self.lower, self.upper, self.stride, self.noise)
        stepper = (self.stepper or LimitedMemory)(frame)
        while self._steps < limit and (point := stepper.step(self._point)) is not None:
            self._point, self._steps = point, self._steps + 1
            self._best = min(self._best, point, key=lambda each: each.loss)
            slope = self._slope(point)
            self.report(point, slope)
            within = np.linalg.norm(basis.T @ point.gradient)
            if slope <= self.tolerance or slope > 10 * within or stepper.is_spent:
                return
            if self.renewals and self._is_stale(origin, point, free):
                self.renewals -= 1
                return

    def _is_stale(self, origin: Point, point: Point, free: Bool[np.ndarray, " p"]) -> bool:
        """Whether the information has changed its shape since the origin, as on a curved ridge."""
        if free.sum() < 2:
            return False
        block = np.ix_(free, free)
        old, new = (self._basis(each, free)[block] for each in (origin, point))
        return bool(np.linalg.cond(np.linalg.solve(old, new)) ** 2 > _STALE)

    def _free(self, point: Point) -> Bool[np.ndarray, " p"]:
        return ~self._leaves(point, -point.gradient) & (self.lower < self.upper)

    def _leaves(self, point: Point, direction: Vector) -> Bool[np.ndarray, " p"]:
        at_lower, at_upper = point.at <= self.lower, point.at >= self.upper
        return (at_lower & (direction < 0)) | (at_upper & (direction > 0))

    def _slope(self, point: Point) -> float:
        """The length of the whitened gradient, in the coordinates that may move."""
        return float(np.linalg.norm(self._basis(point, self._free(point)).T @ point.gradient))

    def _first_basis(self, point: Point, free: Bool[np.ndarray, " p"]) -> Float[np.ndarray, "p p"]:
        """A whitening, damped until its first step is within a stride and stays in the box."""
        damping = 1.0
        while True:
            basis = self._basis(point, free, damping)
            direction = -basis @ (basis.T @ point.gradient)
            if np.any(np.abs(direction) > self.stride):
                damping *= 10
            elif np.any(leaves := self._leaves(point, direction)):
                free = free & ~leaves
            else:
                return basis

    def _basis(
        self, point: Point, free: Bool[np.ndarray, " p"], damping: float = 1.0
    ) -> Float[np.ndarray, "p p"]:
        """B with BBᵀ the inverse information of the free coordinates, and 0 for the others."""
        block = np.ix_(free, free)
        information = point.information[block] + np.diag(
            damping * self.ridge / self.stride[free] ** 2
        )
        size = np.sqrt(information.diagonal())
        values, vectors = np.linalg.eigh(information / size / size[:, None])
        basis = np.zeros_like(point.information)
        basis[block] = (vectors / np.sqrt(np.maximum(values, 1e-10))) @ vectors.T / size[:, None]
        return basis
