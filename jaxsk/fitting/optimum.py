"""From a start to the maximum: a pilot likelihood first, and a second try from a plateau."""

import dataclasses

import numpy as np

from jaxsk._core.layout import Params
from jaxsk._core.modules import surfaces_of
from jaxsk._core.progress import Progress
from jaxsk.fitting.discontinuous.blurring import maximize_blurred
from jaxsk.fitting.discontinuous.search import jumping_names, maximize_over_jumps
from jaxsk.fitting.optimizer.minimize import Status
from jaxsk.fitting.problem import Optimum, Problem
from jaxsk.fitting.sample_hessian import sample_hessian


def find_optimum(
    problem: Problem,
    params: Params,
    hold: tuple[str, ...] = (),
    bar: Progress | None = None,
    curvature: np.ndarray | None = None,
) -> Optimum:
    """The maximum from this start: first of the cheaper pilot likelihood, where there is one.

    `curvature` is as for `Problem.maximize`, and serves the first climb.
    """
    if jumping_names(problem, hold) and (problem.model.has_margin or surfaces_of(problem.model)):
        return maximize_blurred(problem, params, hold, bar)
    if jumping_names(problem, hold) and problem.model.location_rule.adds:
        return maximize_over_jumps(problem, params, hold, bar)
    if problem.settings.likelihood.terms_follow_parameters(problem.model):
        # What is near then depends on the parameters, and must hold still in the last climb.
        problem.choose_terms(params)
        rough = problem.maximize(params, hold=hold, objective=problem.pilot, tolerance=1e-2)
        if rough.status is Status.INTERRUPTED:
            return dataclasses.replace(rough, loglik=problem.objective(rough.params).loglik)
        params = rough.params
        problem.choose_terms(params)
    optimum = _maximize(problem, params, hold, bar, curvature)
    flat = tuple(name for name in problem.flat_names(optimum.point) if name not in hold)
    if not flat or optimum.status is Status.INTERRUPTED:
        return optimum
    # A step that mends the margin can take a range below the shortest pair, and no slope leads
    # back from there. So climb again, with the margin settled first.
    again = _maximize(problem, params, hold + flat, bar)
    if again.status is not Status.INTERRUPTED:
        again = _maximize(problem, again.params, hold, bar)
    best = max(optimum, again, key=lambda each: each.loglik)
    status = again.status if again.status is Status.INTERRUPTED else best.status
    return dataclasses.replace(best, status=status, steps=optimum.steps + again.steps)


def _maximize(
    problem: Problem,
    params: Params,
    hold: tuple[str, ...],
    bar: Progress | None,
    curvature: np.ndarray | None = None,
) -> Optimum:
    if problem.pilot is problem.objective:
        return problem.maximize(params, hold=hold, progress=bar, curvature=curvature)
    first = problem.maximize(
        params,
        hold=hold,
        objective=problem.pilot,
        tolerance=1e-4,
        progress=bar,
        curvature=curvature,
    )
    if first.status is Status.INTERRUPTED:
        return dataclasses.replace(first, loglik=problem.objective(first.params).loglik)
    is_joint = problem.settings.likelihood.is_joint  # whose information is near its Hessian
    curvature = None if is_joint else sample_hessian(problem, problem.pilot, first.point)
    start = problem.after_pilot(first.params, hold)
    second = problem.maximize(start, hold=hold, progress=bar, curvature=curvature)
    return dataclasses.replace(second, steps=first.steps + second.steps)
