"""How wide the predictive distributions of a fit should be.

Three things widen the normal distribution that kriging gives the latent field.

- The parameters are estimates. A factor like that of Akaike's final prediction error allows for
  those of the correlation and the margin, and universal kriging for the trend.
- Real fields are rougher in some parts than in others. The innovations near a target tell its own
  scale, which is shrunk towards that of the whole.
- Their errors have heavier tails than a normal distribution.

The last two are used only where they clearly raise the likelihood of the innovations, which are
independent and standard normal if the model is true. Both fade as a target's variance nears that of
the field, where the margin alone must hold.
"""

import functools
import itertools
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree
from scipy.special import ndtri, stdtrit

from jaxsk._backend.batches import batches
from jaxsk._core.layout import Layout
from jaxsk.data import Data, Sites
from jaxsk.fitting import FitResult
from jaxsk.geometry.neighbors import search_tree
from jaxsk.latent.observations import has_intervals
from jaxsk.latent.stationary_form import in_stationary_form
from jaxsk.models import Model
from jaxsk.prediction.kriging.universal import Design, UniversalKriging
from jaxsk.prediction.latent.setting import LatentSetting
from jaxsk.prediction.latent.widened import RankWarp
from jaxsk.prediction.request import Request
from jaxsk.special.normal import normal_logpdf

# A number of neighbours, and the prior's weight.
_LOCAL = ((12, 2.0), (12, 6.0), (32, 1.0), (32, 6.0), (96, 1.0))
_TAILS, _MIDDLES = (1.5, 2.5, 4.0), np.geomspace(0.4, 1.25, 20)
_FLOOR = 0.25  # observations of the usual size, which keep a scale above 0
_CLEAR_GAIN = 3.0  # in log likelihood, for each of the two
_FEWEST, _MOST = 50, 3000  # innovations from which they are chosen


