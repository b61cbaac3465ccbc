"""Distributions of a latent field, seen as those of its normal score."""

import dataclasses
from typing import Protocol, Self

import jax
import numpy as np
from scipy.special import ndtr, ndtri

from jaxsk._backend.batches import map_entries
from jaxsk.latent.observations import normal_scores, values_at
from jaxsk.models import Model
from jaxsk.prediction.blocked_laws import LawBlock, Rows
from jaxsk.prediction.laws import NormalLaw
from jaxsk.special.normal import normal_logpdf

_ROUNDS = 8.0  # the normal quantile beyond which a chance rounds to 1


class ScoreLaws(Protocol):
    """The distributions of the normal scores g of some entries, with a row of arguments each."""

    def cdf(self, g: Rows) -> Rows: ...

    def exceedance(self, g: Rows) -> Rows: ...

    def logpdf(self, g: Rows) -> Rows: ...

    def at_rank(self, x: Rows) -> Rows:
        """The quantile at the chance Φ(x)."""

    def rank(self, g: Rows) -> Rows:
        """The inverse of `at_rank`."""


class NormalScores(NormalLaw):
    """Kriged scores, which are normal."""

    @classmethod
    def among(cls, normal: NormalLaw, entries: np.ndarray) -> Self:
        """A variance of 0 is raised a little, so that every score has a rank."""
        variance = np.maximum(normal.variance.flat[entries], 1e-24)
        return cls(normal.mean.flat[entries][:, None], variance[:, None])

    def at_rank(self, x: Rows) -> Rows:
        return self.mean + np.sqrt(self.variance) * x

    def rank(self, g: Rows) -> Rows:
        return (g - self.mean) / np.sqrt(self.variance)


@dataclasses.dataclass(frozen=True)
class FieldScores:
    """The scores of a standard `field`, from the `laws` of its values or else of their logs."""

    laws: LawBlock
    field: Model
    in_logs: bool = False

    def cdf(self, g: Rows) -> Rows:
        return self.laws.cdf(self._variable(g))

    def exceedance(self, g: Rows) -> Rows:
        return self.laws.exceedance(self._variable(g))

    def logpdf(self, g: Rows) -> Rows:
        t = self._variable(g)
        if self.field.is_gaussian:
            return self.laws.logpdf(t)
        own = map_entries(_logpdf, self.field, np.exp(t) if self.in_logs else t) + self.in_logs * t
        return self.laws.logpdf(t) - own + normal_logpdf(g)

    def at_rank(self, x: Rows) -> Rows:
        t = self.laws.quantile(np.where(x == np.inf, 1.0, ndtr(np.minimum(x, _ROUNDS))))
        if self.field.is_gaussian:
            return t
        return np.where(np.isinf(x), x, normal_scores(self.field, np.exp(t) if self.in_logs else t))

    def rank(self, g: Rows) -> Rows:
        below, above = self.cdf(g), self.exceedance(g)
        return np.where(below < above, ndtri(below), -ndtri(above))

    def _variable(self, g: Rows) -> Rows:
        if self.field.is_gaussian:
            return g
        value = values_at(self.field, g)
        return np.where(np.isinf(g), g, np.log(value) if self.in_logs else value)


_logpdf = jax.jit(lambda field, z: field.logpdf(z))
