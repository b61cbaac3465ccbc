"""Maximises a likelihood that jumps wherever a value crosses its location.

A gradient does not see the jumps, so `loc` and `beta` move by searches that count them, and the
other parameters follow by smooth climbs. The searches run on cheap stand-ins and only propose
points: the exact likelihood judges each one.
"""

import dataclasses
import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from jaxsk._core.layout import Params
from jaxsk._core.progress import Progress
from jaxsk.fitting.discontinuous.breakpoints import Planes
from jaxsk.fitting.discontinuous.line_search import QuadraticModel, explore
from jaxsk.fitting.optimizer.coordinates import Vector
from jaxsk.fitting.optimizer.minimize import Status
from jaxsk.fitting.problem import Optimum, Problem
from jaxsk.likelihoods.objective import Objective
from jaxsk.pairs import Pairs

_ROUNDS = 30  # of one kind of search, which is many more than it needs
_DOUBT = 0.15  # the error of a predicted jump, as a share of a typical one
_PATIENCE = 500  # steps, on tied values: there the likelihood may rise for ever


def jumping_names(problem: Problem, hold: Collection[str]) -> tuple[str, ...]:
    """The free parameters in which the likelihood jumps."""
    model: Any = problem.model
    if not model.jumps_at_location:
        return ()
    # In a copula, all that moves a rank moves it across the jump, which `skew` moves too.
    names = (*model.margin.params, "beta", "skew") if model.has_margin else ("loc", "beta")
    return tuple(name for name in names if name in problem.layout.free and name not in hold)


def maximize_over_jumps(
    problem: Problem, params: Params, hold: tuple[str, ...] = (), bar: Progress | None = None
) -> Optimum:
    """The best point found: a maximum within its cell, and a hair inside that cell."""
    search = _Search(problem, params, hold, bar)
    try:
        search.enter(problem.pilot, problem.pilot_pairs)
        axes = np.size(params["loc"]) if "loc" in search.names else 0
        for axis in range(axes):
            search.sweep(axis)
        d = len(search.best.at)
        settled = axes == d == 1 or search.roam(0.6, restarts=min(d - 3, 3))
        if problem.pilot is not problem.objective:
            search.enter(problem.objective, problem.pairs)
            settled = search.roam(0.04)
        status = search.polish() if settled else Status.EXHAUSTED
    except KeyboardInterrupt:
        return search.stopped(Status.INTERRUPTED)
    except _NoTopError:
        return search.stopped(Status.EXHAUSTED)
    return dataclasses.replace(search.best.optimum, status=status, steps=search.steps)


class _NoTopError(Exception):
    """The search has run out of steps."""


class _Visit(NamedTuple):
    """A point among the planes, with the other parameters at their best for it."""

    at: Vector
    optimum: Optimum
    is_clear: bool


