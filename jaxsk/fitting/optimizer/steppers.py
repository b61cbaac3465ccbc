"""The steps of one round of a minimisation: what they share, and L-BFGS with a line search."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsk._backend.tuning import tuned_jit
from jaxsk.fitting.optimizer.coordinates import Vector


class Point(NamedTuple):
    """Minus the log likelihood per unit of weight, at some coordinates."""

    at: Vector
    loss: float
    gradient: Vector
    information: Float[np.ndarray, "p p"]


@dataclasses.dataclass(frozen=True)
class Round:
    """What stays the same through a round. Whitened coordinates w stand for origin + basis·w."""

    function: Callable[[Vector], Point | None]
    origin: Point
    basis: Float[np.ndarray, "p p"]
    lower: Vector
    upper: Vector
    stride: Vector
    noise: float

    def reach(self, point: Point, direction: Vector) -> tuple[float, float]:
        """The multiples of `direction` that meet the first bound, and that make one stride."""
        with np.errstate(divide="ignore", invalid="ignore"):
            room = (np.where(direction > 0, self.upper, self.lower) - point.at) / direction
            moving = direction != 0
            strides = self.stride / np.abs(direction)
        return room[moving].min(initial=np.inf), strides.min(initial=np.inf)

    def is_far(self, point: Point | None) -> bool:
        """Whether the whitening, made at the origin, is likely to be out of date here."""
        return point is None or bool(np.any(np.abs(point.at - self.origin.at) > self.stride))

    def move(self, point: Point, step: Vector) -> Point | None:
        """The point after a step. One that ends within rounding of a bound ends on it."""
        at, near = point.at + step, 1e-12 * np.abs(step)
        at = np.where(at <= self.lower + near, self.lower, at)
        return self.function(np.where(at >= self.upper - near, self.upper, at))


class LimitedMemory:
    """Optax's L-BFGS directions, with a line search that recovers from non-finite values.

    Vectors are padded to a multiple of 16, so that most fits share one compiled update.
    """

    def __init__(self, frame: Round) -> None:
        size = len(frame.basis)
        self._frame, self._basis = frame, np.pad(frame.basis, ((0, 0), (0, -size % 16)))
        self._w = np.zeros(self._basis.shape[1])
        self._state, self._steps, self.is_spent = _empty_state(len(self._w)), 0, False

    def step(self, point: Point) -> Point | None:
        scaled, self._state = _lbfgs_update(self._basis.T @ point.gradient, self._state, self._w)
        dw = -np.asarray(scaled)
        direction = self._basis @ dw
        if not point.gradient @ direction < 0:
            return None
        to_bound, to_stride = self._frame.reach(point, direction)
        length, found = self._search(point, direction, min(to_bound, to_stride))
        self._w, self._steps = self._w + length * dw, self._steps + 1
        self.is_spent = length >= min(to_bound, to_stride) or self._frame.is_far(found)
        self.is_spent |= self._steps >= 25 + 2 * len(direction)
        return found

    def _search(self, point: Point, direction: Vector, limit: float) -> tuple[float, Point | None]:
        """A step that meets Wolfe's conditions. Below the noise, the slope alone decides."""
        slope = point.gradient @ direction
        short, long, length, best = 0.0, np.inf, min(1.0, limit), None
        for _ in range(20 if limit > 0 else 0):
            trial = self._frame.move(point, length * direction)
            share = 0.2
            if trial is None:
                long = length
            else:
                rise, new_slope = trial.loss - point.loss, trial.gradient @ direction
                if rise > 1e-4 * length * slope + self._frame.noise or new_slope > -0.9 * slope:
                    long = length
                    if new_slope > 0:  # the secant's root
                        share = float(np.clip(slope / (slope - new_slope), 0.1, 0.5))
                elif new_slope < 0.9 * slope and length < limit:
                    short, best = length, trial
                else:
                    return length, trial
            length = min(4 * length, limit) if long == np.inf else short + share * (long - short)
        return short, best


def _lbfgs() -> Any:
    import optax  # which a program from the disk cache does without

    return optax.scale_by_lbfgs(memory_size=16, scale_init_precond=True)


@tuned_jit(effort="default")
def _lbfgs_update(gradient: Array, state: list[Array], w: Array) -> tuple[Array, list[Array]]:
    structure = jax.tree.structure(jax.eval_shape(_lbfgs().init, w))
    scaled, state = _lbfgs().update(gradient, jax.tree.unflatten(structure, state), w)
    return scaled, jax.tree.leaves(state)


@functools.cache
@tuned_jit(static=1, effort="least")
def _empty_state(size: int) -> list[Array]:
    return jax.tree.leaves(_lbfgs().init(np.zeros(size)))
