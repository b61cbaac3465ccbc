"""One likelihood to maximise: a model, its data and pairs, and the parameters that are free."""

import dataclasses
import functools
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, cast

import numpy as np

from jaxsk._backend.devices import Devices
from jaxsk._core.errors import InputError
from jaxsk._core.layout import Layout, Params
from jaxsk._core.modules import (
    evolve,
    in_units,
    surfaces_of,
    values_of,
    with_site_values,
    with_values,
)
from jaxsk._core.progress import Progress
from jaxsk.data import Data
from jaxsk.fitting.initial_guesses import InitialGuesses
from jaxsk.fitting.margin_advice import margin_advice
from jaxsk.fitting.optimizer.coordinates import BoundedCoordinates, Vector
from jaxsk.fitting.optimizer.minimize import Minimizer, Status
from jaxsk.fitting.optimizer.steppers import Point
from jaxsk.fitting.surfaces.free import networks_in, smooths_in
from jaxsk.fitting.surfaces.guesses import SurfaceGuesses
from jaxsk.geometry.neighbors import first_equal
from jaxsk.likelihoods.full import Full
from jaxsk.likelihoods.likelihood import Likelihood
from jaxsk.likelihoods.objective import Objective
from jaxsk.likelihoods.varying.objective import VaryingObjective
from jaxsk.models import Model
from jaxsk.pairs import Pairs

MOST_DENSE = 400  # free entries, up to which a fit works with their information matrix
FLAT = 1e4  # the penalty that holds a smooth surface flat, in its `penalty_unit`
_RENEWALS = 12  # of the whitening, in one climb
_NO_MATRIX = np.zeros((0, 0))


class Settings(NamedTuple):
    """The options of `fit`, checked."""

    fixed: tuple[str, ...]
    likelihood: Likelihood
    optimizer: Any
    dtype: type
    devices: Devices
    batch: int | None = None


@dataclasses.dataclass(frozen=True)
class Optimum:
    """Where a climb ended. `params` are those of the centred data."""

    params: Params
    loglik: float
    point: Point
    status: Status
    steps: int


@dataclasses.dataclass(frozen=True, order=True)
class _Guess:
    n_flat: float  # ranked first, since a climb cannot move a parameter that has no slope
    loss: float
    params: Params = dataclasses.field(compare=False)


