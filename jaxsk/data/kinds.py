"""What kind of values data hold: real, positive, shares, counts, or amounts with zeros."""

import enum

import numpy as np

from jaxsk.data.data import Data


class Kind(enum.Enum):
    """The narrowest set of numbers that holds all the values. Each is named by its description."""

    PRESENCE = "0 or 1"
    COUNTS = "whole numbers from 0"
    SHARES = "between 0 and 1"
    POSITIVE = "positive"
    ZEROS = "positive or 0"
    REAL = "of either sign"


def kind_of(data: Data, variable: int = 0) -> Kind:
    """That of one variable, of which some values must be there. A limit counts as a value."""
    values = data.cube[..., variable]
    values = values[~np.isnan(values)]
    least, most = values.min(), values.max()
    if least < 0:
        return Kind.REAL
    if np.array_equal(values, np.round(values)):
        return Kind.PRESENCE if most <= 1 and data.sites.exposure is None else Kind.COUNTS
    if least == 0:
        return Kind.ZEROS
    return Kind.SHARES if most < 1 else Kind.POSITIVE
