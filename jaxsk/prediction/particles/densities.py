"""From the particles at a target to the table of its density, and its Monte Carlo error."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

from jaxsk._backend.devices import platform_of
from jaxsk._backend.settings import own_settings
from jaxsk.prediction.blocked_laws import Rows
from jaxsk.prediction.laws import Values
from jaxsk.prediction.particles.noise import Noise
from jaxsk.prediction.particles.proposals import LatentPrior, Shape
from jaxsk.prediction.particles.sampler import Jobs, ParticleSampler
from jaxsk.prediction.particles.sweep import Cloud, log_densities
from jaxsk.prediction.particles.tabulated import Tables

_NODES, _EDGE_NODES = 48, 16
_WIDTH, _RATE = 1.5, 2.8  # the nodes are u = 1.5·sinh(2.8·t), for t from −1 to 1
_STEEP = 2.0  # a slant beyond which the density has an edge, where |X| is 0
_USUAL = 0.1  # a standard error, in standard deviations, that a sound sample stays under

Particles = Float[np.ndarray, "jobs runs particles"]


def n_nodes(sampler: ParticleSampler) -> int:
    return _NODES + _EDGE_NODES * bool(np.abs(sampler.slant).max() > _STEEP)


def tabulate(
    sampler: ParticleSampler, jobs: Jobs, noise: tuple[Noise, ...]
) -> tuple[Tables, Values]:
    """The tables of these jobs' laws less their location, and the standard error of each mean."""
    cloud, *sided = sampler.clouds(jobs, noise)
    n, folded = len(jobs.values), sampler.shape.folded
    prior, log_weights = on_host(sampler, cloud, n)
    batch = sampler.batch(jobs.values.shape[1])
    prior = _widened(sampler.shape, sampler.df, prior, log_weights)
    cloud = cloud._replace(
        prior=cloud.prior._replace(tau=sampler.to_lanes(prior.tau[:, 0, 0], batch))
    )
    centre, spread, nodes = _nodes(sampler, prior, _normalized(log_weights, (1, 2)))
    u = nodes + np.arcsinh(-centre / spread) * folded
    values = centre + spread * np.sinh(u)
    lanes = sampler.to_lanes(values, batch)
    with own_settings():
        arguments = cloud, lanes, noise[0].target, sampler.df, sampler.chunks(values)
        each = sampler.from_lanes(log_densities(platform_of(), sampler.shape, *arguments), n)
    each = each + np.log(np.cosh(u))[:, None]
    log_density = _log_sum(each, 1)
    log_density = np.maximum(log_density - log_density.max(axis=1, keepdims=True), -1e30)
    scale = np.ones((n, 1)) if folded else sampler.scale[jobs.variable[:, -1:]]
    masses = _normalized(each + np.log(np.gradient(u, axis=1))[:, None], 2)
    if folded:
        values = np.nan_to_num(sampler.stretch(np.maximum(values, 0.0)), posinf=0.0)
    mean, error = _mean_and_error(np.sum(masses * (scale * values)[:, None], 2), log_weights)
    log_sides = np.zeros((n, 2))
    if folded:
        log_sides, factor, factor_error = _sides(sampler, *on_host(sampler, sided[0], n))
        error = np.hypot(error * factor, mean * factor_error)
    placed = (scale * centre)[:, 0], (scale * spread)[:, 0]
    return Tables(*placed, nodes, log_density.astype(np.float32), log_sides), error


def on_host(sampler: ParticleSampler, cloud: Cloud, jobs: int) -> tuple[LatentPrior, Particles]:
    return jax.tree.map(lambda part: sampler.from_lanes(part, jobs), tuple(cloud))


def _rough(shape: Shape, df: float, prior: LatentPrior) -> tuple[Particles, Particles, Any]:
    """About the mean and variance of the value under each particle, and its W."""
    sigma, square = prior.sigma, 1.0
    means = np.abs(prior.y) if shape.folded else prior.y
    variances = prior.tau**2 + 0.7 * (prior.slant * sigma) ** 2
    if shape.skewed:
        means = means + prior.slant * np.sqrt(prior.x**2 + 0.6 * sigma**2)
    if shape.mixed:
        square = sigma**2 * (prior.length**2 + df) / df
        means = means / np.sqrt(square)
        variances = (variances + (means * sigma) ** 2 / df) / square
    return means, variances, square


