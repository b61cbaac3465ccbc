"""Long jobs in batches: memory stays flat, and one compilation serves data of any size."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsk._backend.devices import platform_of
from jaxsk._backend.settings import own_settings
from jaxsk._backend.threads import map_in_threads, n_cores

T = TypeVar("T")
_MOST_THREADS = 8  # more would wait for the interpreter
_ENTRIES, _COSTLY_ENTRIES = 2**14, 2**10  # in one call of `map_entries`
_WIDE = 2**20  # in one call of a long job, on an accelerator


def batches(count: int, size: int) -> list[slice]:
    """Cuts `count` items into runs of `size`, of which the last may be shorter."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def map_batches(
    function: Callable[[Any], T], tasks: Iterable[Any], threads: bool = True
) -> Iterator[T]:
    """`function` of each task, in order and on every core. Few results are held at once."""
    tasks, n_threads = iter(tasks), min(n_cores(), _MOST_THREADS) if threads else 1
    while some := list(itertools.islice(tasks, 16 * n_threads)):
        yield from map_in_threads(lambda k: function(some[k]), len(some), n_threads)


def padded(array: np.ndarray, size: int) -> np.ndarray:
    """The array with its last row repeated until it has `size` rows."""
    if len(array) == size:
        return array
    return array.take(np.arange(size), axis=0, mode="clip")


def map_entries(
    function: Callable[..., Any], constant: Any, *columns: Any, is_costly: bool = False
) -> np.ndarray:
    """A compiled `function(constant, *columns)` that takes each entry of the columns alone.

    The columns broadcast, and may be pytrees such as a `Lag`. Axes that the function adds come
    after theirs. One that `is_costly`, as a search is, gets short batches on every core.
    """
    leaves, structure = jax.tree.flatten(columns)
    arrays, size = np.broadcast_arrays(*leaves), _COSTLY_ENTRIES if is_costly else _ENTRIES
    if platform_of() != "cpu" and arrays[0].size > 4 * size:
        size = _WIDE if arrays[0].size > _WIDE // 4 else _WIDE // 16
    shape, flat = arrays[0].shape, [array.ravel() for array in arrays]

    def of_batch(part: slice) -> np.ndarray:
        inputs = jax.tree.unflatten(structure, [padded(each[part], size) for each in flat])
        return np.asarray(function(constant, *inputs))[: part.stop - part.start]

    parts = batches(len(flat[0]), size)
    if not parts:
        return np.empty(shape)
    with own_settings():
        first = of_batch(parts[0])  # which compiles, before any other thread would too
        result = np.empty((len(flat[0]), *first.shape[1:]))
        others = map_batches(of_batch, parts[1:]) if is_costly else map(of_batch, parts[1:])
        for part, found in zip(parts, itertools.chain([first], others), strict=True):
            result[part] = found
    return result.reshape(shape + result.shape[1:])
