"""Distributions that are known by draws from them."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from jaxsk.prediction.laws import NormalLaw, Values
from jaxsk.prediction.mixture import half_mean_difference


@dataclasses.dataclass(frozen=True)
class Drawn:
    """A `Law` with an equal chance on each of its sorted `draws`. Its density is smoothed."""

    draws: Float[np.ndarray, "draws ..."]

    @functools.cached_property
    def mean(self) -> Values:
        return self.draws.mean(axis=0)

    @functools.cached_property
    def variance(self) -> Values:
        return self.draws.var(axis=0)

    def cdf(self, z: Values) -> Values:
        below = sum(np.heaviside(z - draw, 1.0) for draw in self.draws)
        return np.divide(below, len(self.draws))

    def exceedance(self, z: Values) -> Values:
        return 1 - self.cdf(z)

    def logpdf(self, z: Values) -> Values:
        """By a Gaussian kernel of Silverman's width."""
        width = self.variance * 1.12 * len(self.draws) ** -0.4
        terms = (NormalLaw(draw, width).logpdf(z) for draw in self.draws)
        return functools.reduce(np.logaddexp, terms) - np.log(len(self.draws))

    def quantile(self, p: Values) -> Values:
        shape = np.broadcast_shapes(np.shape(p), self.mean.shape)
        rank = np.clip(np.ceil(p * len(self.draws)).astype(int) - 1, 0, len(self.draws) - 1)
        entry = np.broadcast_to(np.arange(self.mean.size).reshape(self.mean.shape), shape)
        return self.draws.reshape(len(self.draws), -1)[rank, entry]

    def crps(self, z: Values) -> Values:
        count = len(self.draws)
        distance = sum(np.abs(z - draw) for draw in self.draws) / count
        return distance - half_mean_difference(self.draws, np.full(count, 1 / count))

    def sample(self, generator: np.random.Generator, draws: int) -> Values:
        return self.quantile(generator.random((draws, *self.mean.shape)))
