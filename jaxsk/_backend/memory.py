"""How much memory there is, and the refusal of a job that needs more."""

import os
from typing import Any

import jax
import numpy as np

from jaxsk._core.errors import InputError


def machine_memory() -> int:
    """Bytes of physical memory, or of a container's limit; 16 GB where neither is known."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 16 * 2**30
    try:
        with open("/sys/fs/cgroup/memory.max") as file:
            return min(physical, int(file.read()))
    except (OSError, ValueError):
        return physical


def device_memory() -> int:
    """Bytes that JAX may use on its first device, or 4 GB where it does not say."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 4 * 2**30)


def require_memory(needed: float, job: str, way_out: str, share: float = 0.5) -> None:
    """Refuses a job that needs more bytes than this share of the machine's memory."""
    allowed = share * machine_memory()
    if needed > allowed:
        raise InputError(
            f"{job} would take too much memory, about {needed / 2**30:,.1f} GB where this machine "
            f"can spare {allowed / 2**30:,.1f}: {way_out}."
        )


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros at a multiple of 64 bytes, which a CPU device uses in place and does not copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    buffer = np.zeros(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size].view(dtype).reshape(shape)
