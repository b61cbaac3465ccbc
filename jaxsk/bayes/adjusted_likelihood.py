"""A log likelihood of any kind with its adjustment, as a pytree that compiled code can take."""

import dataclasses
from typing import Any, Self

import equinox as eqx
from jaxtyping import Array, Float

from jaxsk._core.layout import Layout, Params
from jaxsk._core.modules import evolve
from jaxsk.bayes.adjustment import Adjustment
from jaxsk.bayes.curvature import CurvatureMap
from jaxsk.data import Data
from jaxsk.fitting.result import FitResult
from jaxsk.likelihoods.likelihood import Likelihood
from jaxsk.likelihoods.loglik import compiled_value


class AdjustedLikelihood(eqx.Module):
    """ℓ of these `terms` times `weight`, or through a `map` of the free entries of `layout`."""

    kind: Likelihood = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    data: Data
    terms: Any
    weight: Any = 1.0
    map: CurvatureMap | None = None

    @classmethod
    def of(cls, result: FitResult, adjustment: Adjustment | None) -> Self:
        """That of a fit."""
        layout = Layout.of(result.model, result.fixed)
        plain = cls(result.kind, layout, result.data, result.terms)
        if adjustment is None:
            return plain
        if adjustment.map is None:
            return evolve(plain, weight=adjustment.magnitude)
        return evolve(plain, map=adjustment.map)

    def __call__(self, params: Params) -> Float[Array, ""]:
        if self.map is None:
            return self.weight * self._plain(params)
        return self.map.apply(
            lambda entries: self._plain(params | self.layout.unpack(entries)),
            self.layout.vector(params),
        )

    def _plain(self, params: Params) -> Float[Array, ""]:
        layout = dataclasses.replace(self.layout, free=())
        return compiled_value(self.kind, layout, params, self.data, self.terms)
