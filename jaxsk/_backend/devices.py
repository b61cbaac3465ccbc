"""The devices that share a likelihood's pairs, on this host and on others."""

import dataclasses
import zlib
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsk._backend.threads import map_in_threads, n_cores
from jaxsk._core.errors import InputError

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Devices:
    """This host's devices, and its `rank` among the `n_hosts` that take part."""

    local: tuple[Any, ...]
    rank: int = 0
    n_hosts: int = 1

    @classmethod
    def of(cls, devices: Any) -> Self:
        """From what `fit` was given: nothing, a device or a list of them, a mesh, or a count."""
        if devices is None:
            default = jax.config.jax_default_device  # type: ignore[attr-defined]
            devices = default if isinstance(default, jax.Device) else jax.local_devices()[0]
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
        return cls(local, jax.process_index(), len(hosts)) if len(hosts) > 1 else cls(local)

    @property
    def platform(self) -> str:
        return self.local[0].platform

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

    def map(self, function: Callable[[int], T], count: int) -> list[T]:
        """`function` of 0 to `count` − 1, in order, on `n_threads` threads."""
        return map_in_threads(function, count, self.n_threads)

    def from_all_hosts(self, array: Any) -> np.ndarray:
        """Every host's array, along a new first axis."""
        if self.n_hosts == 1:
            return np.asarray(array)[None]
        from jax.experimental import multihost_utils

        return np.asarray(multihost_utils.process_allgather(np.asarray(array)))

    def all_agree(self, *arrays: np.ndarray) -> bool:
        """Whether every host has the same arrays."""
        checksums = self.from_all_hosts([zlib.crc32(array.tobytes()) for array in arrays])
        return bool(np.all(checksums == checksums[0]))
