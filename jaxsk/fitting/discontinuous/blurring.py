"""The maximum for a copula of a two-piece field, whose jumps move with all the margin's parameters.

The jumps are blurred, so that gradients see their trend, and then sharpened step by step. The
likelihood has many small peaks, and the one that is found lies among the highest.
"""

import dataclasses
from typing import Any

from jaxsk._core.layout import Params
from jaxsk._core.progress import Progress
from jaxsk.fitting.discontinuous.search import jumping_names
from jaxsk.fitting.optimizer.minimize import Status
from jaxsk.fitting.problem import Optimum, Problem

_BLURS = (0.3, 0.1, 0.03, 0.01, 0.003)  # in the standard field


def maximize_blurred(
    problem: Problem, params: Params, hold: tuple[str, ...], bar: Progress | None
) -> Optimum:
    """The best, by the likelihood itself, of the maxima at each blur."""
    exact: Any = problem.objective
    found, steps = [], 0
    for blur in _BLURS:
        smooth = exact.blurred(blur)
        optimum = problem.maximize(
            params, hold=hold, objective=smooth, tolerance=1e-4, most_steps=200, progress=bar
        )
        params, steps = optimum.params, steps + optimum.steps
        found.append(dataclasses.replace(optimum, loglik=exact(params).loglik))
        if optimum.status is Status.INTERRUPTED:
            return dataclasses.replace(found[-1], steps=steps)
    converged = [each for each in found if each.status is Status.CONVERGED]
    best = max(converged or found, key=lambda each: each.loglik)
    # With the jumps held still, the other parameters are smooth, and go to their own maximum.
    last = problem.maximize(best.params, hold=(*hold, *jumping_names(problem, hold)), progress=bar)
    status = last.status if best.status is Status.CONVERGED else best.status
    return dataclasses.replace(last, status=status, steps=steps + last.steps)
