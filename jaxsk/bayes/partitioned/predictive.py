"""The posterior predictive law, a batch of targets at a time.

Given a state, a new value in a cell with σ and z is Gaussian, by kriging the standard field:

    mean = location + skew·z + σ·c'Qg,    variance = σ²·(1 − c'Qc),

for c its correlations with the sites.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from jaxsk._backend.batches import batches
from jaxsk._backend.devices import Devices
from jaxsk._backend.settings import own_settings
from jaxsk._core.layout import Layout, Params
from jaxsk._core.progress import Progress
from jaxsk.bayes.partitioned.cholesky import LEAST_NUGGET, cholesky, correlations
from jaxsk.bayes.partitioned.distances import Distances, pair_distances
from jaxsk.bayes.partitioned.mixture import NormalMixture
from jaxsk.bayes.partitioned.plan import MANY, compiled
from jaxsk.bayes.partitioned.run import States
from jaxsk.bayes.partitioned.state import (
    CensoredData,
    at_sites,
    by_day,
    location,
    membership,
    sampler_params,
)
from jaxsk.data import Data, Sites
from jaxsk.models import Gaussian, Model
from jaxsk.prediction.laws import Values

_PARTS = 2**22  # of the mixtures in one batch, and correlations between its targets and the sites


class StateKriging:
    """The parts of the mixtures at any targets: one for each kept state."""

    def __init__(
        self,
        model: Model,
        fixed: tuple[str, ...],
        params: Sequence[Params],
        states: States,
        data: Data,
        threshold: float,
    ) -> None:
        self._layout = Layout.of(Gaussian(model.latent), fixed)
        self._params, self._states = [sampler_params(each) for each in params], states
        self._sites, self._observed = (
            data.sites,
            CensoredData.of(data.values, data.sites, threshold),
        )
        self._distances = pair_distances(data.sites.space, data.sites.points)
        self.days = data.n_replicates
        self.batch = max(_PARTS // max(len(params) * self.days, len(data.sites)), 1)

    def __call__(self, targets: Sites) -> NormalMixture:
        observed, states, count = self._observed, self._states, len(targets)
        # A few padded sizes serve all counts of targets, and each is compiled once.
        step = 2 ** max(count.bit_length() - 3, 4)
        targets = targets[np.arange(-(-count // step) * step) % count]
        across = self._sites.space.distance(observed.points[:, None], targets.points)
        sites = observed.points, observed.covariates
        mean, variance = np.empty((2, len(self._params), self.days, count))
        krige = compiled(_krige, 1, len(self._distances) + across.size < MANY)
        with own_settings():
            shared = self._distances, across, sites, (targets.points, by_day(targets.covariates))
            shared = jax.device_put(shared)
            for k, params in enumerate(self._params):
                values = observed.level.copy()
                values.T[~observed.seen.T] = states.imputed[k]
                cells = states.sigma[k].T, states.z[k].T, np.moveaxis(states.knots[k], 0, -1)
                found = krige(self._layout, params, values, cells, *shared)
                mean[k], variance[k] = (np.asarray(each)[:count].T for each in found)
        return NormalMixture(mean, variance)


def _krige(
    layout: Layout,
    params: Params,
    values: Array,
    cells: tuple[Array, Array, Array],
    distances: Array,
    across: Array,
    sites: tuple[Array, Array],
    targets: tuple[Array, Array],
) -> tuple[Array, Array]:
    def margin(points: Array, covariates: Array) -> tuple[Array, Array]:
        member = membership(points, cells[2])
        sigma, z = at_sites(cells[0], member), at_sites(cells[1], member)
        return location(params, covariates) + params["skew"] * z, sigma

    latent, nugget = layout.model(params).latent, params["nugget"]
    centre, sigma = margin(*sites)
    both = jnp.hstack([(values - centre) / sigma, correlations(latent, nugget, across)])
    white = solve_triangular(cholesky(layout, params, Distances(distances))[1], both, lower=True)
    e, weights = jnp.split(white, [values.shape[1]], axis=1)
    centre, sigma = margin(*targets)
    rest = jnp.maximum(1 - jnp.sum(weights**2, axis=0), LEAST_NUGGET)
    return centre + sigma * (weights.T @ e), sigma**2 * rest[:, None]


class Predictive:
    """A `Law` shaped (days, targets). It holds the mixtures of one batch for each core at most."""

    def __init__(self, kriging: StateKriging, targets: Sites, progress: bool | None) -> None:
        self._targets, self._progress = targets, progress
        self._shape, size = (kriging.days, len(targets)), kriging.batch
        self._batches = batches(len(targets), size)
        self._kriging = kriging
        self._only = kriging(targets) if len(self._batches) == 1 else None
        both = np.zeros((2, 1, 1))
        self.mean, self.variance = self._map(
            lambda law, _: np.stack([law.mean, law.variance]), both
        )

    def cdf(self, z: Values) -> Values:
        return self._map(NormalMixture.cdf, z)

    def exceedance(self, z: Values) -> Values:
        return self._map(NormalMixture.exceedance, z)

    def logpdf(self, z: Values) -> Values:
        return self._map(NormalMixture.logpdf, z)

    def quantile(self, p: Values) -> Values:
        return self._map(NormalMixture.quantile, p)

    def crps(self, z: Values) -> Values:
        return self._map(NormalMixture.crps, z)

    def sample(self, generator: np.random.Generator, draws: int) -> Values:
        """A draw takes one state for all days and targets, and then independent errors."""
        seed, noise = generator.integers(2**63), generator.standard_normal((draws, *self._shape))
        return self._map(functools.partial(_drawn, seed), noise)

    def _map(self, method: Callable[[NormalMixture, Values], Values], argument: Any) -> Values:
        whole = np.broadcast_to(argument, np.broadcast_shapes(np.shape(argument), self._shape))
        result, done = np.empty(whole.shape), []

        def fill(k: int) -> None:
            batch = self._batches[k]
            law = self._only or self._kriging(self._targets[batch])
            result[..., batch] = method(law, whole[..., batch])
            done.append(k)
            bar.update(len(done) / len(self._batches))

        with Progress("Predicting", self._progress if self._only is None else False) as bar:
            Devices.of(None).map(fill, len(self._batches))
        return result


def _drawn(seed: Any, law: NormalMixture, noise: Values) -> Values:
    parts = np.random.default_rng(seed).integers(len(law.means), size=len(noise))
    return law.means[parts] + np.sqrt(law.variances[parts]) * noise
