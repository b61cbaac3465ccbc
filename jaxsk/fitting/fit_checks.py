"""What a user should know about an estimate: bounds that it reached, and what the data left open.

These are rough screens, made from what the fit has already computed. They are not tests.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxsk._core.modules import in_units, values_of
from jaxsk.data.checks import describe_copies
from jaxsk.fitting.discontinuous.search import jumping_names
from jaxsk.fitting.optimizer.minimize import Status
from jaxsk.fitting.problem import Optimum, Problem
from jaxsk.models.location import LocationRule
from jaxsk.surfaces.evaluation import stationary

_NULL_ERRORS = 3.0  # an estimate within so many rough standard errors of its null is not told apart
_LEAST_GAIN = 6.0  # over independent sites; on white noise twice the gain is about χ² with 2 df
_CLEAR_GAIN = 0.05  # for each term of a sample, which leaves no need to ask all the terms


class FitChecks(NamedTuple):
    on_bound: dict[str, str]
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]


def check_fit(problem: Problem, optimum: Optimum, held: tuple[str, ...]) -> FitChecks:
    layout, box, data = problem.layout, problem.box, problem.data
    labels = layout.labels(data.sites.covariate_names, data.variables)
    names = [name for name, entries in layout.entries.items() for _ in entries]
    values, sides = layout.vector(optimum.params), box.sides(optimum.point.at)
    inside = np.array(
        [s is None and n not in held for s, n in zip(sides, names, strict=True)], bool
    )
    errors = _rough_errors(problem, optimum, inside, data.n_observed / 2)
    independent = _is_independent(problem, optimum)
    on_bound, unidentified, notes = {}, [], []
    correlation = in_units(problem.model.latent, "distance", "time")
    for k, (name, label) in enumerate(zip(names, labels, strict=True)):
        surface = layout.declarations[name].surface
        if name in held or (surface is not None and not surface.is_parametric):
            continue
        side = sides[k]
        if side:
            on_bound[name] = side
            notes.append(f"{label} is on its {side} bound, {values[k]:.4g}.")
        elif independent and name in ("nugget", *correlation):
            unidentified.append(name)
            notes.append(f"{label} is not identified: the pairs show no spatial correlation.")
        elif why := _why_unidentified(problem, name, optimum.point.at[k], errors[k], box.stride[k]):
            unidentified.append(name)
            notes.append(f"{label} is not identified: {why}.")
    notes += stationary(layout.model(optimum.params)).advice(on_bound)
    notes += _on_location(problem)
    notes += problem.ties + describe_copies(data)
    return FitChecks(on_bound, tuple(dict.fromkeys(unidentified)), tuple(notes))


def is_clear(problem: Problem, optimum: Optimum, n_pairs: float) -> bool:
    """Whether so many independent pairs determine every estimate. The nugget alone may be 0."""
    names = [name for name, entries in problem.layout.entries.items() for _ in entries]
    at, sides = optimum.point.at, problem.box.sides(optimum.point.at)
    errors = _rough_errors(problem, optimum, np.array([not side for side in sides], bool), n_pairs)
    return optimum.status is Status.CONVERGED and all(
        (name, side) == ("nugget", "lower") if side else not _why_unidentified(problem, name, *rest)
        for name, side, *rest in zip(names, sides, at, errors, problem.box.stride, strict=True)
    )


def _why_unidentified(problem: Problem, name: str, at: float, error: float, stride: float) -> str:
    """The reason, if any, for one entry of a parameter, in the coordinates of the box."""
    declaration = problem.layout.declarations[name]
    # The rough errors are far too large for a correlation, which many pairs inform at once.
    null = None if name in values_of(problem.model.latent) else declaration.null
    if null is None or declaration.chart is not None:
        return "the likelihood is nearly flat in it" if error > stride else ""
    origin = 0.0 if math.isinf(null) else null
    # Near a singular null the data see a power of the parameter, whose error is larger.
    reach = _NULL_ERRORS * (2.5 if declaration.singular else 1.0)
    return f"the data hardly tell it from {null:g}" if abs(at - origin) < reach * error else ""


def _rough_errors(
    problem: Problem, optimum: Optimum, inside: np.ndarray, n_pairs: float
) -> np.ndarray:
    """Standard errors in the box, as if the observations made up so many independent pairs."""
    if problem.is_large:
        return np.zeros(len(inside))
    stride = problem.box.stride[inside]
    scaled = optimum.point.information[np.ix_(inside, inside)] * stride * stride[:, None]
    values, vectors = np.linalg.eigh(scaled * n_pairs)
    errors = np.zeros(len(inside))
    errors[inside] = stride * np.sqrt(vectors**2 @ (1 / np.maximum(values, 1e-9)))
    return errors


def _is_independent(problem: Problem, optimum: Optimum) -> bool:
    """Whether the pairs are about as likely with no correlation between sites."""
    scales, sizes = in_units(problem.model.latent, "distance", "time"), problem.magnitudes
    if problem.is_large or not problem.model.latent.is_stationary:
        return False
    if not scales.keys() <= set(problem.layout.free):
        return False
    least = 1e-6 * (min(sizes.shortest, sizes.times[0]) if len(scales) > 1 else sizes.shortest)
    vanishing = {name: np.full_like(value, least) for name, value in scales.items()}
    weight = problem.settings.devices.from_all_hosts(problem.pairs.weight.mean()).mean()
    if problem.pilot is not problem.objective and problem.settings.likelihood.is_joint:
        ours, alone = (problem.pilot(optimum.params | each).loglik for each in ({}, vanishing))
        if ours - alone > _CLEAR_GAIN * problem.pilot.weight:
            return False
    return (
        optimum.loglik - problem.objective(optimum.params | vanishing).loglik < _LEAST_GAIN * weight
    )


def _on_location(problem: Problem) -> list[str]:
    """What a fit cannot do for a family whose `loc` is no shift of the values."""
    model = problem.model
    notes: list[str] = []
    rule, family = model.location_rule, type(model.source).__name__
    if rule.adds_to_loc:
        return notes
    if rule.uses_covariates and type(rule) is LocationRule:
        notes.append(
            f"The loc of {family} is no shift of the values, but covariates @ beta is one: it is "
            "not added to loc. For an effect on the scale of a logarithm, fit the logarithms."
        )
    if jumping_names(problem, ()):
        notes.append(
            f"The loc of {family} is no shift of the values, so its jumps were not searched: "
            "this may be a local maximum."
        )
    return notes
