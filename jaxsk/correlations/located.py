"""A non-stationary correlation between points that carry their own local quantities.

Kriging and simulation ask a correlation for the lag between two rows of `Sites.points`. With the
local quantities as further columns of those rows, they serve a non-stationary field unchanged.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.modules import holding
from jaxsk._core.parameters import is_traced
from jaxsk.correlations.composite import Composite
from jaxsk.correlations.correlation import Correlation
from jaxsk.correlations.nonstationary import POSITIVE_COLUMNS, Columns
from jaxsk.geometry.lag import Lag, make_lag
from jaxsk.geometry.space import Space


class Located(Composite):
    """What `localize` gave, for points with a `carried` column for each of these `names`.

    A positive quantity stands as its logarithm, so that a row of zeros is a point like any other.

    Attributes:
        search: The matrix that takes such points to where neighbours are searched.
    """

    correlation: Correlation = holding()
    names: tuple[str, ...] = eqx.field(static=True, default=())
    search: tuple[tuple[float, ...], ...] = eqx.field(static=True, default=())

    needs_lag = True
    is_stationary = False

    if TYPE_CHECKING:  # a checker would take `lengthscale` for the first argument

        def __init__(self, correlation: Correlation, names: tuple, search: tuple) -> None: ...

    def __call__(self, h: Lag) -> Float[Array, "..."]:
        return self.correlation(h)

    def complement(self, h: Lag) -> Float[Array, "..."]:
        return self.correlation.complement(h)

    def lag(self, p: Any, q: Any, space: Space) -> Lag:
        xp: Any = jnp if is_traced((p, q)) else np
        plain = lag_of(self.correlation, p, q, space)
        ends = {}
        for k, name in enumerate(self.names, space.dim):
            columns = (xp.exp(end[..., k]) if _is_positive(name) else end[..., k] for end in (p, q))
            ends[name] = tuple(xp.broadcast_to(column, plain.shape) for column in columns)
        return with_ends(plain, ends)

    def search_points(self, points: np.ndarray, space: Space) -> np.ndarray:
        return points @ np.array(self.search)

    def carry(self, points: np.ndarray, space: Space, columns: Columns) -> tuple[np.ndarray, Space]:
        """Plain points with their local quantities, and the space of such points."""
        carried = [
            np.broadcast_to(np.log(columns[n]) if _is_positive(n) else columns[n], len(points))
            for n in self.names
        ]
        wider = np.column_stack([points[:, : space.dim], *carried, points[:, space.dim :]])
        return wider, dataclasses.replace(space, carried=len(carried))

    def twins(self, points: np.ndarray, space: Space) -> np.ndarray:
        """Other observations at the same places, which differ by a varying nugget alone."""
        is_identity = np.zeros(space.n_axes)
        is_identity[space.dim : space.dim + space.carried] = np.equal(self.names, "identity")
        return points + is_identity / 2

    @property
    def title(self) -> str:
        return "non-stationary"


def lag_of(correlation: Correlation, p: Any, q: Any, space: Space) -> Lag:
    """The lag between points as a `Lag`, with any direction and time that the correlation needs."""
    h = Correlation.lag(correlation, p, q, space)
    return h if isinstance(h, Lag) else make_lag(distance=h)


def with_ends(h: Any, ends: dict[str, tuple[Any, Any]]) -> Any:
    """A distance or a lag, with the local quantities at its two ends if there are any."""
    if not ends:
        return h
    if not isinstance(h, Lag):
        return make_lag(distance=h, ends=ends)
    return make_lag(distance=h.distance, x=h.x, y=h.y, z=h.z, time=h.time, ends=ends)


def _is_positive(name: str) -> bool:
    return name.rpartition(":")[2] in POSITIVE_COLUMNS
