"""The best linear predictor: simple kriging and cokriging, with a model's own moments."""

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxsk._backend.placement import placement
from jaxsk._core.errors import InputError
from jaxsk._core.progress import Progress
from jaxsk.data import Data, Sites
from jaxsk.data.measurement import needs_gaussian_values
from jaxsk.models import Model
from jaxsk.prediction.kriging import dense, local
from jaxsk.prediction.kriging.batches import TargetBatches
from jaxsk.prediction.kriging.conditioning_data import ConditioningData, ScaledResiduals, Signal
from jaxsk.prediction.kriging.iterative import Solution
from jaxsk.prediction.kriging.moments import Moments
from jaxsk.prediction.kriging.spread import Everything
from jaxsk.prediction.laws import NormalLaw

_NEIGHBORS = 40
_ALWAYS_CHEAP, _NEVER_CHEAP = 500, 4000  # observations in one system
_LARGEST_DENSE, _LARGEST_LOCAL = 15_000, 1500
_CHEAP_WORK = 3e11  # multiplications, which take a few seconds


class Kriging:
    """Predicts from these data with a bound model.

    Attributes:
        neighbors: How many places of each variable serve a target; `None` for all, by one
            factor, and `Everything` for all, by iteration.
        moments, observations: The model and the data, scaled to variance 1.
    """

    def __init__(
        self, model: Model, data: Data, neighbors: int | None, n_targets: int, noise: bool = True
    ) -> None:
        if data.sites.error is not None and model.is_multivariate:
            raise needs_gaussian_values("Cokriging")
        self._data, self.moments = data, Moments(model, data.sites.space)
        self.observations, self._with_noise = ScaledResiduals(self.moments, data), noise
        self.neighbors = _neighbors(self.observations, neighbors, n_targets)
        self._placement, self._solutions = placement(), dict[int, Solution]()
        if self._placement.dtype is np.float32 and not model.latent.is_stationary:
            raise InputError("A correlation that varies by site needs float64: leave dtype out.")

    @property
    def notes(self) -> list[str]:
        """What the user should know."""
        if not isinstance(self.neighbors, Everything):
            return []
        note = (
            f"The means come from all the data, and the variances from {int(self.neighbors)} "
            "neighbours, which makes them a little too large."
        )
        others = (each for solution in self._solutions.values() for each in solution.notes)
        return list(dict.fromkeys([note, *others]))

    def solution(self, known: ConditioningData) -> Solution:
        """K⁻¹z for a pattern of the `observations`, which is worked out once."""
        pattern = int(known.replicates[0])
        if pattern not in self._solutions:
            self._solutions[pattern] = Solution(self.moments, known, self._placement.devices)
        return self._solutions[pattern]

    def at(self, sites: Sites, bar: Progress) -> NormalLaw:
        """The law of a new observation at each site."""
        moments, points = self.moments, sites.points
        runner = TargetBatches(bar, len(sites) * len(self.observations.patterns))
        mean, variance = self._margins(len(sites))
        for known in filter(len, self.observations if len(sites) else ()):
            if self.neighbors is None:
                signal = dense.krige(moments, known, points, runner)
            elif isinstance(self.neighbors, Everything):
                signal = self.solution(known).krige(points, runner, self.neighbors)
            else:
                signal = local.krige(moments, known, points, runner, self.neighbors)
            self._store(signal, known, mean, variance)
        trend = np.broadcast_to(moments.trend(sites), mean.shape)
        mean = trend + moments.sd * mean
        if self._data.sites.error is None:
            self._pin(points, trend, mean, variance)
        return self._law(mean, variance, sites)

    def drop_one(self, bar: Progress) -> NormalLaw:
        """The law of each observation, given those at all other sites."""
        if isinstance(self.neighbors, Everything):
            raise InputError(
                f"neighbors='all' leaves one site out of up to {_NEVER_CHEAP:,} observations: give "
                "a number of neighbors, or a number of folds."
            )
        moments, observations = self.moments, self.observations
        points = observations.places.points
        runner = TargetBatches(bar, len(points) * len(observations.patterns))
        mean, variance = self._margins(len(self._data.sites))
        for known in filter(len, observations):
            if self.neighbors is None:
                signal = dense.drop_each_place(moments, known)
            else:
                own = np.arange(len(points))
                signal = local.krige(moments, known, points, runner, self.neighbors, own)
            signal = Signal(*(part[observations.place] for part in signal))
            _add_other_sites(signal, moments, observations, known)
            self._store(signal, known, mean, variance)
        sites = self._data.sites
        return self._law(moments.trend(sites) + moments.sd * mean, variance, sites)

    def _margins(self, n_targets: int) -> tuple[np.ndarray, np.ndarray]:
        """The scaled mean and variance, which stand where a replicate has no data."""
        shape = self._data.n_replicates, n_targets, self._data.n_variables
        return np.zeros(shape), np.ones(shape)

    def _store(
        self, signal: Signal, known: ConditioningData, mean: np.ndarray, variance: np.ndarray
    ) -> None:
        mean[known.replicates] = np.moveaxis(signal.mean, -1, 0)
        error = np.maximum(np.einsum("taa->ta", signal.error), 0.0)
        variance[known.replicates] = np.minimum(error + self.moments.noise, 1.0)

    def _pin(
        self, points: np.ndarray, trend: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> None:
        """At an observed site, with no nugget, puts the datum and variance 0 without rounding."""
        places, exact = self.observations.places, self.moments.noise == 0
        near = np.flatnonzero(((variance < 1e-3) & exact).any(axis=(0, 2)))
        chord, place = places.tree.query(
            points[near], distance_upper_bound=places.resolution + 1e-99
        )
        hits, place = near[chord == 0], place[chord == 0]
        if not len(hits):
            return
        cube, label = self._data.cube, self.observations.exact_place
        site = np.flatnonzero(label >= 0)
        shape = len(places), len(label)
        members = sparse.csr_array((np.ones(len(site)), (label[site], site)), shape=shape)[place]

        def total(values: np.ndarray) -> Float[np.ndarray, "replicates hits variables"]:
            columns = np.where(np.isnan(cube), 0.0, values).swapaxes(0, 1).reshape(len(label), -1)
            return (members @ columns).reshape(len(hits), len(cube), -1).swapaxes(0, 1)

        count = total(np.ones(1))
        pinned, count = exact & (count > 0), np.maximum(count, 1)
        shift = trend[:, hits] - total(self.moments.trend(self._data.sites)) / count
        mean[:, hits] = np.where(pinned, total(cube) / count + shift, mean[:, hits])
        variance[:, hits] = np.where(pinned, 0.0, variance[:, hits])

    def _law(self, mean: np.ndarray, variance: np.ndarray, sites: Sites) -> NormalLaw:
        """With the axes that the data's values have, and with or without the targets' noise."""
        if not self._with_noise:
            variance = np.maximum(variance - self.moments.noise_at(sites.points), 0.0)
        elif sites.error is not None:
            variance = variance + (sites.error[:, None] / self.moments.sd) ** 2
        if not np.isfinite(mean).all():
            name = type(self.moments.model).__name__
            raise InputError(f"The covariance of this {name} is not finite: check its parameters.")
        shape = self._data.shape_at(mean.shape[1])
        return NormalLaw(mean.reshape(shape), (variance * self.moments.sd**2).reshape(shape))


def _neighbors(observations: ScaledResiduals, asked: int | None, n_targets: int) -> int | None:
    loads = np.count_nonzero(observations.places.loads, axis=0)
    n, most = int(loads.sum()), int(loads.max())
    if isinstance(asked, Everything):
        return None if n <= _NEVER_CHEAP else asked
    if asked is None:
        work = len(observations.patterns) * n**2 * (n + n_targets * len(loads))
        cheap = n <= _ALWAYS_CHEAP or (n <= _NEVER_CHEAP and work <= _CHEAP_WORK)
        return None if cheap or most <= _NEIGHBORS else _NEIGHBORS
    size, limit = (n, _LARGEST_DENSE) if asked >= most else (asked * len(loads), _LARGEST_LOCAL)
    if size > limit:
        raise InputError(
            f"neighbors={asked:,} asks for systems of {size:,} observations, which take too much "
            "memory: a few dozen give nearly the same prediction, and 'all' takes no such system."
        )
    return None if asked >= most else asked


def _add_other_sites(
    signal: Signal, moments: Moments, observations: ScaledResiduals, known: ConditioningData
) -> None:
    """Updates each site's signal, which comes from other places, with the rest of its own place."""
    place = observations.place
    shared = np.flatnonzero((np.bincount(place + 1)[place + 1] > 1) & (place >= 0))
    if not len(shared):
        return
    own = observations.residuals[shared][..., known.replicates]
    seen, own = ~np.isnan(own[..., :1]), np.nan_to_num(own)
    group = np.unique(place[shared], return_inverse=True)[1]

    def of_others(values: np.ndarray) -> np.ndarray:
        totals = np.zeros(values.shape)
        np.add.at(totals, group, values)
        return totals[group] - values

    weight = observations.weight[shared, None, None]
    given = of_others(seen * 1.0) > 0
    count = np.where(given, of_others(seen * weight), 1.0)
    others, noise = of_others(own * weight) / count, observations.noise[:, None] / count
    mean, error = signal.mean[shared], signal.error[shared]
    spread = (error + np.eye(len(moments.sd)) * noise) * (given & given.mT)
    gain = error @ np.linalg.pinv(spread, hermitian=True)
    exact = given & (noise == 0)
    signal.mean[shared] = np.where(exact, others, mean + gain @ ((others - mean) * given))
    signal.error[shared] = np.where(exact, 0.0, error - gain @ error)
