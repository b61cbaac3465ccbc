"""The density of other cells than a state's, exactly and as a quick approximation.

All else is held, and the standard field in a loose form η, so that imputed values follow their
cells.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsk._core.layout import Params
from jaxsk.bayes.partitioned import cell_prior
from jaxsk.bayes.partitioned.plan import Plan, compiled
from jaxsk.bayes.partitioned.state import (
    Cells,
    CensoredData,
    Daily,
    Grid,
    Matrix,
    State,
    at_sites,
    location,
    loosen,
    membership,
    recentred,
    standardize,
    tighten,
)
from jaxsk.bayes.partitioned.surrogate import SOFTNESS, Surrogate, vecchia_weights
from jaxsk.special.elementary import log

_LANES = 8  # days in a vector register


class Days(NamedTuple):
    """What follows from some cells.

    Attributes:
        likelihood, prior: The terms of the log posterior that hold each day's cells.
        values, member: As in a `State`.
        scores: The cells' normal scores, under the AR(1) alone.
    """

    likelihood: Daily
    prior: Daily
    values: Grid
    member: Int[Array, "sites days"]
    scores: Float[Array, "knots kinds days"] | None

    @property
    def density(self) -> Float[np.ndarray, " days"]:
        return np.add(self.likelihood, self.prior)


class CellMoves:
    """What stays the same while the cells of this state move.

    Attributes:
        sphere: The region, if it lies on the sphere.
    """

    def __init__(self, plan: Plan, observed: CensoredData, state: State) -> None:
        self._plan, self._observed, self._state = plan, observed, state
        self.sphere = plan.region if plan.region and plan.region.radius else None
        self._eta = np.asarray(compiled(_loose_field)(observed, state))
        self._weights = vecchia_weights(np.asarray(state.correlation), plan.neighbors)

    def exact(self, cells: Cells) -> Days:
        state, exact = self._state, self._plan.compiled(_exact)
        return exact(self._observed, state.params, state.whitener, self._eta, cells)

    def surrogate(
        self, days: Int[np.ndarray, " some"], scores: Float[Array, "knots kinds days"] | None = None
    ) -> Surrogate:
        """The approximation for these days. With `scores`, the others' pull on them."""

        def single(array: object) -> np.ndarray:
            return np.asarray(array, np.float32)

        plan, params = self._plan, self._state.params
        level, seen, censored, covariates, points = map(np.asarray, self._observed)
        (origin, widths), size = plan.frame, np.linalg.norm(np.ptp(points, axis=0))
        centred = (level - location(recentred(params), covariates)) / params["scale"]
        links = None if scores is None else cell_prior.pull_of_neighbors(params, np.asarray(scores))
        return Surrogate(
            points=single((points - origin) / size),
            origin=origin,
            size=size,
            widths=single(widths / size),
            residuals=single(in_lanes(centred, days)),
            eta=single(in_lanes(self._eta, days)),
            kinds=in_lanes(single(seen) - censored, days),
            neighbors=np.maximum(plan.neighbors, 0),
            weights=single(self._weights),
            skew=single(params["skew"]),
            mirror=single(params["mirror"]),
            df=single(params["df"]),
            links=None if links is None else single(in_lanes(links, days)),
        )


def in_lanes(
    array: Float[np.ndarray, "... days"], days: Int[np.ndarray, " some"]
) -> Float[np.ndarray, "... lanes"]:
    """Those days, and then copies of them that fill the last vector register."""
    return array[..., np.resize(days, -(-len(days) // _LANES) * _LANES)]


def as_tiling(params: Params, cells: Cells) -> Float[np.ndarray, "knots kinds days"]:
    """The cells as the approximation takes them."""
    log_v = 2 * np.log(cells.a * params["scale"])
    return np.concatenate([log_v[:, None], cells.u[:, None], cells.unit], axis=1)


def _loose_field(observed: CensoredData, state: State) -> Grid:
    margin = observed, state.params, state.cells, state.member
    g, bound = standardize(state.values, *margin), standardize(observed.level, *margin)
    return SOFTNESS * loosen(g / SOFTNESS, bound / SOFTNESS, observed.censored)


def _exact(
    observed: CensoredData, params: Params, whitener: Matrix, eta: Grid, cells: Cells
) -> Days:
    member = membership(observed.points, cells.place)
    bound = standardize(observed.level, observed, params, cells, member)
    g, slope = tighten(eta / SOFTNESS, bound / SOFTNESS, observed.seen, observed.censored)
    g = SOFTNESS * g
    slope = jnp.where(observed.seen, at_sites(log(cells.a), member), slope)
    prior, scores = cell_prior.by_day(params, cells)
    likelihood = jnp.sum(slope - (whitener @ g) ** 2 / 2, axis=0)
    below = jnp.where(observed.seen, 0, (bound - g) / at_sites(cells.a, member))
    return Days(likelihood, prior, observed.level - below, member, scores)