class Calibration(NamedTuple):
    """The numbers that set the width.

    Attributes:
        inflation: A factor for all targets.
        near, far: The factors near the middle of a distribution and far out.
        neighbors, prior: How many places give a target's own scale, or 0; and the weight, in
            observations, of the scale of the whole.
        uses_all_data: Whether large data are kriged with `neighbors="all"`.
    """

    inflation: float
    near: float = 1.0
    far: float = 1.0
    neighbors: int = 0
    prior: float = 1.0
    uses_all_data: bool = False

    @classmethod
    def for_estimates(cls, result: FitResult) -> Self:
        """That which allows for the number of parameters alone."""
        count, trend = result.data.n_observed, 1 + len(result.data.sites.covariate_names)
        others = Layout.of(result.model, result.fixed).size - trend - 1  # beside the scale
        dof = max(count - trend - others, 3)
        return cls(float(np.sqrt((count + others) / dof) * stdtrit(dof, 0.95) / ndtri(0.95)))

    @classmethod
    def of(cls, result: FitResult, innovations: "LatentInnovations") -> Self:
        """The simplest that the innovations do not clearly speak against."""
        plain = cls.for_estimates(result)
        is_inexact = has_intervals(result.model, result.data) or result.data.sites.error is not None
        if is_inexact or result.data.n_observed < _FEWEST:
            return plain
        place, values, variance = innovations.sample(_MOST)
        values = values / np.sqrt(np.mean(values**2))
        best, most = plain, normal_logpdf(values).sum()
        for (neighbors, prior), tail in itertools.product([(0, 1.0), *_LOCAL], [1.0, *_TAILS]):
            scales = innovations.own_scales(neighbors, prior)[place] * _MIDDLES[:, None]
            warp = RankWarp(_faded(scales, variance), _faded(tail * scales, variance))
            x = warp.inverse(np.broadcast_to(values, scales.shape))
            logliks = np.sum(normal_logpdf(x) - np.log(warp.slope(x)), axis=1)
            score = logliks.max() - _CLEAR_GAIN * max((neighbors > 0) + (tail > 1), 1)
            if score > most:
                near = float(_MIDDLES[logliks.argmax()])
                best, most = cls(plain.inflation, near, tail * near, neighbors, prior), score
        return best

    def request(self, innovations: "LatentInnovations", noise: bool = True) -> Request:
        """What a prediction is asked for. Known errors leave it plain universal kriging."""

        def widening(sites: Sites | None, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            scales = innovations.scales_at(sites, self.neighbors, self.prior)
            near, far = (_faded(factor * scales, variance) for factor in (self.near, self.far))
            return self.inflation * near, self.inflation * far

        has_errors = innovations.result.data.sites.error is not None
        return Request(noise, True, None if has_errors else widening)


def _faded(factor: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The factor for a small variance, and 1 for that of the field, which is 1."""
    return factor / np.sqrt(1 + np.minimum(variance, 1.0) * (factor**2 - 1))


class _Table(NamedTuple):
    """Each innovation with its place and its variance; the place of each site; and the places."""

    place: np.ndarray
    values: np.ndarray
    variance: np.ndarray
    of_site: np.ndarray
    points: np.ndarray


class LatentInnovations:
    """Those of a fit's latent field, which are worked out when they are first needed."""

    def __init__(self, result: FitResult) -> None:
        self.result = result
        self._own: dict[tuple[int, float], np.ndarray] = {}

    def sample(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The place, the value and the variance of about this many."""
        place, values, variance, *_ = self._table
        some = slice(None, None, 1 + len(values) // size)
        return place[some], values[some], variance[some]

    def own_scales(self, neighbors: int, prior: float) -> Float[np.ndarray, " places"]:
        """The scale at each place, from the other places."""
        if (neighbors, prior) not in self._own:
            self._own[neighbors, prior] = self._scales(self._tree.data, neighbors, prior, skip=1)
        return self._own[neighbors, prior]

    def scales_at(self, sites: Sites | None, neighbors: int, prior: float) -> np.ndarray:
        """The scale at some targets, or else at each of the data's sites from the others."""
        if not neighbors:
            return np.ones(())
        if sites is None:
            return self.own_scales(neighbors, prior)[self._table.of_site]
        return self._scales(self._located(sites.points), neighbors, prior, skip=0)

    def _scales(self, points: np.ndarray, neighbors: int, prior: float, skip: int) -> np.ndarray:
        """The mean size of the innovations, with weights that fall to 0 at the last neighbour."""
        scales, ranks = (
            np.ones(len(points)),
            range(1 + skip, min(neighbors + skip, self._tree.n) + 1),
        )
        if len(ranks) < 2:
            return scales
        sizes, counts = self._sums
        for part in batches(len(points), 2**14):
            distance, place = self._tree.query(points[part], ranks)
            weights = 1 - (distance / np.maximum(distance[:, -1:], 1e-300)) ** 2
            total, count = (np.sum(weights * each[place], axis=1) for each in (sizes, counts))
            mean = (_FLOOR + total) / (_FLOOR + count)
            scales[part] = mean ** (count / (count + prior))
        return scales

    def _located(self, points: np.ndarray) -> np.ndarray:
        model, data = self._stationary
        return model.latent.search_points(points, data.sites.space)

    @functools.cached_property
    def _stationary(self) -> tuple[Model, Data]:
        """The form in which a predictor has the model and its sites."""
        return in_stationary_form(self.result.model, self.result.data)

    @functools.cached_property
    def _sums(self) -> tuple[np.ndarray, np.ndarray]:
        """At each place, the sum of the sizes in units of their mean, and their number."""
        place, sizes = self._table.place, np.abs(self._table.values)
        return np.bincount(place, sizes / sizes.mean(), self._tree.n), np.bincount(
            place, None, self._tree.n
        )

    @functools.cached_property
    def _tree(self) -> KDTree:
        return search_tree(self._located(self._table.points))

    @functools.cached_property
    def _table(self) -> _Table:
        model, data = self._stationary
        setting, design = LatentSetting(model, data), Design.of(self.result.model, data.sites)
        kriging = UniversalKriging(
            setting.field, setting.nearest_to_zero(data), None, 0, True, design
        )
        observations, parts = kriging.simple.observations, []
        for known in filter(len, observations):
            values, variance = kriging.innovations(known)
            count = values.shape[1]
            parts.append((known.place.repeat(count), values.ravel(), variance.repeat(count)))
        place, values, variance = map(np.concatenate, zip(*parts, strict=True))
        return _Table(place, values, variance, observations.place, observations.places.points)
