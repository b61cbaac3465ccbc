"""The devices that share a likelihood's pairs, on this host and on others."""

import dataclasses
import os
import zlib
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsk._backend.settings import own_settings
from jaxsk._backend.threads import map_in_threads, n_cores
from jaxsk._core.errors import InputError, unknown_name

T = TypeVar("T")
_PLATFORMS = ("cpu", "gpu", "tpu")
_QUEUED = 16  # calls that are sent to the devices before the host waits for them


def platform_of(device: Any = None) -> str:
    """The kind of device for which work is laid out: this one's, or that of JAX's default.

    `JAXSK_PLATFORM=gpu` in the environment gives a CPU the programs of an accelerator. They can
    then be tested, or exported, on a machine that has none.
    """
    forced = os.environ.get("JAXSK_PLATFORM")
    if not forced:
        return (device or _default_device()).platform
    if forced not in _PLATFORMS:
        raise unknown_name("JAXSK_PLATFORM", forced, _PLATFORMS)
    return forced


def _default_device() -> Any:
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


@dataclasses.dataclass(frozen=True)
class Devices:
    """This host's devices, and its `rank` among the `n_hosts` that take part."""

    local: tuple[Any, ...]
    platform: str
    rank: int = 0
    n_hosts: int = 1

    @classmethod
    def of(cls, devices: Any) -> Self:
        """From the argument `devices`: nothing, a device or a list of them, a mesh, or a count."""
        if devices is None:
            devices = _default_device()
        if isinstance(devices, int) and 0 < devices <= jax.device_count():
            devices = jax.devices()[:devices]
        listed = np.ravel(devices.devices if isinstance(devices, Mesh) else devices).tolist()
        if not listed or not all(isinstance(device, jax.Device) for device in listed):
            raise InputError(
                f"devices takes a list such as jax.devices(), or a count of up to "
                f"{jax.device_count()}, not {devices!r}."
            )
        local = tuple(dict.fromkeys(d for d in listed if d in jax.local_devices(backend=d.client)))
        hosts = {device.process_index for device in listed}
        if not local or len(hosts) not in (1, jax.process_count()):
            raise InputError("devices must be this host's, or include some of every host's.")
        rank = jax.process_index() if len(hosts) > 1 else 0
        return cls(local, platform_of(local[0]), rank, len(hosts))

    @property
    def count(self) -> int:
        """On all hosts."""
        return len(self.local) * self.n_hosts

    @property
    def is_default(self) -> bool:
        """Whether they are JAX's default device alone."""
        return self.count == 1 and self.local[0] == _default_device()

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.local), ("pairs",))

    @property
    def n_threads(self) -> int:
        """A compiled loop runs on one core, so that one CPU device is driven by several threads."""
        return n_cores() if self.platform == "cpu" and len(self.local) == 1 else 1

    def put(self, tree: T) -> T:
        """Shards arrays over the local devices, along their first axis."""
        if len(self.local) == 1:
            return jax.device_put(tree, self.local[0])
        return jax.device_put(tree, NamedSharding(self.mesh, PartitionSpec("pairs")))

    def put_on(self, k: int, tree: T) -> T:
        """Puts arrays whole on the k-th local device, counted round and round."""
        return jax.device_put(tree, None if self.is_default else self.local[k % len(self.local)])

    def fetch(self, function: Callable[[int], Any], count: int) -> list[Any]:
        """`map` of a compiled function, with its results on the host. No device waits for that."""
        if self.platform == "cpu" and len(self.local) == 1:
            return self.map(lambda k: jax.tree.map(np.asarray, function(k)), count)
        found = []
        with own_settings():
            for start in range(0, count, _QUEUED):
                found += jax.device_get(list(map(function, range(count)[start:][:_QUEUED])))
        return found

    def map(self, function: Callable[[int], T], count: int) -> list[T]:
        """`function` of 0 to `count` − 1, in order, on `n_threads` threads."""
        return map_in_threads(function, count, self.n_threads)

    def from_all_hosts(self, array: Any) -> np.ndarray:
        """Every host's array, along a new first axis."""
        if self.n_hosts == 1:
            return np.asarray(array)[None]
        from jax.experimental import multihost_utils

        return np.asarray(multihost_utils.process_allgather(np.asarray(array)))

    def sum_over_hosts(self, array: Any) -> np.ndarray:
        return self.from_all_hosts(array).sum(axis=0)

    def all_agree(self, *arrays: np.ndarray) -> bool:
        """Whether every host has the same arrays."""
        checksums = self.from_all_hosts([zlib.crc32(array.tobytes()) for array in arrays])
        return bool(np.all(checksums == checksums[0]))
