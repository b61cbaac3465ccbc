"""The same fit to other values, and what to say when many such refits fail."""

from jaxsk._backend.devices import Devices
from jaxsk._core.errors import InputError, warn
from jaxsk.data import Data
from jaxsk.fitting.optimizer.minimize import Status
from jaxsk.fitting.optimum import find_optimum
from jaxsk.fitting.problem import Optimum, Problem
from jaxsk.fitting.result import FitResult
from jaxsk.models import Model
from jaxsk.uncertainty.estimate import own_pairs, problem_like


def refit(
    result: FitResult,
    model: Model,
    data: Data,
    guesses: bool = True,
    devices: Devices | None = None,
) -> tuple[Problem, Optimum] | None:
    """The same fit to other values, or `None` if it fails.

    With `guesses`, as in `fit`, a guess from the data is the start where it beats `model`.
    """
    devices = devices or Devices.of(None)
    pairs = own_pairs(result, devices)
    try:
        problem = problem_like(result, model, data, pairs, devices)
        start = problem.start() if guesses else problem.model.params
        optimum = problem.canonical(find_optimum(problem, start))
    except InputError:
        return None
    if optimum.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return (problem, optimum) if optimum.status is Status.CONVERGED else None


def count_failures(done: int, draws: int, least: int) -> list[str]:
    """A note on the refits that failed, and a warning or a refusal if they are many."""
    message = f"{draws - done:,} of {draws:,} refits did not converge"
    if done < max(least, draws / 2):
        raise InputError(f"{message}: fix a parameter that the data hardly determine.")
    if done < 0.9 * draws:
        warn(f"{message}, and the rest may not be typical.")
    return [f"{message}, and are left out."] if done < draws else []
