"""The parametric bootstrap: the spread of refits to fields drawn from the fitted model."""

import collections
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import as_count, counted
from jaxsk._core.layout import Params
from jaxsk._core.progress import Progress
from jaxsk.fitting.problem import Optimum
from jaxsk.fitting.result import FitResult
from jaxsk.fitting.surfaces.free import count_unrestrained
from jaxsk.likelihoods.objective import Objective
from jaxsk.simulation.keys import as_key
from jaxsk.simulation.simulated_data import SimulatedData
from jaxsk.uncertainty.estimate import Estimate, Matrix
from jaxsk.uncertainty.refitting import count_failures, refit
from jaxsk.uncertainty.report import report, with_calibration
from jaxsk.uncertainty.result import Uncertainty
from jaxsk.uncertainty.sandwich import Sandwich, invert
from jaxsk.uncertainty.scores import Variability, mean_information

_JUDGES = 6  # other fields, on which each refit is scored
_JUMPS = (
    "The likelihood jumps in loc and beta, so all errors come from refits. H is the outer product "
    "of the pair scores and J is H·cov·H. The effective parameters are what a refit gains on its "
    "own field, and loses on others."
)


def bootstrap(
    result: FitResult,
    *,
    key: Any,
    draws: int = 200,
    progress: bool | None = None,
    calibrate: bool = True,
    devices: Any = None,
) -> Uncertainty:
    """Standard errors and intervals by the parametric bootstrap: refits to simulated fields.

    It assumes less than `godambe`, and costs one fit a draw, with nothing compiled anew. A refit
    that fails is counted and left out.

    Args:
        result: What `fit` returned.
        key: A JAX random key, such as `jax.random.key(0)`.
        draws: How many fields to simulate and refit.
        progress: Whether to show a progress bar. By default a long run does, in a terminal.
        calibrate, devices: As for `godambe`.

    Returns:
        The errors, intervals, PLIC and BLIC, with the refitted values as `samples`.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> result = sk.fit(sk.Gaussian(sk.Exponential()), data)
        >>> errors = sk.bootstrap(result, key=jax.random.key(1), draws=20, calibrate=False)
        >>> list(errors.samples)
        ['loc', 'scale', 'nugget', 'lengthscale']
    """
    with own_settings(), Progress("Bootstrap", progress) as bar:
        estimate = Estimate(result, devices=devices)
        found = from_refits(estimate, *check_draws(estimate, key, draws), bar)
    return with_calibration(found, key, draws, progress) if calibrate else found


def check_draws(estimate: Estimate, key: Any, draws: Any) -> tuple[jax.Array, int]:
    return as_key(key), as_count(draws, "draws", least=count_unrestrained(estimate.layout) + 2)


def from_refits(estimate: Estimate, key: Any, draws: int, bar: Progress) -> Uncertainty:
    fields = SimulatedData(estimate.problem.model, estimate.problem.data)
    truth, refits, sides, scores, optimism = fields.model.params, [], [], [], _Optimism()
    for k, data in enumerate(fields.draw(key, draws)):
        found = refit(estimate.result, fields.model, data, devices=estimate.devices)
        if found:
            problem, optimum = found
            refits.append(problem.restore(optimum.params).params)
            sides.append(problem.box.sides(optimum.point.at))
            at_truth = problem.objective(problem.shift(truth))
            pull = problem.penalty_vector(problem.penalties) * problem.layout.vector(truth)
            scores.append((at_truth.gradient + pull) * estimate.slope(truth))
            if estimate.has_jumps:
                optimism.add(problem.objective, at_truth.loglik, optimum)
        bar.update((k + 1) / draws, f"{k + 1 - len(refits)} failed")
    notes = fields.notes + count_failures(
        len(refits), draws, count_unrestrained(estimate.layout) + 2
    )
    table = _recentred(estimate, refits, truth)
    cov = _covariance(estimate, table, np.array(sides))
    J, source = np.transpose(scores) @ scores / len(scores), counted(len(refits), "refit")
    variability = Variability(J, len(refits) - 1, source, notes)
    if estimate.has_jumps:
        H = estimate.information()
        sandwich = Sandwich(H, cov, optimism.mean(), invert(estimate, H, H).undetermined)
        variability = variability._replace(J=H @ cov @ H, notes=[*notes, _JUMPS])
    else:
        variability = variability._replace(information=mean_information(estimate, fields, key))
        sandwich = Sandwich.of(estimate, variability)._replace(cov=cov)
    samples = _by_name(estimate, table)
    return report(estimate, variability, sandwich, samples=samples, n_failed=draws - len(refits))


