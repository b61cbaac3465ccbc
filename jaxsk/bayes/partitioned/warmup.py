"""The warm-up of a chain: it settles the sign of the skew, and tunes the gradient step.

High cells with a positive skew look much like low cells with a negative one and a higher `loc`.
Each reading is a mode of the posterior, and the way between them through a skew of 0 is too
unlikely to be taken. So the first part of the warm-up samples a wider model, in which a parameter
`mirror` leads from one reading to the other while the cells keep their contrast (see `heights`).
If the draws of all chains together clearly prefer one end, every chain goes there. In doubt each
keeps its own sign, so that R-hat shows the doubt.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxsk.bayes.partitioned.chain import Chain
from jaxsk.bayes.partitioned.coordinates import Coordinates
from jaxsk.bayes.partitioned.plan import Plan
from jaxsk.bayes.partitioned.state import State, opposite, recentred
from jaxsk.bayes.partitioned.tuning import StepAndMass, Tuner
from jaxsk.bayes.priors import Prior

_LEAST = 50  # sweeps of a warm-up with room for the wider model
_SHARE = 0.5  # of the warm-up, which goes to the wider model
_FIRST_MIRROR = 0.3
_RECENTRING = 1.75  # about twice the mean of z/scale
_CLEAR = 0.75  # the share of draws beyond the middle; it stands for odds of 9 to 1 or more
_END = 0.2  # the width of each end of the range of `mirror`
_ODDS, _VISITED = 9, 0.03  # for one end over the other, and its least share of the draws


class Warmup:
    """Takes a chain through so many sweeps, one at a time.

    Attributes:
        wide: How many of them sample the wider model. If any do, `narrow` must follow those.
    """

    def __init__(self, chain: Chain, sweeps: int) -> None:
        self._chain, self._plan, self._sweeps, self._done = chain, chain.plan, sweeps, 0
        skew = chain.plan.priors.get("skew")
        has_signs = skew is not None and skew.lower < 0 < skew.upper
        self.wide = int(_SHARE * sweeps) if has_signs and sweeps >= _LEAST else 0
        self._leanings: list[float] = []
        self._tuner = Tuner(self.wide or sweeps)
        if self.wide:
            self._widen()

    def sweep(self) -> None:
        chain = self._chain
        chance, visit = chain.sweep(is_warmup=True)
        chain.tuning = self._tuner.update(chain.tuning, chance, visit)
        self._done += 1
        if self.wide / 2 < self._done <= self.wide:
            params = chain.state.params
            self._leanings.append(float(np.sign(params["skew"]) * (0.5 - params["mirror"])))

    def narrow(self, warmups: Sequence["Warmup"]) -> None:
        """Returns to the model itself, with the sign that these warm-ups support."""
        chain, plan, wide = self._chain, self._plan, self._chain.plan.coordinates
        skew = float(chain.state.params["skew"])
        leanings = np.concatenate([each._leanings for each in warmups])
        flips = _prefers_other_sign(plan.priors["skew"], skew, leanings)
        kept = plan.coordinates.free[wide.free]
        rows = (wide.slopes(chain.state.params)[:, None] * chain.tuning.factor)[kept]
        chain.state = _at_end(plan, chain.state, flips)
        rows /= plan.coordinates.slopes(chain.state.params)[:, None]
        factor = np.linalg.cholesky(rows @ rows.T) / 2  # cautious, as the state has just jumped
        first = StepAndMass.first(plan, chain.state.params)  # a bound on loc may have cut the step
        chain.plan, chain.tuning = plan, chain.tuning._replace(step=first.step, factor=factor)
        self._tuner = Tuner(self._sweeps - self._done)

    def _widen(self) -> None:
        """Frees `mirror`. The prior of `loc` is then that of its `recentred` value."""
        chain, plan = self._chain, self._plan
        ranges = {**plan.priors, "mirror": Prior(None, np.zeros(()), np.ones(()))}
        params = chain.state.params | {"mirror": np.array(_FIRST_MIRROR)}
        if "loc" in plan.priors:
            ranges["loc"] = Prior(None, np.array(-np.inf), np.array(np.inf))
            params["recentring"] = np.array(_RECENTRING)
            shift = recentred(params)["loc"] - params["loc"]
            params["loc"] = np.array(params["loc"] - shift)
        chain.state = chain.state._replace(params=params)
        chain.plan = dataclasses.replace(plan, coordinates=Coordinates.of(params, ranges))
        chain.tuning = StepAndMass.first(chain.plan, params)


def _prefers_other_sign(prior: Prior, skew: float, leanings: np.ndarray) -> bool:
    """`leanings` run from −½ for a negative skew to ½. They are weighted by the sign's prior.

    Only the ends are models, so their odds settle it, even if most draws lie near the middle.
    So does a clear majority on one side, which serves where the draws reach neither end.
    """
    if not prior.lower < -skew < prior.upper:
        return False
    own, other = np.ravel(prior.law.log_prob(np.array([skew, -skew])))
    mirrors = 0.5 - np.sign(skew) * leanings
    log_weights = mirrors * (other - own)
    weights = np.exp(log_weights - log_weights.max())
    parts = [mirrors < _END, mirrors > 0.5, mirrors > 1 - _END]
    own_end, other_side, other_end = np.average(parts, axis=1, weights=weights)
    return bool(other_end >= max(_ODDS * own_end, _VISITED) or other_side > _CLEAR)


def _at_end(plan: Plan, state: State, flips: bool) -> State:
    """The state of the model itself, with the sign of its skew kept or else flipped."""
    params, cells = dict(state.params), state.cells
    prior = plan.priors.get("loc")
    if prior:
        at_end = recentred(params | {"mirror": np.array(float(flips))})["loc"]
        is_allowed = prior.lower < at_end < prior.upper
        params["loc"] = np.array(at_end if is_allowed else recentred(params)["loc"])
    if flips:
        params["skew"] = np.array(-params["skew"])
        u = np.maximum(plan.compiled(opposite)(cells.u), 1e-3)  # 0 has no coordinate
        cells = cells._replace(u=u)
    zeros = {"mirror": np.zeros(()), "recentring": np.zeros(())}
    return state._replace(params=params | zeros, cells=cells)
