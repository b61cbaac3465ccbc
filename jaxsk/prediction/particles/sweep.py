"""Sequential Monte Carlo over the neighbours of a target, compiled, with one run in each lane.

Particles take in one neighbour at a time. They hold the fields' innovations, in which near sites
and smooth fields are no harder than others, and they cover all patterns of signs at once: there
is no chain that could fail to mix. See Del Moral, Doucet and Jasra (2006).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsk._backend.one_kernel import map_first
from jaxsk._backend.tuning import tuned_jit
from jaxsk.prediction.particles import proposals
from jaxsk.prediction.particles.noise import Noise
from jaxsk.prediction.particles.proposals import LatentPrior, Shape
from jaxsk.special.elementary import log, materialize

_GROUP = 4  # earlier sites that one pass adds; those not yet filled are 0
_EVERY = 3  # sites between resamplings


class Neighborhood(NamedTuple):
    """The neighbours and then the target, with Cholesky factors of their latent correlations."""

    base: Float[Any, "*chunks rows rows lanes"]
    auxiliary: Float[Any, "*chunks rows rows lanes"]
    values: Float[Any, "*chunks rows lanes"]
    slants: Float[Any, "*chunks rows lanes"]


class Cloud(NamedTuple):
    """The particles at the target. Their mean weight estimates the density of the neighbours."""

    prior: LatentPrior
    log_weights: Float[Any, "*chunks particles lanes"]


class _State(NamedTuple):
    innovations: tuple[Any, Any, Any]  # of Y, X and U, each shaped (rows, …, particles, lanes)
    energy: Array  # the sum of their squares
    log_weights: Array


@tuned_jit(static=2)
def sweep(
    platform: str,
    shape: Shape,
    neighborhoods: Neighborhood,
    noise: Noise,
    count: Any,
    constant: Any,
    chunks: Any,
) -> Cloud:
    """The clouds of the first `chunks`. `constant` is df, or the threshold of a sided field."""

    def run(neighborhood: Neighborhood) -> Cloud:
        rows, _, *size = noise.log_uniforms.shape
        y = jnp.zeros((rows, *size))
        u = None if noise.normals is None else jnp.zeros(noise.normals.shape)

        def stage(k: Array, state: _State) -> _State:
            stop = jnp.minimum((k + 1) * _EVERY, count)
            step = functools.partial(_step, shape, neighborhood, noise, constant)
            return lax.fori_loop(k * _EVERY, stop, step, _resampled(state, noise, k * _EVERY))

        state = _State((y, y if shape.skewed else None, u), y[0], y[0])
        state = lax.fori_loop(0, (count + _EVERY - 1) // _EVERY, stage, state)
        prior = _prior(neighborhood, state, count)[0]
        if noise.energies is None:
            return Cloud(prior, state.log_weights)
        scale = jnp.sqrt(noise.energies[count - 1] / state.energy)
        scaled = prior._replace(y=prior.y * scale, x=prior.x * scale, length=prior.length * scale)
        return Cloud(scaled, state.log_weights + noise.log_weights)

    return map_first(run, neighborhoods, chunks, platform)


@tuned_jit(static=2)
def log_densities(
    platform: str,
    shape: Shape,
    clouds: Cloud,
    values: Float[Array, "chunks nodes lanes"],
    noise: Float[Array, "2 particles lanes"] | None,
    df: Any,
    chunks: Any,
) -> Float[Array, "chunks nodes lanes"]:
    """The log of the mean over the particles of weight × density, at each value."""

    def run(chunk: tuple[Cloud, Array]) -> Array:
        (prior, log_weights), nodes = chunk

        def at(z: Array) -> Array:
            if noise is None:
                return _log_mean(log_weights + proposals.log_density(shape, prior, z))
            drawn = proposals.radius(shape, prior, z, df, noise[0], noise[1])
            density = proposals.log_density(shape, prior, z * drawn.root)
            return _log_mean(log_weights + drawn.log_weight + density)

        return lax.map(at, nodes)

    return map_first(run, (clouds, values), chunks, platform)


def _step(
    shape: Shape, neighborhood: Neighborhood, noise: Noise, constant: Any, i: Array, state: _State
) -> _State:
    prior, u = _prior(neighborhood, state, i)
    v, log_weights, x, fresh = neighborhood.values[i], state.log_weights, None, None
    if noise.normals is not None:
        normals, direction = noise.normals[i], u / jnp.maximum(prior.length * prior.sigma, 1e-150)
        along = _total(normals * direction)
        across = jnp.maximum(_total(normals * normals) - along * along, 0.0)
        drawn = proposals.radius(shape, prior, v, constant, along, across)
        fresh = materialize(drawn.along) * direction + drawn.across * normals
        v, log_weights = v * drawn.root, log_weights + drawn.log_weight
    if shape.sided:
        y, gain = proposals.side(prior, v, constant, noise.log_uniforms[i, 0])
    else:
        y, x, gain = proposals.split(shape, prior, v, noise.log_uniforms[i])
    y, x = (y - prior.y) / prior.tau, None if x is None else (x - prior.x) / prior.sigma
    energy = state.energy
    if fresh is not None:
        energy += y * y + _total(fresh * fresh) + (0.0 if x is None else x * x)
    innovations = jax.tree.map(lambda old, new: _put(old, i, new), state[0], (y, x, fresh))
    return _State(innovations, energy, log_weights + gain)


def _prior(neighborhood: Neighborhood, state: _State, i: Array) -> tuple[LatentPrior, Any]:
    """The laws at row i, and the mean of U."""

    def mean(factor: Array, innovations: Array | None) -> Any:
        if innovations is None:
            return 0.0

        def add(group: Array, total: Array) -> Array:
            earlier = (group * _GROUP + k for k in range(_GROUP))
            return total + sum(factor[i, j] * innovations[j] for j in earlier)

        return lax.fori_loop(0, (i + _GROUP - 1) // _GROUP, add, jnp.zeros(innovations.shape[1:]))

    factors = neighborhood.base, neighborhood.auxiliary, neighborhood.auxiliary
    y, x, u = map(mean, factors, state.innovations)
    tau, sigma = neighborhood.base[i, i], neighborhood.auxiliary[i, i]
    length = jnp.sqrt(_total(u * u)) / sigma if jnp.ndim(u) else jnp.zeros_like(y)
    return LatentPrior(y, x + jnp.zeros_like(y), length, tau, sigma, neighborhood.slants[i]), u


def _resampled(state: _State, noise: Noise, filled: Array) -> _State:
    """Systematic resampling. With a W, the common scale of all fields is then drawn anew.

    The values do not depend on that scale, so that the sum of squares is χ² given all else.
    """
    log_mean, n = _log_mean(state.log_weights), len(state.log_weights)
    weights = jnp.exp(state.log_weights - log_mean)
    sums = lax.scan(lambda total, w: (total + w,) * 2, jnp.zeros_like(log_mean), weights)[1]
    parents = _count_below(sums, jnp.arange(n)[:, None] + noise.offsets[filled])
    energy, scale = state.energy, jnp.ones(())
    if noise.energies is not None:
        drawn = noise.energies[jnp.maximum(filled - 1, 0)]
        scale = jnp.sqrt(drawn / _of(energy, parents))
        energy = jnp.where(filled > 0, drawn, 0.0)

    def copy(j: Array, innovations: Any) -> Any:
        return jax.tree.map(lambda e: _put(e, j, _of(e[j], parents) * scale), innovations)

    innovations = lax.fori_loop(0, filled, copy, state.innovations)
    return _State(innovations, energy, jnp.broadcast_to(log_mean, weights.shape))


def _count_below(sums: Array, points: Array) -> Int[Array, "particles lanes"]:
    """By bisection, and at most the last index."""
    n = len(sums)
    rounds = math.ceil(math.log2(n))

    def halve(k: Array, found: Array) -> Array:
        further = jnp.minimum(found + (1 << (rounds - 1 - k)).astype(jnp.uint32), n - 1)
        return jnp.where(_of(sums, jnp.maximum(further, 1) - 1) < points, further, found)

    return lax.fori_loop(0, rounds, halve, jnp.zeros(sums.shape, jnp.uint32))


def _of(array: Float[Array, "... particles lanes"], particles: Array) -> Array:
    """Each lane's own choice among its particles."""
    index = particles * array.shape[-1] + jnp.arange(array.shape[-1], dtype=jnp.uint32)
    index += jnp.arange(0, array.size, index.size, jnp.uint32).reshape(*array.shape[:-2], 1, 1)
    return array.ravel().at[index].get(mode="promise_in_bounds")


def _put(array: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, index, 0)


def _fold(combine: Callable[[Array, Array], Array], terms: Array, start: float) -> Array:
    """Over the first axis. Unlike a reduction, a loop can stand inside one kernel."""
    first = jnp.full(terms.shape[1:], start)
    return lax.scan(lambda a, b: (combine(a, b), None), first, terms, unroll=8)[0]


def _total(terms: Array) -> Array:
    return _fold(jnp.add, terms, 0.0)


def _log_mean(terms: Array) -> Array:
    largest = _fold(jnp.maximum, terms, -1e300)
    return largest + log(_total(jnp.exp(terms - largest)) / len(terms))
