"""Each observation less its prediction from those before it, in units of that prediction's sd.

Under the model these innovations are independent and standard normal (Vecchia, 1988).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsk._backend.batches import batches, map_batches
from jaxsk.conditioning.jitter import ABSENT
from jaxsk.geometry.neighbors import rounded
from jaxsk.geometry.ordering import coarse_to_fine, earlier_neighbors
from jaxsk.prediction.kriging.conditioning_data import ConditioningData
from jaxsk.prediction.kriging.moments import Moments

_NEIGHBORS = 40  # as many as kriging takes by default, so that both share their compiled code


class Innovations(NamedTuple):
    """Those of each entry, and the share of its variance that the earlier ones leave."""

    values: Float[np.ndarray, "entries replicates"]
    variance: Float[np.ndarray, " entries"]


def innovations(moments: Moments, known: ConditioningData) -> Innovations:
    """Those of one variable, in an order from coarse to fine that the rows' order does not move."""
    search = rounded(known.search_points(known.points))
    order = np.lexsort(search.T)
    order = order[coarse_to_fine(search[order])]
    earlier = np.append(order, -1)[earlier_neighbors(search[order], _NEIGHBORS)]
    members = np.column_stack([earlier, order])
    variances = np.append(known.variances(moments), ABSENT)
    variable = np.zeros(_NEIGHBORS + 1, int)

    def solve(part: slice) -> Innovations:
        some = members[part]
        found = moments.conditioner.condition(known.points[some], variable, variances[some], True)
        weights = np.where(some[:, :-1] < 0, 0.0, found.weights[:, 0])
        errors = known.values[some[:, -1]] - np.einsum(
            "tn,tnr->tr", weights, known.values[some[:, :-1]]
        )
        variance = found.covariance[:, 0, 0]
        return Innovations(errors / np.sqrt(variance)[:, None], variance)

    parts = batches(len(members), moments.conditioner.batch_size(len(variable)))
    values, variance = map(np.concatenate, zip(*map_batches(solve, parts), strict=True))
    back = np.argsort(order)
    return Innovations(values[back], variance[back])