class _Optimism:
    """The mean of ℓ(θ*; y*) − ℓ(θ*; y), for a refit θ* to y* and an independent field y.

    That is what tr(JH⁻¹) approximates, and it needs no derivative. Each field's likelihood is
    taken relative to its value at the truth, which leaves the mean and removes most of the noise.
    """

    def __init__(self) -> None:
        self._judges: collections.deque[tuple[Objective, float]] = collections.deque(maxlen=_JUDGES)
        self._gains: list[float] = []
        self._losses: list[float] = []

    def add(self, objective: Objective, at_truth: float, optimum: Optimum) -> None:
        self._gains.append(optimum.loglik - at_truth)
        self._losses += [base - judge(optimum.params).loglik for judge, base in self._judges]
        self._judges.append((objective, at_truth))

    def mean(self) -> float:
        return max(float(np.mean(self._gains) + np.mean(self._losses)), 0.0)


def _recentred(
    estimate: Estimate, refits: Iterable[Params], truth: Params
) -> Float[np.ndarray, "draws p"]:
    """The refits' entries. Those of a rounded `df` move back, in 1/df, about its estimate.

    An angle takes the value that is nearest to its estimate.
    """
    layout, box = estimate.layout, estimate.problem.box
    table, which = np.array([layout.vector(each) for each in refits]), box.is_reciprocal
    shift = 1 / layout.vector(estimate.params)[which] - 1 / layout.vector(truth)[which]
    table[:, which] = 1 / np.clip(1 / table[:, which] + shift, box.lower[which], box.upper[which])
    for name, where in layout.slices.items():
        period = layout.declarations[name].period
        if period:
            table[:, where] -= period * np.round((table[:, where] - truth[name]) / period)
    return table


def _covariance(
    estimate: Estimate, table: Float[np.ndarray, "draws p"], sides: np.ndarray
) -> Matrix:
    """The refits' covariance in working coordinates. `df` has no variance, but 1/df has.

    A bound that stops many refits hides half of their spread, which would make an interval too
    short on its free side. There the variance is twice that of the free side.
    """
    box, values = estimate.problem.box, np.vstack([estimate.layout.vector(estimate.params), table])
    scaled = values / estimate.slope()
    scaled[:, box.is_reciprocal] = 1 / (values * box.stride)[:, box.is_reciprocal]
    cov = np.atleast_2d(np.cov(scaled[1:], rowvar=False))
    low, high = (np.mean(sides == side, axis=0) for side in ("lower", "upper"))
    is_free = (table > values[0]) == (low > high)
    free = 2 * np.mean(is_free * (scaled[1:] - scaled[0]) ** 2, axis=0) * (low + high > 0.1)
    stretch = np.sqrt(np.maximum(free / np.maximum(cov.diagonal(), 1e-300), 1))
    return cov * stretch * stretch[:, None]


def _by_name(estimate: Estimate, table: Float[np.ndarray, "draws p"]) -> dict[str, np.ndarray]:
    layout = estimate.layout
    rows = [estimate.problem.shift(estimate.params | layout.unpack(row), -1.0) for row in table]
    return {name: np.array([row[name] for row in rows]) for name in layout.free}
