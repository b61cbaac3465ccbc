"""Predictive laws: one distribution for each entry of an array."""

import dataclasses
import math
from typing import Protocol

import numpy as np
from jaxtyping import Float
from scipy.special import erf, ndtr, ndtri

from jaxsk.special.normal import LOG_2PI

Values = Float[np.ndarray, "..."]


class Law(Protocol):
    """What a `Prediction` and its scores ask of a method. Arguments broadcast against `mean`."""

    @property
    def mean(self) -> Values: ...

    @property
    def variance(self) -> Values: ...

    def cdf(self, z: Values) -> Values: ...

    def exceedance(self, z: Values) -> Values: ...

    def logpdf(self, z: Values) -> Values: ...

    def quantile(self, p: Values) -> Values: ...

    def crps(self, z: Values) -> Values: ...

    def sample(self, generator: np.random.Generator, draws: int) -> Values: ...


@dataclasses.dataclass(frozen=True)
class NormalLaw:
    """Gaussian laws. One with variance 0 has all its mass at its mean."""

    mean: Values
    variance: Values

    def _standardize(self, z: Values, at_atom: float = np.inf) -> Values:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            x = (z - self.mean) / np.sqrt(self.variance)
        return np.where((self.variance == 0) & (z == self.mean), at_atom, x)

    def cdf(self, z: Values) -> Values:
        return ndtr(self._standardize(z))

    def exceedance(self, z: Values) -> Values:
        return ndtr(-self._standardize(z))

    def logpdf(self, z: Values) -> Values:
        x = self._standardize(z, at_atom=0.0)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.where(np.isinf(x), -np.inf, -(x * x + LOG_2PI + np.log(self.variance)) / 2)

    def quantile(self, p: Values) -> Values:
        return self.mean + np.sqrt(self.variance) * np.where(self.variance > 0, ndtri(p), 0.0)

    def crps(self, z: Values) -> Values:
        """σ·(x·(2Φ(x) − 1) + 2φ(x) − 1/√π), for x = (z − μ)/σ (Gneiting and Raftery, 2007)."""
        x = np.clip(self._standardize(z), -40, 40) / math.sqrt(2)
        spread = np.sqrt(self.variance / math.pi) * (math.sqrt(2) * np.exp(-x * x) - 1)
        return (z - self.mean) * erf(x) + spread

    def sample(self, generator: np.random.Generator, draws: int) -> Values:
        noise = generator.standard_normal((draws, *self.mean.shape))
        return self.mean + np.sqrt(self.variance) * noise
