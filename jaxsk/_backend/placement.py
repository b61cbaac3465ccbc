"""Where a prediction's linear algebra runs, and in which precision."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsk._backend.devices import Devices
from jaxsk._backend.settings import as_precision
from jaxsk._core.errors import InputError


class Placement(NamedTuple):
    """Some of this host's devices, and a type of float."""

    devices: Devices
    dtype: type

    @property
    def is_resident(self) -> bool:
        """Whether the data should stay on the devices. One CPU is better fed by the host."""
        is_plain = self.devices.is_default and self.dtype is np.float64
        return self.devices.platform != "cpu" or not is_plain


_placement: contextvars.ContextVar[Placement | None] = contextvars.ContextVar(
    "placement", default=None
)


def placement() -> Placement:
    """That of the enclosing `placed_on`, or else float64 on the default device."""
    return _placement.get() or Placement(Devices.of(None), np.float64)


@contextlib.contextmanager
def placed_on(devices: Any, dtype: Any) -> Iterator[None]:
    """A context for the arguments `devices` and `dtype`."""
    chosen = Devices.of(devices)
    if chosen.n_hosts > 1:
        raise InputError(
            "A prediction runs on one host: give devices=jax.local_devices(), and each host some "
            "of the targets."
        )
    token = _placement.set(Placement(chosen, as_precision(dtype)))
    try:
        yield
    finally:
        _placement.reset(token)
