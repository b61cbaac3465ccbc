"""One Markov chain: its state, its tuning, and the steps of a sweep."""

from typing import Self

import numpy as np
from jaxtyping import Float

from jaxsk._core.errors import InputError
from jaxsk._core.layout import Params
from jaxsk.bayes.partitioned import cholesky
from jaxsk.bayes.partitioned.cell_moves import CellMoves
from jaxsk.bayes.partitioned.cell_prior import is_linked
from jaxsk.bayes.partitioned.hamiltonian import hamiltonian_step, log_posterior
from jaxsk.bayes.partitioned.partition_step import partition_step
from jaxsk.bayes.partitioned.plan import Plan
from jaxsk.bayes.partitioned.relabeling import relabeled
from jaxsk.bayes.partitioned.state import Cells, State, sampler_params
from jaxsk.bayes.partitioned.track_step import track_step
from jaxsk.bayes.partitioned.tuning import StepAndMass, Visit
from jaxsk.models.families.partitioned.region import nearest_knot

_NOT_FINITE = (
    "The posterior density is not finite at the start: check the priors and the fixed values. A "
    "very smooth correlation needs a nugget."
)


class Chain:
    """A state that `sweep` advances. It needs float64 enabled.

    Attributes:
        seed, sweeps: These two numbers give the next sweep its random numbers. So a chain that
            is stopped and continued takes the course that it would have taken.
        rates: The share of each kind of step that the last sweep accepted.
    """

    def __init__(
        self, plan: Plan, state: State, tuning: StepAndMass, seed: int, sweeps: int = 0
    ) -> None:
        self.plan, self.observed = plan, plan.observed
        self.state, self.tuning = state, tuning
        self.seed, self.sweeps = seed, sweeps
        self.rates: dict[str, float] = {}

    @classmethod
    def starting_at(cls, plan: Plan, params: Params, rng: np.random.Generator) -> Self:
        """A chain at these parameters, with typical cells around random knots."""
        level, seen = np.asarray(plan.observed.level), np.asarray(plan.observed.seen)
        knots, days = plan.knots, level.shape[1]
        unit = rng.random((knots, len(plan.region.limits) if plan.region else 1, days))
        values = np.where(seen, level, np.minimum(level - params["scale"] / 2, params["loc"]))
        a = np.full((knots, days), 1 / params["scale"])
        u = np.full((knots, days), 0.8 if plan.region else 0.0)
        state = make_state(plan, sampler_params(params), values, a, u, unit)
        if not np.isfinite(log_posterior(plan, state)):
            raise InputError(_NOT_FINITE)
        return cls(plan, state, StepAndMass.first(plan, state.params), int(rng.integers(2**63)))

    def sweep(self, is_warmup: bool = False) -> tuple[float, Visit | None]:
        """Updates every unknown, and returns what a `Tuner` learns from."""
        plan, rng = self.plan, np.random.default_rng([self.seed, self.sweeps])
        rates: dict[str, float] = {}
        self.sweeps += 1
        if plan.knots > 1:
            moves = CellMoves(plan, self.observed, self.state)
            self.state, rates = partition_step(plan, moves, self.state, rng)
            if is_linked(self.state.params):
                self.state = relabeled(moves, self.state, rng)
                self.state, rates["tracks"] = track_step(plan, moves, self.state, rng)
        self.state, chance, visit = hamiltonian_step(
            plan, self.observed, self.state, self.tuning, rng, is_warmup
        )
        self.rates = rates | {"gradient": chance}
        return chance, visit


def make_state(
    plan: Plan,
    params: Params,
    values: Float[np.ndarray, "sites days"],
    a: Float[np.ndarray, "knots days"],
    u: Float[np.ndarray, "knots days"],
    unit: Float[np.ndarray, "knots axes days"],
) -> State:
    """The state with these unknowns, and with the membership and matrices that they imply."""
    own = {name: params[name] for name in plan.correlation_names}
    matrix, root = plan.compiled(cholesky.cholesky, 1)(plan.layout, own, plan.distances)
    if not np.isfinite(root).all():
        raise InputError(_NOT_FINITE)
    place = plan.place(unit)
    points = np.asarray(plan.observed.points)
    member = np.array([nearest_knot(points, each) for each in np.moveaxis(place, -1, 0)], np.int32)
    whitener = plan.compiled(cholesky.invert)(root)
    cells = Cells._make([a, u, unit, place])
    return State._make([params, values, cells, member.T, matrix, root, whitener])