def _pooled(means: Particles, variances: Particles, weights: Particles) -> tuple[Rows, Rows]:
    """The mean and standard deviation of each job's mixture."""
    centre = np.sum(weights * means, axis=(1, 2), keepdims=True)
    variance = np.sum(weights * (variances + (means - centre) ** 2), axis=(1, 2))
    return centre[:, 0], np.sqrt(variance)[:, None]


def _widened(shape: Shape, df: float, prior: LatentPrior, log_weights: Particles) -> LatentPrior:
    """Adds to Y's variance what the runs disagree by, beyond what is usual.

    Where the weight has fallen on a few particles, their law alone would be too sure of itself.
    """
    (means, variances, square), weights = _rough(shape, df, prior), _normalized(log_weights, (1, 2))
    error = _mean_and_error(np.sum(_normalized(log_weights, 2) * means, axis=2), log_weights)[1]
    excess = np.maximum(error**2 - (_USUAL * _pooled(means, variances, weights)[1][:, 0]) ** 2, 0.0)
    extra = excess * np.sum(weights * square, axis=(1, 2))
    return prior._replace(tau=np.sqrt(prior.tau**2 + extra[:, None, None]))


def _nodes(
    sampler: ParticleSampler, prior: LatentPrior, weights: Particles
) -> tuple[np.ndarray, ...]:
    """A centre and a spread for each job, and the nodes in u."""
    shape = sampler.shape
    centre, spread = _pooled(*_rough(shape, sampler.df, prior)[:2], weights)
    origin = np.arcsinh(-centre / spread)
    first = np.arcsinh(origin / _WIDTH) if shape.folded else np.full(origin.shape, -_RATE)
    nodes = _WIDTH * np.sinh(first + (_RATE - first) * np.linspace(0, 1, _NODES))
    if shape.folded:
        nodes -= nodes[:, :1]
    if n_nodes(sampler) > _NODES:
        edge, width = _pooled(*_rough(shape, sampler.df, prior._replace(slant=0.0))[:2], weights)
        near = edge + width * np.sinh(np.linspace(-2.6, 2.6, _EDGE_NODES))
        nodes = np.sort(np.hstack([nodes, np.arcsinh((near - centre) / spread)]))
        nodes += 4e-6 * np.arange(nodes.shape[1])  # no two may be equal
    return centre, spread, nodes.astype(np.float32)


def _sides(
    sampler: ParticleSampler, prior: LatentPrior, log_weights: Particles
) -> tuple[np.ndarray, ...]:
    """The log chances of below and above, and the mean of K with its standard error."""
    prior = _widened(Shape(), 0.0, prior, log_weights)
    reach = (sampler.threshold - prior.y) / prior.tau
    each = np.stack([_log_sum(log_weights + log_ndtr(sign * reach), 2) for sign in (-1, 1)], -1)
    factors = _normalized(each, 2) @ sampler.factor(np.array([False, True]))
    log_sides = _log_sum(each, 1)
    return log_sides - _log_sum(log_sides, 1)[:, None], *_mean_and_error(factors, log_weights)


def _mean_and_error(
    estimates: Float[np.ndarray, "jobs runs"], log_weights: Particles
) -> tuple[Values, Values]:
    """Each run counts by its total weight. If one outweighs the rest, the error is that of one."""
    shares = _normalized(_log_sum(log_weights, 2), 1)
    error = np.std(estimates, axis=1, ddof=1) * np.linalg.norm(shares, axis=1)
    return np.sum(shares * estimates, axis=1), error


def _log_sum(terms: np.ndarray, axis: int) -> np.ndarray:
    largest = terms.max(axis, keepdims=True)
    return largest.squeeze(axis) + np.log(np.exp(terms - largest).sum(axis))


def _normalized(logs: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    weights = np.exp(logs - logs.max(axis, keepdims=True))
    return weights / weights.sum(axis, keepdims=True)
