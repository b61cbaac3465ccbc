"""A log likelihood of any kind with its adjustment, as a pytree that compiled code can take."""

from typing import Any, Self

import equinox as eqx
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError
from jaxsk._core.layout import Layout, Params
from jaxsk.bayes.adjustment import Adjustment
from jaxsk.bayes.curvature import CurvatureMap
from jaxsk.data import Data
from jaxsk.fitting.result import FitResult
from jaxsk.likelihoods.full import full_loglik, has_same_gaps, lag_matrix
from jaxsk.likelihoods.loglik import loglik
from jaxsk.pairs import Pairs


class Likelihood(eqx.Module):
    """ℓ times `weight`, or ℓ through a `map` of the free entries of `layout`.

    `among` holds the pairs or, for the full likelihood, all distances or lags.
    """

    layout: Layout = eqx.field(static=True)
    data: Data
    among: Any
    weight: Any = 1.0
    map: CurvatureMap | None = None
    kind: str = eqx.field(default="pairwise", static=True)
    same_gaps: bool = eqx.field(default=False, static=True)

    @classmethod
    def of(cls, result: FitResult, adjustment: Adjustment | None) -> Self:
        """That of a fit."""
        check_traceable(result)
        is_full = result.pairs is None
        return cls(
            Layout.of(result.model, result.fixed),
            result.data,
            lag_matrix(Layout.of(result.model), result.data) if is_full else result.pairs,
            adjustment.magnitude if adjustment and adjustment.map is None else 1.0,
            adjustment.map if adjustment else None,
            result.likelihood,
            is_full and has_same_gaps(result.data),
        )

    def __call__(self, params: Params) -> Float[Array, ""]:
        if self.map is None:
            return self.weight * self._plain(params)
        return self.map.apply(
            lambda entries: self._plain(params | self.layout.unpack(entries)),
            self.layout.vector(params),
        )

    def _plain(self, params: Params) -> Float[Array, ""]:
        model = self.layout.model(params)
        if isinstance(self.among, Pairs):
            return loglik(model, self.data, self.among, self.kind)
        return full_loglik(model, self.data, self.among, self.same_gaps)


def check_traceable(result: FitResult) -> None:
    if result.neighbors is not None:
        raise InputError(
            "The Vecchia likelihood runs on the host, where NumPyro cannot sample it: use godambe "
            "or bootstrap, or fit with likelihood='pairwise'."
        )
