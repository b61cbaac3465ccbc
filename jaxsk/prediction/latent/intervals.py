"""The distribution of a latent Gaussian value, given neighbours that lie in intervals.

Expectation propagation gives a normal distribution. For the most telling intervals, the true
likelihood then takes the place of its normal stand-in (Cseke and Heskes, 2011). The result is exact
for one interval, and keeps the skew and the edge that a near limit leaves.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.special import log_ndtr, ndtri_exp

from jaxsk._backend.devices import platform_of
from jaxsk._backend.one_kernel import map_first
from jaxsk._backend.settings import own_settings
from jaxsk._backend.tuning import tuned_jit
from jaxsk._core.errors import InputError
from jaxsk.conditioning.jitter import JITTERS
from jaxsk.conditioning.sets import LANES, count_chunks, from_lanes, in_lanes, sum_rows
from jaxsk.latent.propagation import first_stand_ins, propagate
from jaxsk.prediction.latent.neighborhoods import LatentJobs
from jaxsk.prediction.particles.tabulated import Tables

BATCH = 8 * LANES  # jobs in a call
_CORRECTED, _EDGED = 8, 2  # intervals whose likelihood is put back, and whose edges get nodes
_NODES = np.sinh(np.linspace(-4.1, 4.1, 42))  # in standard deviations
_EDGE_NODES = np.array([-5.0, -3.0, -1.5, 0.0, 1.5, 3.0, 5.0])
N_NODES = len(_NODES) + 2 * _EDGED * len(_EDGE_NODES)


class Conditioned(NamedTuple):
    """The target's normal distribution; and for each neighbour, as in `Propagated`, its part."""

    mean: Float[Any, " jobs"]
    variance: Float[Any, " jobs"]
    weight: Float[Any, "jobs neighbors"]  # of its stand-in, in the mean
    value: Float[Any, "jobs neighbors"]
    noise: Float[Any, "jobs neighbors"]
    diagonal: Float[Any, "jobs neighbors"]
    weighted: Float[Any, "jobs neighbors"]


def condition(jobs: LatentJobs) -> Conditioned:
    """Expectation propagation, for up to `BATCH` jobs."""
    count, chunks = len(jobs.low), jax.tree.map(lambda each: in_lanes(each, BATCH), jobs)
    with own_settings():
        found = _condition(platform_of(), chunks, count_chunks(count))
    found = jax.tree.map(lambda each: from_lanes(each, count), found)
    if not np.isfinite(found.mean + found.variance).all():
        raise InputError(
            "The model's correlation is not positive definite at these sites, or too smooth for "
            "these values: give the model a nugget."
        )
    return found._replace(variance=np.maximum(found.variance, JITTERS[2].added))


@tuned_jit(static=1)
def _condition(platform: str, chunks: LatentJobs, count: Array) -> Conditioned:
    def chunk(jobs: LatentJobs) -> Conditioned:
        matrix, low, high = map(jnp.asarray, jobs)
        found = propagate(matrix[:-1, :-1], low, high, first_stand_ins(low, high))
        c = matrix[-1, :-1]

        def add(k: Array, total: Array) -> Array:
            return total + found.inverse[k] * c[k]

        weight = lax.fori_loop(0, len(c), add, jnp.zeros_like(c))
        mean, variance = sum_rows(c * found.weighted), matrix[-1, -1] - sum_rows(c * weight)
        diagonal = found.inverse[np.diag_indices(len(c))]
        return Conditioned(mean, variance, weight, *found.stand_ins, diagonal, found.weighted)

    return map_first(chunk, chunks, count, platform)


