"""The fit of a model with networks or penalised surfaces, or by stochastic steps."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsk._core.errors import InputError
from jaxsk._core.layout import Params
from jaxsk._core.modules import surfaces_of
from jaxsk._core.progress import Progress
from jaxsk.fitting.optimizer.coordinates import Vector
from jaxsk.fitting.optimizer.minimize import Status
from jaxsk.fitting.optimizer.steppers import Point
from jaxsk.fitting.optimum import find_optimum
from jaxsk.fitting.problem import FLAT, Optimum, Problem
from jaxsk.fitting.surfaces.first_order import Mask, OptaxSteps, default_optimizer, descend
from jaxsk.fitting.surfaces.flatness import seem_flat
from jaxsk.fitting.surfaces.free import networks_in
from jaxsk.fitting.surfaces.held_out import N_FOLDS, Fold, fold_numbers
from jaxsk.fitting.surfaces.penalties import choose_penalties
from jaxsk.latent.observations import has_intervals
from jaxsk.likelihoods.varying.blocks import Blocks
from jaxsk.likelihoods.varying.objective import VaryingObjective
from jaxsk.likelihoods.vecchia.terms import VecchiaTerms
from jaxsk.surfaces.smooth import flat_note

_ENOUGH_HELD = 2000  # values, for the choice of a penalty
_ROUGH = 1e-2  # the whitened gradient that ends a fit on the way; its square is what it leaves
_NEIGHBORS, _ENOUGH_TERMS = 10, 50_000  # of the Vecchia terms that score held-out values
_BLUR = 0.1  # of a two-piece field's jumps, so that the gradient sees them
_CHECK_EVERY, _OPTAX_CHECK_EVERY = 5, 100  # steps
_PATIENCE, _OPTAX_PATIENCE = 12, 4  # checks without a gain
_LEAST_GAIN = 1e-4  # in the mean held-out score
_MOST_STEPS, _MOST_OPTAX_STEPS = 3000, 100_000
_SLOWER = (1.0, 0.3, 0.1)  # the lengths of Optax's steps, each until the score stops rising
_FIRST_WIGGLE = 0.05  # the sd of a network's predictor at the start, in long steps


def needs_training(problem: Problem) -> bool:
    has_open_penalty = None in problem.penalties.values()
    return problem.is_large or has_open_penalty or problem.settings.batch is not None


class Training:
    """Goes from flat surfaces to their penalties, then to the networks, and last to all the rest.

    Attributes:
        notes: What was chosen, in words.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator, bar: Progress) -> None:
        self._problem, self._rng, self._bar = problem, rng, bar
        self._networks, self._steps = networks_in(problem.layout), 0
        self._is_weight = np.zeros(problem.layout.size, bool)
        for name in self._networks:
            where, surface = problem.layout.slices[name], surfaces_of(problem.model)[name]
            self._is_weight[where.start + (not surface.gives_points) : where.stop] = True
        self._fold = fold_numbers(problem.data, rng)
        self.notes: list[str] = []

    def run(self) -> Optimum:
        problem = self._problem
        self._params = problem.start()
        try:
            self._train()
        except KeyboardInterrupt:
            at = problem.box.encode(self._params)
            point = Point(at, 0.0, 0 * at, np.zeros((len(at) * (not problem.is_large),) * 2))
            loglik = self._whole(problem.objective).value_and_gradient(self._params)[0]
            return Optimum(self._params, loglik, point, Status.INTERRUPTED, self._steps)
        optimum = self.finish(self._params)
        return dataclasses.replace(optimum, steps=self._steps + optimum.steps)

    def finish(self, params: Params, hold: tuple[str, ...] = ()) -> Optimum:
        """The maximum on all the data, in all but the networks' weights and what is held."""
        problem = self._problem
        if not problem.is_large:
            return find_optimum(problem, params, hold, self._bar)
        free = ~self._is_weight
        free[problem.layout.positions(hold)] = False
        exact: Any = problem.objective
        point, status, steps = self._descend(params, self._smoothed(exact), free, 1e-12)
        params = problem.box.decode(point.at) | {name: params[name] for name in hold}
        return Optimum(params, exact.value_and_gradient(params)[0], point, status, steps)

    def _train(self) -> None:
        problem = self._problem
        if problem.is_large:
            self._params = self._maximize(self._params, self._smoothed(problem.pilot))
        if problem.settings.likelihood.terms_follow_parameters(problem.model):
            problem.choose_terms(self._params)
        if None in problem.penalties.values():
            self._choose_penalties()
        if self._networks or problem.settings.batch is not None:
            self._stop_early()

    def _choose_penalties(self) -> None:
        problem, whole = self._problem, self._smoothed(self._problem.objective)
        names = [name for name, penalty in problem.penalties.items() if penalty is None]
        self._params = self._maximize(self._params, whole)
        flat = seem_flat(problem, whole, self._params, names, self._rng)
        chosen = {name: FLAT * problem.penalty_unit(name) for name in flat}
        if len(flat) < len(names):
            problem.set_penalties(problem.penalties | chosen)
            count = min(math.ceil(_ENOUGH_HELD * N_FOLDS / problem.data.n_observed), N_FOLDS)
            validation = self._validation(whole)
            folds = [Fold.of(whole, validation, self._fold == k) for k in range(count)]
            usable = [fold for fold in folds if fold.is_usable]
            found, self._params = choose_penalties(
                problem, self._params, usable, self._maximize, self._bar
            )
            chosen |= found
        problem.set_penalties(problem.penalties | chosen)
        for name, penalty in chosen.items():
            if penalty >= FLAT * problem.penalty_unit(name):
                self.notes.append(flat_note(name))

    def _stop_early(self) -> None:
        """Steps on all the free entries, as far as the held-out score rises."""
        problem, settings = self._problem, self._problem.settings
        exact = self._smoothed(problem.objective)
        pilot = exact if problem.pilot is problem.objective else self._whole(problem.pilot)
        fold = Fold.of(exact, self._validation(pilot), self._fold == 0)
        if not fold.is_usable:
            raise InputError("There are too few sites to hold some out: use Linear surfaces.")
        watch = _Watch(problem, fold, self._params, self._bar)
        flat_score, at = watch.score, problem.box.encode(self._with_gains(self._params))
        try:
            if settings.batch is None and settings.optimizer is None:
                self._by_lbfgs(at, fold, watch)
            else:
                self._by_optax(at, fold, watch)
        finally:
            self._params = watch.params
        if self._networks:
            self.notes.append(
                f"The weights of {' and '.join(self._networks)} were trained on four fifths of the "
                "sites, until the mean log density of the others stopped rising. It rose by "
                f"{watch.score - flat_score:.3g}."
            )

    def _by_lbfgs(self, at: Vector, fold: Fold, watch: "_Watch") -> None:
        def goes_on(point: Point) -> bool:
            self._steps += 1
            if self._steps % _CHECK_EVERY == 0:
                watch.check(point.at)
            return watch.idle < _PATIENCE

        # Among many weights, the few other parameters creep along their ridges. So each round ends
        # with those alone, and another follows if that has raised the score.
        problem, point = self._problem, self._problem.gradient_at(at, fold.training)
        while point is not None and watch.idle < _PATIENCE and self._steps < _MOST_STEPS:
            free = np.ones(len(at), bool)
            point, status, _ = descend(
                problem, fold.training, point, free, 1e-12, _MOST_STEPS, goes_on
            )
            if status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            at = problem.box.encode(self._maximize(problem.box.decode(point.at), fold.training))
            watch.idle = _PATIENCE
            watch.check(at)
            point = problem.gradient_at(at, fold.training)

    def _by_optax(self, at: Vector, fold: Fold, watch: "_Watch") -> None:
        settings, training = self._problem.settings, fold.training
        stepper = OptaxSteps(self._problem, at, settings.optimizer or default_optimizer())

        def objectives() -> Iterator[VaryingObjective]:
            for _ in range(_OPTAX_CHECK_EVERY):
                self._steps += 1
                if settings.batch is None or settings.batch >= training.n_rows:
                    yield training
                else:
                    yield training.over(training.blocks.minibatch(settings.batch, self._rng))

        for stepper.share in _SLOWER:
            watch.idle = 0
            while watch.idle < _OPTAX_PATIENCE and self._steps < _MOST_OPTAX_STEPS:
                stepper.run(objectives())
                watch.check(stepper.at)

    def _with_gains(self, params: Params) -> Params:
        """A network that is still flat gets a small gain, so that its weights have a gradient."""
        problem, started = self._problem, dict(params)
        for name, surface in surfaces_of(problem.layout.model(params)).items():
            if name in self._networks and not surface.gives_points and not params[name][1]:
                unit = problem.box.stride[problem.layout.slices[name].start]
                inputs = np.concatenate(surface.inputs(problem.data.sites))
                started[name] = surface.woken(
                    inputs[:: 1 + len(inputs) // 1000], unit, _FIRST_WIGGLE
                )
        return started

    def _maximize(self, params: Params, objective: VaryingObjective) -> Params:
        """Roughly, with the networks' weights as they are."""
        if self._problem.is_large:
            point, status, steps = self._descend(params, objective, ~self._is_weight, 1e-8)
            params = self._problem.box.decode(point.at)
        else:
            optimum = self._problem.maximize(
                params, objective=objective, tolerance=_ROUGH, most_steps=60
            )
            params, status, steps = optimum.params, optimum.status, optimum.steps
        self._steps += steps
        if status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return params

    def _descend(
        self, params: Params, objective: VaryingObjective, free: Mask, tolerance: float
    ) -> tuple[Point, Status, int]:
        start = self._problem.gradient_at(self._problem.box.encode(params), objective)
        if start is None:
            raise InputError(
                "The trained surfaces give some values no density: use a family whose values have "
                "no end, or smaller surfaces."
            )
        return descend(self._problem, objective, start, free, tolerance, _MOST_STEPS)

    def _validation(self, own: VaryingObjective) -> VaryingObjective:
        """Where the model has a joint density, a held-out value is given many neighbours."""
        problem, data = self._problem, self._problem.data
        model = problem.layout.model(self._params)
        is_exact = model.transforms_gaussian and not has_intervals(model, data)
        if problem.settings.likelihood.is_joint or not (is_exact and surfaces_of(model)):
            return own
        terms = VecchiaTerms.of(
            model, data, min(_NEIGHBORS, len(data.sites) - 1), problem.layout.fixed
        )
        size = _ENOUGH_TERMS if len(terms.points) > 2 * _ENOUGH_TERMS else None
        where = problem.settings.dtype, problem.settings.devices
        return VaryingObjective(problem.layout, Blocks.of_vecchia(model, data, terms, size, *where))

    def _whole(self, objective: Any) -> VaryingObjective:
        """The objective in the form that holds sites out, which a stationary model's lacks."""
        if isinstance(objective, VaryingObjective):
            return objective
        problem, kind = self._problem, self._problem.settings.likelihood
        model, data = problem.layout.model(self._params), problem.data
        where = problem.settings.dtype, problem.settings.devices
        if kind.is_joint:
            terms = kind.terms(model, data, None, problem.layout.fixed)
            blocks = Blocks.of_vecchia(model, data, terms, None, *where)
        else:
            pairs = problem.pairs if objective is problem.objective else problem.pilot_pairs
            blocks = Blocks.of_pairs(model, data, pairs, kind.name == "conditional", *where)
        return VaryingObjective(problem.layout, blocks, model.jumps_at_location)

    def _smoothed(self, objective: Any) -> VaryingObjective:
        whole = self._whole(objective)
        return whole.blurred(_BLUR) if self._problem.model.jumps_at_location else whole


class _Watch:
    """Keeps the parameters with the best held-out score.

    Attributes:
        idle: How many checks have passed since the last gain that counts.
    """

    def __init__(self, problem: Problem, fold: Fold, params: Params, bar: Progress) -> None:
        self._problem, self._fold, self._bar = problem, fold, bar
        self.params, self.score, self.idle = params, float(fold.scores(params).mean()), 0
        self._last_gain, self._checks = self.score, 0

    def check(self, at: Vector) -> None:
        params = self._problem.box.decode(at)
        score = float(self._fold.scores(params).mean())
        self.idle, self._checks = self.idle + 1, self._checks + 1
        if score > self._last_gain + _LEAST_GAIN:
            self._last_gain, self.idle = score, 0
        if score > self.score:
            self.params, self.score = params, score
        self._bar.update(self._checks / (self._checks + 20), f"held-out score {self.score:.4f}")
