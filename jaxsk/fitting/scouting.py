"""A short cut for costly pair densities: most of the climb is made on a sample of the pairs.

A sample can mistake the sign of a weak skew, or lose a weak dependence, and no slope may lead back
from there. So its maximum serves as a start only if it determines every parameter clearly.
"""

import dataclasses

from jaxsk._core.errors import InputError
from jaxsk._core.progress import Progress
from jaxsk.fitting.fit_checks import is_clear
from jaxsk.fitting.optimizer.minimize import Status
from jaxsk.fitting.optimum import find_optimum
from jaxsk.fitting.problem import Optimum, Problem
from jaxsk.fitting.sample_hessian import sample_hessian
from jaxsk.likelihoods.pairwise import every_nth

_ROWS, _FEWEST_PAIRS = 3000, 200  # of a sample
_LEAST_STEP = 6  # from one of its pairs to the next, below which it saves too little
_TOLERANCE, _MOST_STEPS = 3e-3, 60


def scouted_optimum(problem: Problem, bar: Progress) -> Optimum | None:
    """The maximum, from that of a sample; or `None` if the fit should go the long way."""
    settings, data = problem.settings, problem.data
    if not _is_costly(problem):
        return None
    count = settings.devices.from_all_hosts(len(problem.pairs)).min()
    step = int(min(count * data.n_replicates / _ROWS, count / _FEWEST_PAIRS))
    if step < _LEAST_STEP:
        return None
    pairs = every_nth(problem.pairs, step, data.n_variables)
    sample = settings.likelihood.objectives(
        problem.model, problem.layout, data, pairs, settings.dtype, settings.devices
    ).exact
    try:
        start = problem.start(sample)
        rough = problem.maximize(
            start, objective=sample, tolerance=_TOLERANCE, most_steps=_MOST_STEPS
        )
        if rough.status is Status.INTERRUPTED:
            return dataclasses.replace(rough, loglik=problem.objective(rough.params).loglik)
        n_pairs = min(data.n_observed / 2, count * data.n_replicates / step)
        if not is_clear(problem, rough, n_pairs):
            return None
        curvature = sample_hessian(problem, sample, rough.point)
        optimum = find_optimum(problem, rough.params, bar=bar, curvature=curvature)
    except InputError:  # a value that the sample lacks may lie outside the support
        return None
    if optimum.status not in (Status.CONVERGED, Status.INTERRUPTED):
        return None
    return dataclasses.replace(optimum, steps=rough.steps + optimum.steps)


def _is_costly(problem: Problem) -> bool:
    """Whether the pairs take most of the time, in a plain climb of a smooth likelihood."""
    model, settings = problem.model, problem.settings
    if settings.likelihood.is_joint or settings.optimizer is not None or problem.penalties:
        return False
    return not (model.is_gaussian or model.transforms_gaussian or model.jumps_at_location)
