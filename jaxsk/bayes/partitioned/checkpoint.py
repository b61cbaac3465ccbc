"""Where the chains of a run stand, in plain arrays, so that they can be saved and go on later."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxsk._core.layout import Layout, Params
from jaxsk.bayes.partitioned.chain import Chain, make_state
from jaxsk.bayes.partitioned.plan import Plan
from jaxsk.bayes.partitioned.priors import numbers_of
from jaxsk.bayes.partitioned.state import sampler_params
from jaxsk.bayes.partitioned.tuning import StepAndMass


class Checkpoint(NamedTuple):
    """Each chain's state and tuning, and what the whole run was asked for.

    Attributes:
        seeds: A chain's seed, and how many sweeps it has taken.
        entries: Its free parameters, as in a draw.
        a, u, unit: Its cells, as in `Cells`.
        imputed: Its censored and missing values, in the order of the data's.
        step, factor, stiffness: Its `StepAndMass`.
        priors: All the numbers of the priors, by which to know them again.
        keep: How many whole states the run keeps.
    """

    seeds: Int[np.ndarray, "chains 2"]
    entries: Float[np.ndarray, "chains p"]
    a: Float[np.ndarray, "chains knots days"]
    u: Float[np.ndarray, "chains knots days"]
    unit: Float[np.ndarray, "chains knots axes days"]
    imputed: Float[np.ndarray, "chains hidden"]
    step: Float[np.ndarray, " chains"]
    factor: Float[np.ndarray, "chains p p"]
    stiffness: Float[np.ndarray, "chains 2"]
    priors: Float[np.ndarray, " numbers"]
    keep: int

    @classmethod
    def of(cls, chains: Sequence[Chain], layout: Layout, keep: int) -> Self:
        def parts(chain: Chain) -> tuple:
            state = chain.state  # read once, since after Ctrl-C a thread may still move it
            draw, imputed = layout.vector(state.params), chain.plan.imputed(state.values)
            return (chain.seed, chain.sweeps), draw, *state.cells[:3], imputed, *chain.tuning

        arrays = map(np.array, zip(*map(parts, chains), strict=True))
        return cls._make([*arrays, numbers_of(dict(chains[0].plan.priors)), keep])

    def chains(self, plan: Plan, layout: Layout, params: Params) -> list[Chain]:
        """The chains again. `params` holds the values of the fixed parameters."""

        def chain(k: int) -> Chain:
            own = sampler_params(params | layout.unpack(self.entries[k]))
            values = plan.completed(self.imputed[k])
            state = make_state(plan, own, values, self.a[k], self.u[k], self.unit[k])
            tuning = StepAndMass(float(self.step[k]), self.factor[k], self.stiffness[k])
            return Chain(plan, state, tuning, *self.seeds[k].tolist())

        return [chain(k) for k in range(len(self.seeds))]
