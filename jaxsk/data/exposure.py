"""The exposure of a count: the area, time or number of trials over which it was taken."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxsk._core.arguments import counted
from jaxsk._core.errors import InputError
from jaxsk.data.arrays import as_numbers, places_of


def as_exposure(exposure: Any, n_sites: int) -> Float[np.ndarray, "*replicates sites"] | None:
    """One number a site, or one for each replicate and site. A single number serves all."""
    if exposure is None:
        return None
    if isinstance(exposure, str):
        raise InputError(
            f"exposure takes numbers here, not the name {exposure!r}: for a column of a table, "
            "use from_frame."
        )
    numbers = as_numbers(exposure, "exposure")
    if numbers.ndim > 2 or numbers.shape[-1:] not in [(), (n_sites,)]:
        raise InputError(
            f"exposure has shape {numbers.shape}, but there are {counted(n_sites, 'site')}: "
            f"give ({n_sites},) or (replicates, {n_sites})."
        )
    if (numbers < 0).any():
        raise InputError(
            f"exposure is negative in {places_of(exposure, numbers < 0)}: give the area, time or "
            "number of trials itself, not its logarithm. A missing-value code goes in na_values=."
        )
    return numbers if numbers.ndim else np.full(n_sites, numbers)


def check_exposed(exposure: Any, observed: Bool[np.ndarray, "*replicates sites"]) -> None:
    """Refuses an exposure of 0 at which there is a value."""
    wrong: Any = (np.asarray(exposure) == 0) & observed
    if wrong.any():
        wrong = wrong.reshape(-1, *np.shape(exposure)).any(axis=0)
        raise InputError(
            f"exposure is 0 in {places_of(exposure, wrong)}, where a value is observed: give a "
            "positive exposure, or mark the value as missing."
        )
