"""A Gaussian vector given that each member lies in an interval: expectation propagation.

Each interval is replaced by a noisy observation of its member (Minka, 2001). In turn, each takes
the value and the noise that give its member the mean and the variance that the interval itself
would, given all the others. A point is an observation with no noise. All that is kept is the
inverse A of the observations' covariance matrix, so that narrow intervals need no care.

Sets lie along the last axis, and the loops hold only what can stand inside one kernel.
"""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsk.conditioning.jitter import constant_jitter
from jaxsk.conditioning.sets import sum_rows
from jaxsk.special.elementary import is_double, log, materialize
from jaxsk.special.normal import LOG_2PI, normal_logpdf, scaled_interval

Column: TypeAlias = Float[Array, "members lanes"]
Matrix: TypeAlias = Float[Array, "members members lanes"]

_MOST_SWEEPS, _FIXED_SWEEPS = 60, 12


class StandIns(NamedTuple):
    """The noisy observations that stand for the intervals."""

    value: Column
    noise: Column


class Propagated(NamedTuple):
    """The result for one chunk of sets.

    Attributes:
        stand_ins: Those at convergence.
        inverse: A, the inverse of the covariance matrix with their noise on its diagonal.
        weighted: α, which is A times their values.
        log_chance: The log density of the points, times the chance of the intervals given those.
            Its derivative in an entry of the covariance matrix is that of (ααᵀ − A)/2.
        by_low, by_high: Its derivatives in the ends. That of a point is all in `by_low`.
    """

    stand_ins: StandIns
    inverse: Matrix
    weighted: Column
    log_chance: Float[Array, " lanes"]
    by_low: Column
    by_high: Column


class _Truncated(NamedTuple):
    """A normal distribution cut to an interval."""

    stand_in: StandIns
    log_chance: Array
    by_low: Array
    by_high: Array


def first_stand_ins(low: Column, high: Column) -> StandIns:
    """Those of independent members, with no more noise than a first sweep can take back exactly."""
    return _truncated(0.0, jnp.ones_like(low), low, high, most_noise=100.0).stand_in


def propagate(
    covariance: Matrix, low: Column, high: Column, start: StandIns, is_reversible: bool = False
) -> Propagated:
    """Sweeps over the members until the stand-ins settle.

    Args:
        covariance: Of the members, whose mean is 0.
        low, high: Their finite ends, which are equal for a point.
        start: The stand-ins to start from.
        is_reversible: Whether to take a fixed number of sweeps, as reverse-mode derivatives need.
    """
    tolerance = 1e-14 if is_double(low) else 1e-7  # of the squared change of a whole sweep

    def update(i: Array, state: tuple) -> tuple:
        stand_ins, inverse, weighted, change = state
        column, old = _at(inverse, i), StandIns(*(_at(part, i) for part in stand_ins))
        diagonal, own = _at(column, i), _at(weighted, i)
        mean, variance = _given_others(old, diagonal, own)
        new = _truncated(mean, variance, _at(low, i), _at(high, i)).stand_in
        total = variance + new.noise
        step = materialize((new.noise - old.noise) / (total * diagonal))
        shift = materialize((new.value - old.value) / (total * diagonal) - step * own)
        change += (shift * diagonal) ** 2 * variance + (step * diagonal**2 * variance) ** 2
        return (
            StandIns(*(_put(whole, part, i) for whole, part in zip(stand_ins, new, strict=True))),
            inverse - column[:, None] * materialize(column * step),
            weighted + column * shift,
            change,
        )

    def sweep(state: tuple) -> tuple:
        count, *kept, change = state
        return count + 1, *lax.fori_loop(0, len(low), update, (*kept, jnp.zeros_like(change)))

    def goes_on(state: tuple) -> Array:
        unsettled = state[-1] > tolerance
        return (state[0] < _MOST_SWEEPS) & functools.reduce(jnp.logical_or, unsettled)

    state = jnp.int32(0), start, *_invert(covariance, start)[:2], jnp.ones_like(low[0])
    if is_reversible:
        state = lax.fori_loop(
            0, _FIXED_SWEEPS, lambda _, state: jax.checkpoint(sweep)(state), state
        )
    else:
        state = lax.while_loop(goes_on, sweep, state)
    return _finish(covariance, low, high, state[1])