class Problem:
    """A bound model with its data. It must be built and used under `own_settings`.

    Where their effect adds to `loc`, covariates are centred when that is free, and in float32 the
    values too, which changes `loc` and nothing else. The inputs of a `Linear` surface are centred
    as well, which changes its intercept. `model`, `data` and all parameters here are those of the
    centred data, and `restore` undoes that.

    Attributes:
        is_large: Whether the free entries are too many for a matrix of them. A `Point` then has no
            information, and `maximize` does not serve.
        penalties: That of each free `Smooth` surface.
    """

    def __init__(self, model: Model, data: Data, pairs: Pairs, settings: Settings) -> None:
        self.settings, self.pairs = settings, pairs
        self.layout = Layout.of(model, settings.fixed)
        self.ties = margin_advice(model, data)
        self._given, self._given_layout, self._surfaces = model, self.layout, surfaces_of(model)
        self.data = self._centre(model, data)
        self.model = self.layout.model(self.shift(model.params))
        self.is_large = self.layout.size > MOST_DENSE or bool(networks_in(self.layout))
        self.penalties = {name: each.penalty for name, each in smooths_in(self.layout).items()}
        guesses = SurfaceGuesses if self._surfaces else InitialGuesses
        self._guesses = guesses(self.model, self.data, pairs, settings.fixed)
        sizes = self._guesses.magnitudes
        ends = settings.devices.from_all_hosts([sizes.shortest, sizes.longest])
        sizes = sizes._replace(shortest=ends[:, 0].min(), longest=ends[:, 1].max())
        self.magnitudes, single = sizes, settings.dtype is np.float32
        self.box = BoundedCoordinates(
            self.layout, self.model.params, data.sites.space, sizes, single
        )
        self._noise = 1e-5 if single else 1e-9
        self._ridge = 1e-2 / data.n_observed

        self.choose_terms(self.model.params)

    def choose_terms(self, params: Params) -> None:
        """Sets up the likelihood, with any neighbours that are near at these parameters."""
        settings, model = self.settings, self.layout.model(params)
        found = settings.likelihood.objectives(
            model, self.layout, self.data, self.pairs, settings.dtype, settings.devices
        )
        self.objective, self.pilot, self.pilot_pairs = found.exact, found.pilot, found.pilot_pairs
        self.tolerance = 1e-5 if settings.dtype is np.float32 else found.tolerance
        self.n_merged = found.n_merged
        if self.penalties:
            self.set_penalties(self.penalties)

    def set_penalties(self, penalties: Mapping[str, float | None]) -> None:
        """Puts them on the objective and its pilot. One that is `None` holds its surface flat."""
        exact, pilot = cast(VaryingObjective, self.objective), cast(VaryingObjective, self.pilot)
        self.penalties, vector = dict(penalties), self.penalty_vector(penalties)
        self.objective = self.pilot = exact.penalized(vector)
        if pilot is not exact:
            self.pilot = pilot.penalized(vector * pilot.weight / exact.weight)

    def penalty_vector(self, penalties: Mapping[str, float | None]) -> Vector:
        """What multiplies half the square of each free entry."""
        vector = np.zeros(self.layout.size)
        for name, penalty in penalties.items():
            size = FLAT * self.penalty_unit(name) if penalty is None else penalty
            vector[self.layout.slices[name]] = size * self._surfaces[name].roughness
        return vector

    def penalty_unit(self, name: str) -> float:
        """A penalty that about halves the longest wave of a `Smooth` surface."""
        return float(self.objective.weight / self.box.stride[self.layout.slices[name].start] ** 2)

    def penalty_at(self, params: Params) -> float:
        """By how much the objective lies below the log likelihood."""
        return float(self.penalty_vector(self.penalties) @ self.layout.vector(params) ** 2 / 2)

    def shift(self, params: Params, sign: float = 1.0) -> Params:
        """The parameters that give the centred data the likelihood that `params` give the data."""
        trend = 0.0 if self._centre_x is None else self._centre_x @ params["beta"]
        moved = params | {"loc": np.asarray(params["loc"] + sign * (trend - self._centre_z))}
        for name, surface in self._surfaces.items():
            moved[name] = params[name] + sign * surface.centring_shift(params[name])
        return moved

    def centring_size(self, params: Params) -> np.ndarray:
        """How large the terms that `shift` adds to `loc` can be, which tells its rounding."""
        if self._centre_x is None:
            return np.abs(self._centre_z)
        slopes = np.abs(params["beta"]) + self.magnitudes.beta.reshape(np.shape(params["beta"]))
        return np.abs(self._centre_z) + np.abs(self._centre_x) @ slopes

    def restore(self, params: Params) -> Model:
        """The model of the data as they were given."""
        fixed = {name: self._given.params[name] for name in self.settings.fixed}
        moved = {name: x for name, x in fixed.items() if name == "loc" or name in self._surfaces}
        model = self._given_layout.model(self.shift(params, -1.0) | moved)
        if not self.penalties:
            return model
        surfaces = surfaces_of(model)
        chosen = {name: evolve(surfaces[name], penalty=x) for name, x in self.penalties.items()}
        return with_site_values(model, chosen)

    def start(self, objective: Objective | None = None) -> Params:
        """The best of the model's own values and of the guesses, by the pilot unless told."""
        own, margins = self.model.params, self._guesses.margins()
        score = functools.partial(self._score, objective or self.pilot)

        def with_best_dependence(margin: Params) -> _Guess:
            return min(score(margin | each) for each in self._guesses.dependences())

        first = with_best_dependence(margins[0])
        best = min([first, *(score(first.params | each) for each in margins[1:])])
        if first.loss == np.inf or not self.model.location_rule.has_link:
            # That margin could not judge the dependence: values lie outside its support, or the
            # family's guesses are in the wrong units.
            others = self._guesses.other_margins()
            best = min([best, *(score(first.params | each) for each in others)])
            best = min(best, with_best_dependence(best.params))
        moved = {name: best.params[name] for name in self._guesses.stationary()}
        best = min(best, score(own | moved))
        if best.loss == np.inf:
            at = self.box.encode(best.params)
            self.box.pull_back(at, np.zeros(len(at)))  # a chart that fails says why
            raise _not_finite()
        return best.params

    def after_pilot(self, params: Params, hold: Collection[str]) -> Params:
        """Pairs leave out duplicate rows, and so can lose the nugget that a joint density needs."""
        may_move = self.settings.likelihood == Full() and "nugget" in {*self.layout.free} - {*hold}
        if not may_move or first_equal(self.data.sites.points) is None:
            return params
        return params | {"nugget": np.asarray(np.maximum(params["nugget"], 0.05))}

    def evaluate(self, at: Vector, objective: Objective) -> Point | None:
        """The loss at a point of the box, or `None` where the model or its likelihood fails."""
        if self.is_large:
            return self.gradient_at(at, objective)
        try:
            params = self.box.decode(at)
            self.layout.model(params).check_space(self.data.sites.space)
            jacobian = self.box.jacobian(at)
        except InputError:
            return None
        found = objective(params)
        if not found.is_finite:
            return None
        share = 1 / objective.weight
        information = jacobian.T @ found.information @ jacobian * share
        return Point(at, -found.loglik * share, -jacobian.T @ found.gradient * share, information)

    def gradient_at(self, at: Vector, objective: Objective) -> Point | None:
        """`evaluate` of a `VaryingObjective`, with no information."""
        try:
            params = self.box.decode(at)
            self.layout.model(params).check_space(self.data.sites.space)
            loglik, gradient = cast(VaryingObjective, objective).value_and_gradient(params)
            if not np.isfinite(loglik + gradient.sum()):
                return None
            share = 1 / objective.weight
            return Point(at, -loglik * share, -self.box.pull_back(at, gradient) * share, _NO_MATRIX)
        except InputError:
            return None

    def maximize(
        self,
        params: Params,
        *,
        hold: Collection[str] = (),
        objective: Objective | None = None,
        tolerance: float | None = None,
        most_steps: int = 1000,
        progress: Progress | None = None,
        curvature: np.ndarray | None = None,
    ) -> Optimum:
        """Maximises the objective from `params`, with the parameters in `hold` kept as they are.

        `curvature` is a guess at the Hessian of the loss, in the coordinates of the box.
        """
        objective, at = objective or self.objective, self.box.encode(params)
        tolerance = max(tolerance or self.tolerance, 1e-6 * (self.settings.optimizer is not None))
        lower, upper = self.box.lower.copy(), self.box.upper.copy()
        for where in (self.layout.slices[name] for name in hold):
            lower[where] = upper[where] = at[where]
        start = self.evaluate(at, objective)
        if start is None:
            raise _not_finite()

        def report(point: Point, slope: float) -> None:
            if progress is not None:
                done = np.clip(math.log(max(slope, tolerance)) / math.log(tolerance), 0, 1)
                progress.update(done, f"log likelihood {-point.loss * objective.weight:,.2f}")

        stepper, optimizer = None, self.settings.optimizer
        if optimizer is not None:
            from jaxsk.fitting.optimizer.optax_stepper import OptaxStepper  # which loads Optax

            sizes = {name: len(entries) for name, entries in self.layout.entries.items()}
            stepper = functools.partial(OptaxStepper, optimizer=optimizer, sizes=sizes)
        # A joint likelihood's scores tell its curvature, so far as the model is right.
        likelihood = self.settings.likelihood
        is_told = likelihood.is_joint and not likelihood.terms_follow_parameters(self.model)
        renewals = _RENEWALS if is_told and optimizer is None else 0
        point, status, steps = Minimizer(
            lambda at: self.evaluate(at, objective), lower, upper, self.box.stride,
            tolerance, self._noise, self._ridge, stepper, report, renewals, curvature,
        ).run(start, most_steps)  # fmt: skip
        params = self.box.decode(point.at) | {name: params[name] for name in hold}
        return Optimum(params, -point.loss * objective.weight, point, status, steps)

    def flat_names(self, point: Point) -> list[str]:
        """The free parameters with an entry on which no pair depends at this point."""
        if self.is_large:
            return []
        is_flat = point.information.diagonal() * self.box.stride**2 < 1e-14
        return [name for name in self.layout.free if is_flat[self.layout.slices[name]].any()]

    def canonical(self, optimum: Optimum) -> Optimum:
        """The same optimum, with the values that are reported where several give one model."""
        latent, names = self.layout.model(optimum.params).latent, set(self.layout.free)
        if not latent.is_stationary:
            return optimum
        has_third_axis = self.data.sites.space.dim > 2
        if latent.needs_direction and has_third_axis and "vertical_ratio" not in names:
            # The lengthscales are also those along z, which no turn in the plane makes up for.
            names -= in_units(latent, "distance").keys()
        free = with_values(latent, {name: name in names for name in optimum.params})
        params = optimum.params | values_of(latent.canonical(free, self.model.latent))
        if np.array_equal(*map(self.layout.vector, (params, optimum.params))):
            return optimum
        at, box = self.box.encode(params), self.box
        for bound in (box.lower, box.upper):  # rounding must not lift an estimate off its bound
            at = np.where(np.abs(at - bound) < 1e-9 * box.stride, bound, at)
        point = self.evaluate(at, self.objective) or optimum.point
        return dataclasses.replace(optimum, params=params, point=point)

    def _score(self, objective: Objective, guess: Params) -> _Guess:
        """The first host's guess, moved into the box, with its loss."""
        own = self.model.params
        free = {name: _like(guess[name], own[name]) for name in self.layout.free if name in guess}
        at = self.settings.devices.from_all_hosts(self.box.encode(own | free))[0]
        point = self.evaluate(at, objective)
        if point is None:
            return _Guess(np.inf, np.inf, self.box.decode(at))
        return _Guess(len(self.flat_names(point)), point.loss, self.box.decode(at))

    def _centre(self, model: Model, data: Data) -> Data:
        self._centre_x, self._centre_z, sites = None, np.zeros(()), data.sites
        rule, means = model.location_rule, {}
        if rule.adds_to_loc and rule.uses_covariates and "loc" in self.layout.free:
            self._centre_x = sites.covariates.reshape(-1, len(sites.covariate_names)).mean(axis=0)
            data = evolve(data, sites=evolve(sites, covariates=sites.covariates - self._centre_x))
            means = dict(zip(sites.covariate_names, self._centre_x, strict=True))
        if self._surfaces:
            centred = {name: each.centred(means) for name, each in self._surfaces.items()}
            self.layout = Layout.of(with_site_values(model, centred), self.settings.fixed)
        if self.settings.dtype is np.float32 and model.location_rule.adds:
            self._centre_z = np.nanmean(data.cube, axis=(0, 1)).reshape(np.shape(model.loc))
            data = evolve(data, values=data.values - self._centre_z)
        return data


def _like(guess: Any, own: np.ndarray) -> np.ndarray:
    return np.broadcast_to(np.squeeze(guess) if not np.ndim(own) else guess, np.shape(own))


def _not_finite() -> InputError:
    return InputError(
        "The likelihood is not finite at any starting value. Check the fixed parameters; sites "
        "that coincide need a nugget under the full likelihood."
    )
