"""The known standard deviation of the error with which each site's value is measured."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsk._core.arguments import counted
from jaxsk._core.errors import InputError
from jaxsk.data.arrays import as_numbers, places_of


def as_error(error: Any, n_sites: int) -> Float[np.ndarray, " sites"] | None:
    """One number a site. A single number serves all."""
    if error is None:
        return None
    numbers = as_numbers(error, "error")
    if numbers.shape not in [(), (n_sites,)]:
        raise InputError(
            f"error has shape {numbers.shape}, but there are {counted(n_sites, 'site')}: give "
            f"({n_sites},). For errors that vary by replicate, give a long table to from_frame."
        )
    if (numbers < 0).any():
        raise InputError(
            f"error is negative in {places_of(error, numbers < 0)}: give standard deviations, in "
            "the unit of the values. A missing-value code goes in na_values=."
        )
    return numbers if numbers.ndim else np.full(n_sites, numbers)


def needs_gaussian_values(job: str) -> InputError:
    """The refusal of a job that cannot allow for known errors."""
    return InputError(
        f"{job} cannot allow for known measurement errors, which need one variable of a Gaussian "
        "or MomentMatched model, and no censored values: use one of those, or leave out error= "
        "and let the nugget stand for them."
    )