class _Search:
    """The best point so far, and the ways to look for a better one."""

    def __init__(
        self, problem: Problem, params: Params, hold: tuple[str, ...], bar: Progress | None
    ) -> None:
        self.problem, self.names, self.steps = problem, jumping_names(problem, hold), 0
        self._hold, self._bar, self._params = (*hold, *self.names), bar, params
        self._patience = _PATIENCE if problem.ties else math.inf
        self._held = np.zeros(problem.layout.size, bool)
        for name in self._hold:
            self._held[problem.layout.slices[name]] = True
        # Lines need only point every way, and the same ways in every fit.
        self._directions = np.random.default_rng(0)

    def enter(self, objective: Objective, pairs: Pairs) -> None:
        """Goes on from the best parameters, on the likelihood of these pairs."""
        self._objective = objective
        self._curvature: np.ndarray | None = None
        self._planes = Planes(self.problem, pairs, self._params, self.names)
        self._n_rows = self._planes.n_rows
        self._unit = objective.weight / self._n_rows  # the mean weight
        # A climb that stops at this slope leaves about a hundredth of a unit to gain.
        self._rough = math.sqrt(0.02 / self._n_rows)
        at = np.zeros(len(self._planes.entries))
        self.best = self._maximize(at, self._params, self._rough)
        self._params = self.best.optimum.params  # the jumps are predicted from these

    def visit(self, at: Vector, start: Params, tolerance: float | None) -> _Visit:
        """The exact likelihood at this point, which becomes the best if it is."""
        found = self._maximize(at, self._eased(start | self._planes.params(at)), tolerance)
        if (found.is_clear, found.optimum.loglik) > (self.best.is_clear, self.best.optimum.loglik):
            self.best, self._params = found, found.optimum.params
        if self._bar is not None:
            done = self.steps / (self.steps + 60)
            self._bar.update(done, f"log likelihood {self.best.optimum.loglik:,.2f}")
        return found

    def sweep(self, axis: int) -> None:
        """Looks at every cell along one entry of `loc`.

        The profile likelihood less the jumps is nearly smooth, so a few visits predict it
        everywhere. The most promising cell is visited next, until none promises a gain.
        """
        from scipy.interpolate import CubicSpline

        origin, direction = self.best.at, np.eye(len(self.best.at))[axis]
        places, cells, jumps = self._cells_along(origin, direction)
        size = math.sqrt(np.mean(np.diff(jumps[np.unique(cells, return_index=True)[1]]) ** 2))
        seen: dict[int, Optimum] = {}

        def look(k: int) -> float:
            nearest = min(seen, key=lambda each: abs(places[each] - places[k]), default=None)
            start = self._params if nearest is None else seen[nearest].params
            seen[k] = self.visit(origin + places[k] * direction, start, self._rough).optimum
            return seen[k].loglik

        first = int(np.abs(places).argmin())
        look(first)
        hopeless = 0.03 * self._objective.weight + 8 * size
        for sign in (-1, 1):
            k = first
            while k != (0 if sign < 0 else len(places) - 1):
                stride = 0.3 + abs(places[k]) / 4
                ahead = np.searchsorted(places, places[k] + sign * stride) - (sign < 0)
                k = int(np.clip(ahead, 0, len(places) - 1))
                if look(k) < self.best.optimum.loglik - hopeless:
                    break

        coarse = sorted(seen)
        jumps = self._cells_along(origin, direction, self._params)[2]
        rest = [seen[k].loglik - jumps[k] for k in coarse]
        guess = jumps + CubicSpline(places[coarse], rest, extrapolate=False)(places)
        for _ in range(_ROUNDS):
            known = sorted(seen)
            errors = [seen[k].loglik - guess[k] for k in known]
            after = np.clip(np.searchsorted(places[known], places), 1, len(known) - 1)
            apart = np.abs(cells - cells[known][[after - 1, after]]).min(axis=0)
            hope = guess + np.interp(places, places[known], errors) + _DOUBT * size * np.sqrt(apart)
            hope[known] = -np.inf
            if np.nanmax(hope) <= self.best.optimum.loglik:
                return
            look(int(np.nanargmax(hope)))

    def roam(self, widest: float, restarts: int = 0) -> bool:
        """Moves `loc` and `beta` together, in balls around the best point, until nothing gains.

        It then starts again from the widest ball, `restarts` times. `False` if it never settled.
        """
        tried, planes, radius = [], self._planes, widest
        for _ in range(_ROUNDS):
            centre = self.best = self._maximize(self.best.at, self._params, self._rough / 100)
            if self._curvature is None:
                self._curvature = self._measure_curvature(centre)
            curvature = self._curvature * self._objective.weight
            quadratic = QuadraticModel(centre.at, self._slope(centre.optimum), curvature)
            points, lags = explore(
                planes.band(centre.at, radius, self._params), quadratic, radius, self._directions
            )
            tried += [centre.at] if centre.is_clear else []
            fresh = 0
            for at in points[lags < 2 * self._unit]:
                if fresh < 3 and all(np.abs(at - old).max() > 0.1 / self._n_rows for old in tried):
                    tried.append(at)
                    fresh += 1
                    self.visit(at, self._params, self._rough)
            gain = self.best.optimum.loglik - centre.optimum.loglik
            if gain > 0.01 * self._unit or radius > 0.3:
                moved = np.linalg.norm(self.best.at - centre.at)
                radius = float(np.clip(3 * moved, radius / 3, 1.0))
            elif restarts > 0:
                radius, restarts = widest, restarts - 1
            else:
                return True
        return False

    def polish(self) -> Status:
        """Climbs to the top of the best cell, and tells whether that worked."""
        from scipy.optimize import LinearConstraint, minimize

        self.best = self._maximize(self.best.at, self._params, None)
        root = math.sqrt(self._n_rows)  # in steps of 1/root the curvature is about 1

        def loss(y: Vector, origin: Vector) -> tuple[float, Vector]:
            optimum = self.visit(origin + y / root, self._params, None).optimum
            return -optimum.loglik / self._unit, -self._slope(optimum) / self._unit / root

        for _ in range(3):
            if self._unblocked_slope() < 1e-3 * root:
                break
            origin, (room, normal, reach) = self.best.at, self._walls()
            walls = LinearConstraint(normal, ub=room * root)
            minimize(
                loss, np.zeros_like(origin), (origin,), "SLSQP", jac=True, tol=1e-8,
                options={"maxiter": 20},
                bounds=[(-reach * root, reach * root)] * len(origin), constraints=walls,
            )  # fmt: skip
            if self.best.at is origin:
                break
        at_top = self.best.is_clear and self._unblocked_slope() < 0.03 * root
        return self.best.optimum.status if at_top else Status.STALLED

    def stopped(self, status: Status) -> Optimum:
        """The best parameters so far, with their likelihood on all the pairs."""
        optimum = self.problem.maximize(self._params, hold=self.problem.layout.free)
        return dataclasses.replace(optimum, status=status, steps=self.steps)

    def _maximize(self, at: Vector, start: Params, tolerance: float | None) -> _Visit:
        if self.steps > self._patience:
            raise _NoTopError
        optimum = self.problem.maximize(
            start | self._planes.params(at),
            hold=self._hold,
            objective=self._objective,
            tolerance=max(tolerance or 0.0, self.problem.tolerance),
            most_steps=200 if tolerance is None else 25,
        )
        self.steps += optimum.steps + 1
        if optimum.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return _Visit(at, optimum, self._planes.is_clear(at))

    def _eased(self, params: Params) -> Params:
        """These parameters or, if that is likelier, the same with none close to a bound.

        With a skew at its bound, one value that changes sides makes a hopeless start.
        """
        problem, box = self.problem, self.problem.box
        at = box.encode(params)
        margin = np.minimum(box.stride / 10, (box.upper - box.lower) / 2)
        close = np.minimum(at - box.lower, box.upper - at) < margin / 10
        close = close & ~self._held
        if not close.any():
            return params
        inner = np.where(close, np.clip(at, box.lower + margin, box.upper - margin), at)
        here, there = (problem.evaluate(each, problem.pilot) for each in (at, inner))
        if there is None or (here is not None and here.loss <= there.loss):
            return params
        return box.decode(inner) | {name: params[name] for name in self._hold}

    def _cells_along(
        self, origin: Vector, direction: Vector, params: Params | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Both ends and the middle of every cell on a line, the cell's number, and its jumps."""
        reach = 0.01 + self._planes.distances(origin)[self._planes.length > 0].max()
        band = self._planes.band(origin, 2 * reach, params or self._params)
        low, high, jumps, _ = (each[0] for each in band.along(origin[None], direction[None]))
        finite = np.abs(np.r_[low, high]) < 1e50
        ends = np.r_[low, high][finite]
        low, high = np.maximum(low, ends.min() - 0.01), np.minimum(high, ends.max() + 0.01)
        cells = np.flatnonzero(low < high)
        places = np.linspace(low[cells], high[cells], 3, axis=1).ravel()
        return places, cells.repeat(3), jumps[cells].repeat(3)

    def _slope(self, optimum: Optimum) -> Vector:
        """The gradient of the log likelihood within the cell."""
        planes = self._planes
        return -self._objective.weight * optimum.point.gradient[planes.entries] @ planes.basis

    def _measure_curvature(self, centre: _Visit) -> np.ndarray:
        """That of the profile's continuous part, per unit weight, from the pilot's gradient.

        The steps in `loc` and `beta` are long, so as to take in how the jumps, on average, move
        the other parameters.
        """
        problem, planes, at = self.problem, self._planes, centre.optimum.point.at
        short = 1e-4 * problem.box.stride * (30 if problem.settings.dtype is np.float32 else 1)
        inside = ~self._held & (at - short > problem.box.lower) & (at + short < problem.box.upper)
        d, others = len(centre.at), np.diag(short)[inside]
        steps = np.vstack([0.1 * planes.basis.T @ np.eye(len(at))[planes.entries], others])

        def gradient(step: Vector) -> Vector:
            point = problem.evaluate(at + step, problem.pilot)
            return steps @ (centre.optimum.point if point is None else point).gradient

        here = gradient(np.zeros_like(at))
        long = np.array([gradient(step) - gradient(-step) for step in steps[:d]]) / 2
        own = np.array([gradient(step) - here for step in steps[d:]]).reshape(-1, len(steps))[:, d:]
        ridge = long[:, d:] @ np.linalg.pinv(own, rcond=1e-6) @ long[:, d:].T
        curvature = (long[:, :d] - ridge) / 0.1**2
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        return (vectors * np.maximum(values, 0.02)) @ vectors.T

    def _walls(self) -> tuple[Vector, np.ndarray, float]:
        """The best cell's nearest walls, normal @ step ≤ room, and a box that meets no other."""
        planes, at = self._planes, self.best.at
        distances = planes.distances(at)
        count = min(100 * len(at), len(distances) - 1)
        order = np.argpartition(distances, count)
        near, reach = order[:count], distances[order[count]] / math.sqrt(len(at))
        heights = planes.heights(at)[near]
        room = np.maximum(np.abs(heights) - planes.hair[near], 0.0)
        return room, np.sign(heights)[:, None] * planes.normal[near], min(reach, 1.0)

    def _unblocked_slope(self) -> float:
        """The length of the part of the gradient that no wall of the cell stands against."""
        from scipy.optimize import nnls

        room, normal, _ = self._walls()
        touching, slope = normal[room < 1e-8], self._slope(self.best.optimum) / self._unit
        return float(nnls(touching.T, slope)[1] if len(touching) else np.linalg.norm(slope))
