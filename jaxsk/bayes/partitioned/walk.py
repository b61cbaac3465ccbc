"""Adaptive random-walk Metropolis for a block of the parameters that all days share."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxsk._core.layout import Params
from jaxsk.bayes.partitioned.priors import Priors
from jaxsk.bayes.partitioned.state import SweepNoise, accepts, choose

T = TypeVar("T")
Factor = Float[Array, "size size"]  # times standard normals, it gives a step

_AIM = 0.28  # the share of steps to accept


def gather(values: Mapping[str, Any], names: tuple[str, ...]) -> tuple[Array, Callable]:
    """These entries in one vector, and the way back to a dict."""
    vector, unravel = ravel_pytree([values[name] for name in names])
    return vector, lambda vector: dict(zip(names, unravel(vector), strict=True))


def log_prior(priors: Priors, params: Params) -> Float[Array, ""]:
    """Of those of these parameters that are free."""
    total, by_name = jnp.zeros(()), priors.unpack()
    for name in sorted(by_name.keys() & params.keys()):
        law, lower, upper = by_name[name]
        inside = jnp.all((params[name] > lower) & (params[name] < upper))
        total += jnp.where(inside, jnp.sum(law.log_prob(params[name])), -jnp.inf)
    return total


def stepped(
    priors: Priors, params: Params, names: tuple[str, ...], step: Array
) -> tuple[Params, Array]:
    """The parameters after a step, and its log Jacobian.

    The step is in log(x − lower) − log(upper − x), without the term of an end that is infinite,
    and in x itself where both are.
    """
    if not names:
        return params, jnp.zeros(())
    (x, unravel), by_name = gather(params, names), priors.unpack()
    lower, upper = (gather({n: by_name[n][k] for n in names}, names)[0] for k in (1, 2))
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    share = jnp.where(has_upper, jnp.where(has_lower, (x - lower) / (upper - lower), 1), 0)
    shrink = 1 / (1 + share * jnp.expm1(step))
    new = jnp.where(
        has_lower, lower + (x - lower) * jnp.exp(step) * shrink, upper - (upper - x) * shrink
    )
    bounded = has_lower | has_upper
    slope = jnp.where(bounded, step + 2 * jnp.log(shrink), 0)
    return params | unravel(jnp.where(bounded, new, x + step)), slope.sum()


def adapted(factor: Factor, normal: Array, log_ratio: Array, gain: Array) -> Factor:
    """Stretches or shrinks the proposal along the step that was tried (Vihola, 2012)."""
    chance = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    stretch = jnp.expm1(gain * (chance - _AIM))
    return factor + stretch * jnp.outer(factor @ normal, normal) / (normal @ normal)


def reshaped(factor: np.ndarray, log_ratio: Callable[[np.ndarray], float], trust: float) -> Any:
    """Moves a proposal towards 2.4/√size times the spread that the density's curvature gives.

    A walk with one step a sweep would take too long to find a ridge by trial. `log_ratio` is that
    of the step `factor @ v`. Runs on the host.
    """
    size = len(factor)
    eye, sums = np.eye(size), np.zeros((size, size))
    for i, j in zip(*np.triu_indices(size), strict=True):
        v = eye[i] + eye[j] * (i != j)
        sums[i, j] = sums[j, i] = -log_ratio(v) - log_ratio(-v)  # v'Hv
    if not np.isfinite(sums).all():
        return factor
    own = sums.diagonal()
    curvatures, axes = np.linalg.eigh(np.where(eye, sums, (sums - own - own[:, None]) / 2))
    excess = np.clip(np.abs(curvatures) * size / 2.4**2, 1 / 16, 100)
    return factor @ axes * excess ** (-trust / 2)


def walk(
    start: T,
    move: Callable[[T, Array], tuple[T, Array]],
    density: Callable[[T], Array],
    factor: Factor,
    gain: Array,
    noise: SweepNoise,
) -> tuple[T, Factor, Array]:
    """The last point, the adapted factor and the share of steps taken.

    `move` gives a proposal and its log Jacobian. The first row of `noise` takes no step: it
    finds the density at the start, which is so compiled only once.
    """

    def step(carry: tuple[T, Array, Factor], inputs: tuple[Array, SweepNoise]) -> tuple[Any, Array]:
        (point, level, factor), (is_real, noise) = carry, inputs
        trial, slope = move(point, is_real * (factor @ noise.normal))
        found = density(trial)
        take = accepts(log_ratio := found - level + slope, noise.exponential)
        factor = adapted(factor, noise.normal, log_ratio, is_real * gain)
        return (*choose(take, (trial, found), (point, level)), factor), take

    steps = jnp.arange(len(noise.normal)) > 0, noise
    (point, _, factor), taken = jax.lax.scan(step, (start, jnp.array(-jnp.inf), factor), steps)
    return point, factor, taken[1:].mean()
