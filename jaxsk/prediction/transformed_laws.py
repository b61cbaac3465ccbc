"""The conditional law of a transform of a Gaussian field: kriging, and then the transform."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr

from jaxsk._backend.batches import map_entries
from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import counted
from jaxsk._core.errors import InputError
from jaxsk._core.modules import evolve
from jaxsk.data import Data
from jaxsk.data.binding import bind_to_data
from jaxsk.models import Model
from jaxsk.prediction.blocked_laws import Rows
from jaxsk.prediction.laws import NormalLaw, Values
from jaxsk.prediction.particles.entries import Entries
from jaxsk.special.normal import LOG_2PI

_REACH = 11.0  # standard deviations, for the CRPS


@dataclasses.dataclass(frozen=True)
class Transformed:
    """The model's `from_gaussian` of normal laws, which are shaped (entries, 1)."""

    model: Model
    normal: NormalLaw

    @classmethod
    def among(cls, model: Model, normal: NormalLaw, entries: np.ndarray) -> "Transformed":
        mean, variance = (part.flat[entries][:, None] for part in (normal.mean, normal.variance))
        return cls(model, NormalLaw(mean, variance))

    def moments(self) -> tuple[Values, Values]:
        """By the trapezoidal rule, far enough out for a tail that barely has a variance."""
        t = np.linspace(-2.2, 2.2, 111)
        x = 8 * np.sinh(t)
        roots = np.sqrt(np.cosh(t)) * np.exp(-x * x / 4)
        roots /= np.linalg.norm(roots)
        values = self._at(x[None])
        values = np.where(np.isfinite(values), values, 0.0)
        mean = values @ roots**2
        return mean, np.sum(((values - mean[:, None]) * roots) ** 2, axis=1)

    def cdf(self, z: Rows) -> Rows:
        return self.normal.cdf(as_gaussian(self.model, z)[0])

    def exceedance(self, z: Rows) -> Rows:
        return self.normal.exceedance(as_gaussian(self.model, z)[0])

    def logpdf(self, z: Rows) -> Rows:
        g, log_slope = as_gaussian(self.model, z)
        return self.normal.logpdf(g) + log_slope

    def quantile(self, p: Rows) -> Rows:
        return map_entries(from_gaussian, self.model, self.normal.quantile(p))

    def crps(self, z: Rows) -> Rows:
        """2·∫(1{z < q} − p)·(q − z) dp over the quantiles q, in two parts that meet at z."""
        x = (as_gaussian(self.model, z)[0] - self.normal.mean) / np.sqrt(self.normal.variance)
        x, total = np.clip(x, -_REACH, _REACH), np.zeros(z.shape)
        nodes, weights = np.polynomial.legendre.leggauss(48)
        for sign in (-1, 1):
            half = (_REACH - sign * x[..., None]) / 2
            at = x[..., None] + sign * half * (1 + nodes)
            excess = self._at(at.reshape(len(z), -1)).reshape(at.shape) - z[..., None]
            terms = sign * ndtr(-sign * at) * excess * np.exp(-(at * at + LOG_2PI) / 2)
            total += 2 * (half * terms) @ weights
        return total

    def _at(self, x: Rows) -> Rows:
        """The values so many standard deviations from the mean of G."""
        g = self.normal.mean + np.sqrt(self.normal.variance) * x
        return map_entries(from_gaussian, self.model, g)


def gaussian_pair(model: Model, data: Data, patterns: list[Entries]) -> tuple[Model, Data]:
    """The Gaussian field that the model transforms, and its values."""
    cube = np.full(data.cube.shape, np.nan)
    for entries in patterns:
        g = as_gaussian(model, entries.values - entries.effects)[0]
        beyond = int(np.sum(~np.isfinite(g)))
        if beyond:
            raise InputError(
                f"The data hold {counted(beyond, 'value')} that this {type(model).__name__} "
                "cannot take: fit it to these data, or leave such values out."
            )
        site, variable = np.nonzero(entries.of_site >= 0)
        cube[entries.replicates[:, None], site, variable] = g[entries.of_site[site, variable]].T
    with own_settings():
        return bind_to_data(model.gaussian, data), evolve(
            data, values=cube.reshape(data.values.shape)
        )


def as_gaussian(model: Model, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return map_entries(_gaussian_value, model, z), map_entries(_gaussian_slope, model, z)


@jax.jit
def from_gaussian(model: Model, g: Float[Array, " n"]) -> Array:
    return model.from_gaussian(g)


_to_gaussian = jax.jit(lambda model, z: model.to_gaussian(z))


def _gaussian_value(model: Model, z: Float[Array, " n"]) -> Array:
    return _to_gaussian(model, z)[0]


def _gaussian_slope(model: Model, z: Float[Array, " n"]) -> Array:
    return _to_gaussian(model, z)[1]
