"""Each observation less its prediction from those before it, in units of that prediction's sd.

Under the model these innovations are independent and standard normal (Vecchia, 1988).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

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


class _Rows(NamedTuple):
    """Some entries, each after its earlier neighbours; their weights, and what those leave."""

    members: Int[np.ndarray, "entries members"]
    weights: Float[np.ndarray, "entries neighbors"]
    variance: Float[np.ndarray, " entries"]


def innovations(moments: Moments, known: ConditioningData) -> Innovations:
    """Those of one variable, in an order from coarse to fine that the rows' order does not move."""
    values, variance = np.empty(known.values.shape), np.empty(len(known))
    for members, weights, left in _regressions(moments, known, 0):
        own = members[:, -1]
        errors = known.values[own] - np.einsum("tn,tnr->tr", weights, known.values[members[:, :-1]])
        values[own], variance[own] = errors / np.sqrt(left)[:, None], left
    return Innovations(values, variance)


def whitening(moments: Moments, known: ConditioningData) -> sparse.csr_array:
    """U, which takes each variable's entries to its innovations. UᵀU is near their precision."""
    rows = np.empty((len(known), _NEIGHBORS + 1))
    columns = np.empty(rows.shape, np.int32)
    for variable in np.unique(known.variable):
        for members, weights, left in _regressions(moments, known, variable):
            own = members[:, -1]
            rows[own] = np.column_stack([-weights, np.ones(len(own))]) / np.sqrt(left)[:, None]
            columns[own] = np.maximum(members, 0)
    starts = np.arange(0, rows.size + 1, rows.shape[1])
    return sparse.csr_array((rows.ravel(), columns.ravel(), starts), shape=(len(known),) * 2)


def _regressions(moments: Moments, known: ConditioningData, variable: int) -> Iterator[_Rows]:
    """Those of one variable's entries on its earlier ones."""
    entries = np.flatnonzero(known.variable == variable)
    search = rounded(known.search_points(known.points[entries]))
    order = np.lexsort(search.T)
    order = order[coarse_to_fine(search[order])]
    earlier = np.append(entries[order], -1)[earlier_neighbors(search[order], _NEIGHBORS)]
    members = np.column_stack([earlier, entries[order]])
    variances, each = np.append(known.variances(moments), ABSENT), np.arange(len(moments.sd))
    variables = np.append(np.full(_NEIGHBORS, variable), each)

    def solve(part: slice) -> _Rows:
        # A set ends with a target of each variable. The others get so large a variance that
        # the set stays positive definite.
        some = members[part]
        whole = np.column_stack([some[:, :-1], *[some[:, -1]] * len(each)])
        diagonal = np.where(variables == variable, variances[whole], 2.0 * len(each))
        found = moments.conditioner.condition(known.points[whole], variables, diagonal, True)
        weights = np.where(some[:, :-1] < 0, 0.0, found.weights[:, variable])
        return _Rows(some, weights, found.covariance[:, variable, variable])

    return map_batches(solve, batches(len(members), moments.conditioner.batch_size(len(variables))))
