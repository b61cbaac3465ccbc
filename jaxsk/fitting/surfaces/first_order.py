"""Maximisation by gradients alone, for more free entries than a matrix of them should hold."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool

from jaxsk._core.errors import InputError
from jaxsk.fitting.optimizer.coordinates import Vector
from jaxsk.fitting.optimizer.minimize import Status
from jaxsk.fitting.optimizer.steppers import Point
from jaxsk.fitting.problem import Problem
from jaxsk.likelihoods.varying.objective import VaryingObjective

Mask: TypeAlias = Bool[np.ndarray, " p"]
_MEMORY = 20  # steps that L-BFGS remembers


@functools.cache
def default_optimizer() -> Any:
    import optax

    return optax.chain(optax.clip_by_global_norm(10.0), optax.adam(0.01))


def descend(
    problem: Problem,
    objective: VaryingObjective,
    start: Point,
    free: Mask,
    tolerance: float,
    most_steps: int,
    goes_on: Callable[[Point], bool] = lambda point: True,
) -> tuple[Point, Status, int]:
    """SciPy's L-BFGS within the box, in the `free` coordinates. It gives the best point.

    It stops where a step gains less than `tolerance` a term, or where `goes_on` says so.
    """
    from scipy.optimize import Bounds, minimize  # which is slow to import

    box, best, steps = problem.box, start, 0
    # A penalty makes its coordinates stiff, by an amount that is known.
    unit = (box.stride / np.sqrt(1 + objective.penalty * box.stride**2 / objective.weight))[free]

    def loss(x: Vector) -> tuple[float, Vector]:
        nonlocal best
        at = start.at.copy()
        at[free] = np.clip(x * unit, box.lower[free], box.upper[free])
        point = problem.gradient_at(at, objective)
        if point is None or point.loss > start.loss + 1e3:
            # A bowl about the best point, from which the line search steps back.
            away = x - best.at[free] / unit
            return start.loss + 1 + away @ away, 2 * away
        best = min(best, point, key=lambda each: each.loss)
        return point.loss - start.loss, point.gradient[free] * unit

    def after_step(x: Vector) -> None:
        nonlocal steps
        steps += 1
        if not goes_on(best):
            raise StopIteration

    bounds = Bounds(box.lower[free] / unit, box.upper[free] / unit)
    options = {"maxiter": most_steps, "maxcor": _MEMORY, "ftol": tolerance, "gtol": 0.0}
    try:
        minimize(
            loss, start.at[free] / unit, jac=True, method="L-BFGS-B", bounds=bounds,
            options=options, callback=after_step,
        )  # fmt: skip
    except KeyboardInterrupt:
        return best, Status.INTERRUPTED, steps
    return (
        _onto_bounds(problem, best),
        Status.CONVERGED if steps < most_steps else Status.EXHAUSTED,
        steps,
    )


def _onto_bounds(problem: Problem, point: Point) -> Point:
    """Rounding must not lift an estimate off its bound."""
    at, box = point.at, problem.box
    for bound in (box.lower, box.upper):
        at = np.where(np.abs(at - bound) < 1e-12 * box.stride, bound, at)
    return point._replace(at=at)


class OptaxSteps:
    """The steps of an Optax optimiser, in which a long step of each coordinate is 1.

    Attributes:
        at: The point of the box that it has reached.
        share: What its steps are multiplied by.
    """

    def __init__(self, problem: Problem, at: Vector, optimizer: Any) -> None:
        self._problem, self._optimizer, self.at, self.share = problem, optimizer, at, 1.0
        self._slices = tuple((n, s.start, s.stop) for n, s in problem.layout.slices.items())
        self._state = optimizer.init(_by_name(self._slices, jax.device_put(at)))

    def run(self, objectives: Iterator[VaryingObjective]) -> None:
        """One step on each. Where one is not finite, the last step is taken back."""
        box, before = self._problem.box, self.at
        for objective in objectives:
            point = self._problem.gradient_at(self.at, objective)
            if point is None:
                self.at = before
                continue
            inputs = point.gradient * box.stride, self.at / box.stride, point.loss, self._state
            try:
                step, self._state = _update(self._optimizer, self._slices, *inputs)
            except (AttributeError, KeyError, TypeError, ValueError) as error:
                raise InputError(
                    f"The optimizer cannot train this model ({error!s:.120}): give one that needs "
                    "gradients alone, such as optax.adam(0.01), or leave it out for L-BFGS."
                ) from error
            moved = self.at + self.share * np.asarray(step) * box.stride
            before, self.at = self.at, np.clip(moved, box.lower, box.upper)


def _by_name(slices: tuple[tuple[str, int, int], ...], vector: Any) -> dict[str, Any]:
    return {name: vector[start:stop] for name, start, stop in slices}


@functools.partial(jax.jit, static_argnums=(0, 1))
def _update(optimizer: Any, slices: tuple, gradient: Any, x: Any, value: Any, state: Any) -> Any:
    import optax

    update = optax.with_extra_args_support(optimizer).update
    steps, state = update(_by_name(slices, gradient), state, _by_name(slices, x), value=value)
    return jax.numpy.concatenate([steps[name] for name, _, _ in slices]), state
