"""Puts the matrices on the natural scale, and says in words where they cannot be trusted."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxsk._core.errors import warn
from jaxsk.fitting.surfaces.free import smooths_in
from jaxsk.uncertainty.calibration import calibrated, count_patches, needs_calibration
from jaxsk.uncertainty.estimate import Estimate
from jaxsk.uncertainty.result import Uncertainty
from jaxsk.uncertainty.sandwich import Sandwich
from jaxsk.uncertainty.scores import Variability


def report(
    estimate: Estimate, variability: Variability, sandwich: Sandwich, **refits: Any
) -> Uncertainty:
    """The `Uncertainty` of these matrices, which are in working coordinates."""
    H, cov, effective_parameters, undetermined = sandwich
    forward, back = estimate.jacobians()
    natural = forward @ cov @ forward.T
    natural = np.where(undetermined | undetermined[:, None], 0.0, (natural + natural.T) / 2)
    np.fill_diagonal(natural, np.where(undetermined, np.inf, np.maximum(natural.diagonal(), 0)))
    found = Uncertainty(
        result=estimate.result,
        names=estimate.names,
        H=back.T @ H @ back,
        J=back.T @ variability.J @ back,
        cov=natural,
        effective_parameters=effective_parameters,
        source=variability.source,
        dof=variability.dof,
        on_bound={n: side for n, side in zip(estimate.names, estimate.bounds, strict=True) if side},
        undetermined=tuple(np.compress(undetermined, estimate.names).tolist()),
        notes=(),
        **refits,
    )
    faults = _not_converged(estimate) + _undetermined(found)
    for fault in faults:
        warn(fault)
    # The fit's own notes on bounds are restated with their intervals.
    earlier = [note for note in estimate.result.notes if " bound, " not in note]
    smoothed = [
        f"The errors of {name} take its penalty as known, and leave out the bias of smoothing."
        for name in smooths_in(estimate.layout)
    ]
    notes = (*faults, *_on_bounds(found), *earlier, *smoothed, *variability.notes)
    return dataclasses.replace(found, notes=notes)


def with_calibration(
    found: Uncertainty, key: Any, draws: int, progress: bool | None
) -> Uncertainty:
    """The same, with intervals from a studentised bootstrap if its region is few ranges wide."""
    result = found.result
    if not needs_calibration(result):
        return found
    note = (
        f"The data hold only about {count_patches(result):.0f} independent patches, so the "
        "intervals are corrected by refits, and may reach well beyond two standard errors."
    )
    calibration = functools.partial(calibrated, result, found.spread, key, draws, progress)
    return dataclasses.replace(found, notes=(*found.notes, note), calibration=calibration)


def _not_converged(estimate: Estimate) -> list[str]:
    if estimate.result.converged:
        return []
    found = estimate.problem.objective(estimate.params)
    pull = np.abs(found.gradient) / np.sqrt(np.maximum(found.information.diagonal(), 1e-300))
    worst = estimate.names[np.argmax(pull * estimate.inside)]
    return [
        f"The fit did not converge, least of all in {worst}, and these errors hold only at a "
        f"maximum. {estimate.result.message}"
    ]


def _undetermined(found: Uncertainty) -> list[str]:
    if not found.undetermined:
        return []
    advice = "fix it" if len(found.undetermined) == 1 else "fix one of them"
    return [
        f"H is singular or indefinite in {', '.join(found.undetermined)}, so that the standard "
        f"error there is infinite: {advice}, or use a simpler model."
    ]


def _on_bounds(found: Uncertainty) -> list[str]:
    notes = []
    for name, lower, upper in zip(found.names, *found.ends(0.95), strict=True):
        side = found.on_bound.get(name)
        if side:
            claim = f"below {upper:.3g}" if side == "lower" else f"above {lower:.3g}"
            rest = f": read its interval, not its error. It is {claim} with 95% confidence"
            notes.append(f"{name} is on its {side} bound{rest * (name not in found.undetermined)}.")
    return notes
