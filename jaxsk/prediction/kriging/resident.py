"""Kriging with the data on the devices: one call takes up to a million targets, and returns once.

The host finds the neighbours. A target whose system needs jitter, more digits or a correlation that
the table lacks comes back as NaN, and is left to the host's path.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsk._backend.batches import batches, padded
from jaxsk._backend.one_kernel import map_first
from jaxsk._backend.placement import Placement
from jaxsk._backend.settings import in_precision, own_settings
from jaxsk._backend.tuning import at_once, filtered_jit, sets_at_once
from jaxsk.conditioning.batched_cholesky import solver_for
from jaxsk.conditioning.conditioner import correlate
from jaxsk.conditioning.jitter import ABSENT, JITTERS
from jaxsk.conditioning.sets import LANES, at_both_ends, from_last, lost_in_float32
from jaxsk.geometry import Space
from jaxsk.prediction.kriging.conditioning_data import ConditioningData, Signal
from jaxsk.prediction.kriging.moments import Moments
from jaxsk.special.elementary import is_double

_MOST_TARGETS = 2**20  # in a call
_LEAST_SINGLE_PIVOT = 1e-2  # at which float32 leaves errors of about 1e-5 standard deviations


class _Known(NamedTuple):
    """`ConditioningData` with one more entry, which stands in for an absent neighbour."""

    points: Float[Any, "entries axes"]
    lost: Float[Any, "entries axes"]
    variances: Float[Any, " entries"]
    values: Float[Any, "entries replicates"]


class _Targets(NamedTuple):
    points: Float[Any, "*chunks lanes axes"]
    lost: Float[Any, "*chunks lanes axes"]
    entries: Int[Any, "*chunks lanes neighbors"]


def krige_locally(
    moments: Moments,
    known: ConditioningData,
    points: Float[np.ndarray, "targets axes"],
    entries: Int[np.ndarray, "targets neighbors"],
    where: Placement,
) -> Signal:
    """The signal at each point from its `entries`, in which each variable has as many in turn."""
    platform, members = where.devices.platform, entries.shape[1] + len(moments.sd)
    located = padded(known.points, len(known) + 1)
    variances = np.append(known.variances(moments), ABSENT)
    values = np.pad(known.values, ((0, 1), (0, 0)))
    shared = _Known(located, lost_in_float32(located), variances, values)
    lanes = LANES
    if platform != "cpu":
        lanes = min(sets_at_once(platform, members), at_once(16 * members * values.shape[1]))
    return _in_calls(
        functools.partial(_local, platform, moments.space),
        (moments.conditioner.quickest, shared, 1 - moments.noise),
        _Targets(points, lost_in_float32(points), entries),
        lanes,
        where,
    )


def krige_densely(
    moments: Moments,
    known: ConditioningData,
    points: Float[np.ndarray, "targets axes"],
    whitener: Float[np.ndarray, "entries entries"],
    where: Placement,
) -> Signal:
    """The signal at each point from all the entries, always in float64."""
    shared = known.points, known.variable, whitener, whitener @ known.values, moments.at_site
    lanes = at_once(
        64 * len(known) * len(moments.sd), 2**16 if where.devices.platform != "cpu" else 64
    )
    return _in_calls(
        functools.partial(_dense, where.devices.platform, moments.space),
        (moments.conditioner.quickest, *shared),
        points,
        lanes,
        where._replace(dtype=np.float64),
    )


def _in_calls(
    function: Callable[..., Any], shared: Any, targets: Any, lanes: int, where: Placement
) -> Signal:
    """`function(shared, chunks, count)` of the targets, which the devices share out."""
    devices, count = where.devices, len(jax.tree.leaves(targets)[0])
    size = min(_MOST_TARGETS, -(-count // len(devices.local)))
    capacity = 2 ** math.ceil(math.log2(max(size, LANES)))  # few shapes mean few compilations
    lanes, parts = min(lanes, capacity), batches(count, size)
    arrays, rest = eqx.partition(shared, eqx.is_array)
    if where.dtype is np.float32:  # JAX rounds only what comes from the host
        arrays = jax.device_get(arrays)
    with own_settings(), in_precision(where.dtype):
        copies = [eqx.combine(devices.put_on(k, arrays), rest) for k in range(len(devices.local))]

    def call(k: int) -> Any:
        def in_chunks(column: np.ndarray) -> np.ndarray:
            return padded(column[parts[k]], capacity).reshape(-1, lanes, column.shape[-1])

        n_chunks = np.asarray(-(-(parts[k].stop - parts[k].start) // lanes))
        with in_precision(where.dtype):
            return function(copies[k % len(copies)], jax.tree.map(in_chunks, targets), n_chunks)

    def joined(*results: np.ndarray) -> np.ndarray:
        rows = [each.reshape(capacity, *each.shape[2:])[:size] for each in results]
        return np.concatenate(rows, dtype=np.float64)[:count]

    return Signal(*map(joined, *devices.fetch(call, len(parts))))


@functools.partial(filtered_jit, effort="usual")
def _local(platform: str, space: Space, shared: Any, chunks: _Targets, count: Array) -> Any:
    source, known, signal_variance = shared
    each, given = np.arange(len(signal_variance)), chunks.entries.shape[-1]
    variable = np.append(np.repeat(each, given // len(each)), each)
    i, j = at_both_ends(jnp.asarray(variable[:, None], jnp.int32)) if len(each) > 1 else (0, 0)

    def chunk(targets: _Targets) -> tuple[Array, Array]:
        index = targets.entries.T  # in which −1 is the stand-in

        def with_target(column: Array, own: Array) -> Array:
            return jnp.concatenate(
                [column[index], jnp.broadcast_to(own, (len(each), *own.shape))]
            ).mT

        ends = with_target(known.points, targets.points), with_target(known.lost, targets.lost)
        points, within = from_last(*ends, space)
        p, q = at_both_ends(points)
        packed = correlate(source, within, p.mT, q.mT, i, j)
        own = jnp.broadcast_to(signal_variance[:, None], (len(each), index.shape[1]))
        solver = solver_for(platform)(packed, jnp.concatenate([known.variances[index], own]), given)
        mean = jnp.sum(solver.weights[..., None] * known.values[index], axis=1)
        least = JITTERS[0].least_pivot if is_double(packed) else _LEAST_SINGLE_PIVOT
        mean = jnp.where(solver.least_pivot[:, None] >= least, mean, jnp.nan)
        return mean.swapaxes(0, 1), jnp.moveaxis(solver.covariance, -1, 0)

    return map_first(chunk, chunks, count, platform, are_wide=True)


@functools.partial(filtered_jit, effort="usual")
def _dense(platform: str, space: Space, shared: Any, chunks: Array, count: Array) -> Any:
    source, points, variable, whitener, whitened, at_site = shared
    each = np.arange(len(at_site))[:, None]

    def chunk(targets: Array) -> tuple[Array, Array]:
        ends = jnp.broadcast_to(targets[:, None, None], (len(targets), len(each), 1, space.n_axes))
        w = correlate(source, space, ends, points, each, variable) @ whitener.T
        return w @ whitened, at_site - w @ w.mT

    return map_first(chunk, chunks, count, platform, are_wide=True)
