"""One step of Hamiltonian Monte Carlo in all that is continuous, given the partitions.

It moves the shared parameters, every σ and z, and the imputed values at once. Each move of the
parameters costs a Cholesky factor and a gradient through it, so the others take several short
leapfrog steps within one long step of theirs. The scheme is symmetric and keeps volume. A
trajectory may be steered by approximations, but its two ends are judged by the exact density.
"""

import math
from typing import Any

import jax
import numpy as np

from jaxsk.bayes.partitioned import cholesky, density
from jaxsk.bayes.partitioned.coordinates import Vector, unflatten
from jaxsk.bayes.partitioned.distances import Distances
from jaxsk.bayes.partitioned.plan import Plan
from jaxsk.bayes.partitioned.state import CensoredData, State
from jaxsk.bayes.partitioned.tuning import StepAndMass, Visit

_DURATION = 4.4  # of a trajectory, in the unit of the imputed values' spread; half without cells
_FORGIVEN = 0.3  # the share of a climb that the warm-up lets pass as error
_MOST_STEPS = 20
_LARGE = 150  # sites, from which the work on their matrix outweighs the rest
_LEAST_PIVOT = 0.05  # of the Cholesky factor, for a gradient in single precision


class _Target:
    """The log posterior density as a function of the coordinates, at a state's partitions."""

    def __init__(
        self, plan: Plan, observed: CensoredData, state: State, precision: np.ndarray
    ) -> None:
        self._plan, self._observed, self._state = plan, observed, state
        self._is_root_free = any(name in plan.priors for name in plan.correlation_names)
        self._flat = plan.coordinates.flatten(state.params)
        self._matrix, self._root = state.correlation, state.root
        self._partitions = jax.device_put((state.cells.unit, state.member, precision))
        self._precision = precision
        self.start = plan.coordinates.position(self._flat)
        _, self._slopes, self._bends = plan.coordinates.values(self.start)

    def latents(self) -> np.ndarray:
        """The coordinates of the state's imputed values and cells."""
        to_latents = self._plan.compiled(density.to_latents)
        return np.asarray(to_latents(self._observed, self._state, self._precision))

    def move_to(self, x: Vector, distances: Distances) -> None:
        """Sets the shared parameters, and factors their correlation matrix."""
        plan = self._plan
        self._flat = self._flat.copy()
        self._flat[plan.coordinates.free], self._slopes, self._bends = plan.coordinates.values(x)
        if self._is_root_free:
            factor = plan.compiled(cholesky.cholesky, 1)
            self._matrix, self._root = factor(plan.layout, self._correlation(), distances)

    def at(self, latents: Any) -> density.Density:
        plan = self._plan
        given = plan.packed, self._observed, *self._partitions, self._root
        evaluate = plan.compiled(density.log_density, 1)
        return evaluate(plan.coordinates.shapes, *given, self._flat, latents)

    def value(self, found: density.Density) -> float:
        """The log density, with the Jacobian of the shared coordinates."""
        return float(found.value) + np.log(self._slopes).sum()

    def gradient(self, found: list[density.Density]) -> Vector:
        """The mean gradient in the shared coordinates, of densities since the last move."""
        plan = self._plan
        total = np.sum([np.asarray(each.by_params) for each in found], axis=0)
        if self._is_root_free:
            # A gradient only steers. Single precision serves, unless the matrix is near singular.
            is_single = len(self._root) >= _LARGE and np.diagonal(self._root).min() > _LEAST_PIVOT
            dtype = np.float32 if is_single else np.float64
            given = plan.layout, dtype, self._correlation(), plan.gridded, plan.places, self._root
            through = plan.compiled(cholesky.pull_back, 2)(*given, [f.by_root for f in found])
            total = total + plan.coordinates.flatten({n: np.asarray(x) for n, x in through.items()})
        return total[plan.coordinates.free] / len(found) * self._slopes + self._bends

    def state(self, found: density.Density) -> State:
        """The state at which this density was found."""
        plan, state = self._plan, self._state
        values = plan.compiled(density.to_values)(self._observed, state.member, self._root, found)
        whitener = plan.compiled(cholesky.invert)(self._root)
        params = unflatten(plan.coordinates.shapes, self._flat)
        cells = state.cells._replace(a=found.a, u=found.u)
        return State(params, values, cells, state.member, self._matrix, self._root, whitener)

    def _correlation(self) -> dict[str, Any]:
        params = unflatten(self._plan.coordinates.shapes, self._flat)
        return {name: params[name] for name in self._plan.correlation_names}


def log_posterior(plan: Plan, state: State) -> float:
    """The log density of a state's coordinates."""
    no_precision = np.zeros((2 * plan.knots, state.values.shape[1]))
    target = _Target(plan, plan.observed, state, no_precision)
    return target.value(target.at(target.latents()))


def hamiltonian_step(
    plan: Plan,
    observed: CensoredData,
    state: State,
    tuning: StepAndMass,
    rng: np.random.Generator,
    is_warmup: bool,
) -> tuple[State, float, Visit | None]:
    """The next state, the chance that the trajectory had, and its end if that was accepted.

    From a bad start, the scheme gains energy in proportion to its climb, and would be refused at
    any useful step size. So the warm-up forgives a part of any climb beyond those of chance.
    """
    seen, has_cells = np.asarray(observed.seen), plan.region is not None
    in_cell = np.asarray(state.member) == np.arange(plan.knots)[:, None, None]
    counts = np.sum(seen & in_cell, axis=1)
    strides = np.vstack([~seen, tuning.cell_steps(counts)]) if has_cells else ~seen
    inner = 3 if len(seen) >= _LARGE else 2  # steps of the latents within one of the parameters
    inner = inner if strides.any() else 1
    step = tuning.step * rng.uniform(0.8, 1.2)
    long, short = step * tuning.factor, step / inner * strides
    half = short / 2
    duration = (_DURATION if has_cells else _DURATION / 2) * rng.uniform(0.35, 1.15)
    with np.errstate(all="ignore"):  # a trajectory that overflows is refused
        target = _Target(plan, observed, state, tuning.precision(counts))
        x, latents = target.start, target.latents()
        p, q = rng.standard_normal(x.shape), rng.standard_normal(latents.shape)
        before, kinetic = target.value(target.at(latents)), (p @ p + np.sum(q * q)) / 2
        for _ in range(min(math.ceil(duration / tuning.step), _MOST_STEPS)):
            x = x + long @ p / 2
            target.move_to(x, plan.gridded)
            found, ahead = [], latents + half * q
            for _ in range(inner):
                latents = ahead
                found.append(target.at(latents))
                q += short * np.asarray(found[-1].by_latents)
                ahead = latents + short * q
            latents = latents + half * q
            gradient = target.gradient(found)
            p = p + gradient @ long
            x = x + long @ p / 2
            if not np.isfinite(p).all():
                return state, 0.0, None
        target.move_to(x, plan.distances)
        end = target.at(latents)
        climb = target.value(end) - before
        change = climb + kinetic - (p @ p + np.sum(q * q)) / 2
        if is_warmup:
            change += _FORGIVEN * max(climb - 2 * math.sqrt(q.size), 0)
    chance = math.exp(min(float(change), 0)) if np.isfinite(change) else 0.0
    if rng.random() >= chance:
        return state, chance, None
    by_cells = np.asarray(end.by_latents)[len(seen) :]
    return target.state(end), chance, Visit(x, gradient, by_cells, counts)