def _finish(covariance: Matrix, low: Column, high: Column, stand_ins: StandIns) -> Propagated:
    """From a new inverse, which is free of the rounding of the updates."""
    inverse, weighted, log_density = _invert(covariance, stand_ins)
    diagonal, is_point = inverse[np.diag_indices(len(low))], low == high
    cut = _truncated(*_given_others(stand_ins, diagonal, weighted), low, high)
    own = normal_logpdf(weighted * lax.rsqrt(diagonal)) + log(diagonal) / 2
    log_chance = log_density + sum_rows(materialize(jnp.where(is_point, 0.0, cut.log_chance - own)))
    slopes = jnp.where(is_point, -weighted, cut.by_low), jnp.where(is_point, 0.0, cut.by_high)
    return Propagated(stand_ins, inverse, weighted, log_chance, *slopes)


def _given_others(stand_in: StandIns, diagonal: Array, weighted: Array) -> tuple[Array, Array]:
    """The mean and the variance of a member, given the stand-ins of all the others."""
    variance = jnp.maximum(1 / diagonal - stand_in.noise, constant_jitter(diagonal.dtype) / 2)
    return stand_in.value - weighted / diagonal, variance


def _truncated(
    mean: Any, variance: Array, low: Array, high: Array, most_noise: float | None = None
) -> _Truncated:
    """An interval that tells nothing gets a stand-in with `most_noise` times the variance."""
    most_noise = most_noise or (1e7 if is_double(low) else 1e3)
    sd, is_point = jnp.sqrt(variance), low == high
    a = materialize(jnp.where(is_point, -1.0, (low - mean) / sd))
    b = materialize(jnp.where(is_point, 1.0, (high - mean) / sd))
    width = jnp.where(is_point, 2.0, (high - low) / sd)
    point, scaled = scaled_interval(a, b, width)
    at_a, at_b = (jnp.exp((point - end) * (point + end) / 2) / scaled for end in (a, b))
    shift = at_a - at_b
    # The share of the variance that is left. Its bounds hold where the formula cancels.
    most = jnp.minimum(jnp.minimum(width, 4.0) ** 2 / 12, 1 / (1 + (point / 2) ** 2))
    left = jnp.clip(1 + at_a * (a - shift) - at_b * (b - shift), 0.0, most)
    lost = materialize(jnp.maximum(1 - left, 1 / most_noise))
    value = jnp.where(is_point, low, mean + sd * shift / lost)
    noise = jnp.where(is_point, 0.0, variance * (1 - lost) / lost)
    return _Truncated(
        StandIns(value, noise), normal_logpdf(point) + log(scaled), -at_a / sd, at_b / sd
    )


def _invert(covariance: Matrix, stand_ins: StandIns) -> tuple[Matrix, Column, Array]:
    """A, α, and the log density of the stand-ins' values, by Gauss and Jordan's elimination."""
    rows = jnp.arange(len(covariance), dtype=jnp.int32)[:, None]

    def eliminate(k: Array, state: tuple) -> tuple:
        matrix, solved, total = state
        column, error, is_own = _at(matrix, k), _at(solved, k), rows == k
        pivot = _at(column, k)
        scaled = jnp.where(is_own, -1.0, column) / pivot
        kept = jnp.where(is_own | is_own[:, None], 0.0, matrix)
        matrix = kept - jnp.where(is_own, -1.0, column)[:, None] * scaled
        solved = jnp.where(is_own, 0.0, solved) - scaled * error
        return matrix, solved, total - (error * error / pivot + log(pivot) + LOG_2PI) / 2

    noisy = covariance + jnp.where(rows == rows[:, None], stand_ins.noise, 0.0)
    start = noisy, stand_ins.value, jnp.zeros_like(covariance[0, 0])
    matrix, weighted, total = lax.fori_loop(0, len(covariance), eliminate, start)
    return -matrix, weighted, total


def _at(x: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(x, k, keepdims=False, allow_negative_indices=False)


def _put(whole: Array, part: Array, k: Array) -> Array:
    return lax.dynamic_update_index_in_dim(whole, part, k, 0, allow_negative_indices=False)