def tabulate_intervals(jobs: LatentJobs) -> Tables:
    """The log density of each target, at `N_NODES` nodes."""
    found = condition(jobs)
    own_variance = np.maximum(1 / found.diagonal - found.noise, JITTERS[1].added)
    left = own_variance * found.noise * found.diagonal  # the variance of a neighbour, given all
    order = np.argsort(-left * found.weight**2, axis=1)[:, :_CORRECTED]
    columns = *found[2:], own_variance, jobs.low, jobs.high
    weight, value, noise, diagonal, weighted, own_variance, low, high = (
        np.take_along_axis(column, order, axis=1)[..., None] for column in columns
    )
    variance = found.variance[:, None, None]

    # Given the other stand-ins, and the target at u sds, a neighbour has mean `centre + slope·u`.
    covariance = weight / diagonal
    wider = variance + weight * covariance
    slope = covariance / wider * np.sqrt(variance)
    centre = value - weighted / diagonal + covariance / wider * covariance * weighted
    spread = np.sqrt(np.maximum(own_variance - covariance**2 / wider, 1e-8 * own_variance))

    u = _nodes(*(part[:, :_EDGED] for part in (centre, slope, spread, low, high)))
    given = centre + slope * u[:, None]
    is_point = low == high
    ends = (
        np.where(is_point, -1.0, (low - given) / spread),
        np.where(is_point, 1.0, (high - given) / spread),
    )
    ratio = _log_chance(*ends) + (value - given) ** 2 / (2 * (spread**2 + noise))
    log_density = _one_peak(u, np.where(is_point, 0.0, ratio).sum(axis=1) - u * u / 2)
    unfolded = np.zeros((len(u), 2))
    return Tables(
        found.mean,
        np.sqrt(found.variance),
        np.arcsinh(u),
        log_density + np.log1p(u * u) / 2,
        unfolded,
    )


def draw_within(
    found: Conditioned, low: np.ndarray, high: np.ndarray, uniform: Float[np.ndarray, " jobs"]
) -> Float[np.ndarray, " jobs"]:
    """A draw of each target's normal distribution, cut to its own interval."""
    sd = np.sqrt(found.variance)
    a, b = (low - found.mean) / sd, (high - found.mean) / sd
    sign = np.where(a + b > 0, -1.0, 1.0)
    a, b = np.minimum(sign * a, sign * b), np.maximum(sign * a, sign * b)
    log_chance = np.logaddexp(log_ndtr(a) + np.log1p(-uniform), log_ndtr(b) + np.log(uniform))
    return np.clip(found.mean + sd * sign * ndtri_exp(log_chance), low, high)


def _nodes(
    centre: Any, slope: Any, spread: Any, low: Any, high: Any
) -> Float[np.ndarray, "jobs nodes"]:
    """Rising nodes, with more of them where a neighbour's end makes an edge."""
    slope = np.where(np.abs(slope) < 1e-30, 1e-30, slope)
    edges = np.hstack([(end - centre + spread * _EDGE_NODES) / slope for end in (low, high)])
    is_sharp = np.tile(spread < np.abs(slope), (1, 2, 1)) & (np.abs(edges) < _NODES[-1])
    spare = np.linspace(-4.013, 4.031, edges[0].size).reshape(edges.shape[1:])
    extra = np.where(is_sharp, edges, spare).reshape(len(edges), -1)
    u = np.sort(np.hstack([np.tile(_NODES, (len(extra), 1)), extra]), axis=1)
    return u + 1e-6 * (np.arange(u.shape[1]) - u.shape[1] / 2)  # no two may be equal


def _log_chance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """log(Φ(b) − Φ(a)), from the nearer tail."""
    is_upper = a + b > 0
    lower, upper = log_ndtr(np.where(is_upper, -b, a)), log_ndtr(np.where(is_upper, -a, b))
    return upper + np.log(-np.expm1(np.minimum(lower - upper, -1e-300)))


def _one_peak(u: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """The true density is log-concave. Far out, the corrections together could make it rise."""
    peak = np.where(np.abs(u) < 3, log_density, -np.inf).argmax(axis=1)[:, None]
    position, top = np.arange(u.shape[1]), np.take_along_axis(log_density, peak, axis=1)
    above = np.minimum.accumulate(np.where(position > peak, log_density, top), axis=1)
    below = np.minimum.accumulate(np.where(position < peak, log_density, top)[:, ::-1], axis=1)
    return np.minimum(above, below[:, ::-1]) - top
