"""The distribution of a value: its margin's quantile at a normal score that is uncertain."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from jaxsk._backend.settings import own_settings
from jaxsk._core.errors import warn
from jaxsk.latent.observations import Observed, latent_intervals, normal_scores, taken, values_at
from jaxsk.margins.tails import SCORES, lacks_moment
from jaxsk.models import Model
from jaxsk.models.families.gaussian import standard_field
from jaxsk.models.location import SiteEffect
from jaxsk.prediction.blocked_laws import Rows
from jaxsk.prediction.latent.scores import ScoreLaws
from jaxsk.prediction.laws import Values
from jaxsk.special.normal import normal_logpdf

_LOWEST, _HIGHEST = -9.0, 12.0  # the ranks that integrals span, as normal quantiles
_TABLE = np.linspace(-14, 14, 4096)
_WORTH_A_TABLE = 256  # entries


class TargetMargins:
    """The margins at some targets, which have these effects and exposures."""

    def __init__(self, model: Model, effect: Any, exposure: Values) -> None:
        self.model, self.shape = model, exposure.shape
        self.effect, self.exposure = jax.tree.map(np.ravel, (effect, exposure))
        self.margin = model.location_rule.margin
        with own_settings():
            self.gaussian = standard_field(model)

    def at(self, index: Any) -> tuple[Any, Values]:
        """The effects and exposures of some entries."""
        return taken((self.effect, self.exposure), index)

    def warn_of_missing_moments(self) -> None:
        """Judges by the first target's margin."""
        if not self.exposure.size or self.margin.is_discrete:
            return
        values = values_at(self.model, SCORES, *self.at(slice(1)))
        if any(lacks_moment(values, 2)):
            moment = "mean" if any(lacks_moment(values, 1)) else "variance"
            warn(
                f"The margin is so heavy-tailed here that it has no {moment}. "
                f"Away from the data, a predicted {moment} then tells only where the tail was cut "
                "off: map the median, quantiles and chances, which are sound."
            )

    @functools.cached_property
    def table(self) -> Callable[[Values], Values] | None:
        """The value at each score where the effect is at its mean, if that serves many targets."""
        if isinstance(self.effect, SiteEffect):
            return None
        is_shared = np.ptp(self.effect) == 0 or getattr(self.margin, "scales_with_loc", False)
        if self.effect.size < _WORTH_A_TABLE or not is_shared:
            return None
        from scipy.interpolate import CubicSpline  # which is slow to import

        values = values_at(self.model, _TABLE, self.effect.mean())
        return CubicSpline(_TABLE, values) if np.isfinite(values).all() else None


class MarginLaws:
    """The distributions of the values at some `entries`, from those of their normal `scores`."""

    def __init__(self, margins: TargetMargins, scores: ScoreLaws, entries: np.ndarray) -> None:
        self._margins, self._scores, self._model = margins, scores, margins.model
        self._sites = margins.at((entries, None))

    def cdf(self, z: Rows) -> Rows:
        return self._scores.cdf(normal_scores(self._model, z, *self._sites))

    def exceedance(self, z: Rows) -> Rows:
        return self._scores.exceedance(normal_scores(self._model, z, *self._sites))

    def logpdf(self, z: Rows) -> Rows:
        """The log density or, at a count or an exact zero, the log of its chance."""
        observed = Observed(z, np.zeros(z.shape, np.int8), *self._sites)
        found = latent_intervals(self._model, self._margins.gaussian, observed)
        scores, is_point = self._scores, found.low == found.high
        latent = scores.logpdf(found.low)
        if not is_point.all():
            below, above = scores.cdf(found.high), scores.exceedance(found.low)
            chance = np.where(
                below < above, below - scores.cdf(found.low), above - scores.exceedance(found.high)
            )
            latent = np.where(is_point, latent, np.log(np.maximum(chance, 0.0)))
        return np.where(found.log_density == -np.inf, -np.inf, latent + found.log_jacobian)

    def quantile(self, p: Rows) -> Rows:
        return values_at(self._model, self._scores.at_rank(ndtri(p)), *self._sites)


class ContinuousLaws(MarginLaws):
    """Those of continuous values, perhaps with exact zeros. Integrals run over their ranks."""

    def moments(self) -> tuple[Values, Values]:
        zero, first = self._zeros()
        x, weights = _rule(first, np.full_like(first, _HIGHEST), 80)
        weights *= (1 - zero) / weights.sum(axis=1, keepdims=True)
        values = self._at(x)
        mean = np.sum(weights * values, axis=1, keepdims=True)
        variance = np.sum(weights * (values - mean) ** 2, axis=1) + (zero * mean**2)[:, 0]
        return mean[:, 0], np.maximum(variance, np.finfo(float).tiny)

    def crps(self, z: Rows) -> Rows:
        return np.column_stack([self._crps(column[:, None]) for column in z.T])

    def _crps(self, z: Float[np.ndarray, "entries 1"]) -> Float[np.ndarray, " entries"]:
        """2·∫(1{z < q} − p)·(q − z) dp over the quantiles q: of the zeros, up to z, and beyond."""
        zero, first = self._zeros()
        middle = np.clip(ndtri(self.cdf(z)), first, _HIGHEST)
        total = np.where(z < 0, zero**2 - 2 * zero, zero**2)[:, 0] * z[:, 0]
        for ends, is_above in [
            ((first, middle), False),
            ((middle, np.full_like(z, _HIGHEST)), True),
        ]:
            x, weights = _rule(*ends, 56)
            total += 2 * np.sum(
                weights * (ndtr(-x) if is_above else -ndtr(x)) * (self._at(x) - z), axis=1
            )
        return total

    def _zeros(self) -> tuple[Rows, Rows]:
        """The chance of an exact zero, and the rank at which the other values begin."""
        zero = np.zeros_like(self._sites[1])
        if self._margins.margin.has_zeros:
            zero = self.cdf(zero)
        return zero, np.clip(ndtri(zero), _LOWEST, _HIGHEST - 1)

    def _at(self, x: Rows) -> Rows:
        """The values at these ranks, and 0 where one is too large for a float."""
        g, table = self._scores.at_rank(x), self._margins.table
        if table is None:
            values = values_at(self._model, g, *self._sites)
        else:
            effect, is_beyond = np.broadcast_to(self._sites[0], g.shape), np.abs(g) > _TABLE[-1]
            values = table(g) * np.exp(self._sites[0] - self._margins.effect.mean())
            values[is_beyond] = values_at(self._model, g[is_beyond], effect[is_beyond])
        return np.where(np.isfinite(values), values, 0.0)


def _rule(first: Rows, last: Rows, count: int) -> tuple[Rows, Rows]:
    """Gauss's nodes and weights for the normal density, which crowd where values leave a zero."""
    nodes, weights = gauss_legendre(count)
    t = (1 + nodes) / 2
    x = first + (last - first) * t * t
    return x, (last - first) * t * weights * np.exp(normal_logpdf(x))


gauss_legendre = functools.cache(np.polynomial.legendre.leggauss)
