"""The choice among the ways to draw a Gaussian field."""

from typing import Protocol

import numpy as np
from jaxtyping import Float

from jaxsk._backend.devices import platform_of
from jaxsk._backend.memory import machine_memory
from jaxsk._core.errors import InputError, warn
from jaxsk.conditioning.kernels import Kernel
from jaxsk.geometry import Space
from jaxsk.geometry.regular_grid import find_grid
from jaxsk.simulation.cholesky import Cholesky
from jaxsk.simulation.circulant import Circulant
from jaxsk.simulation.resident import ResidentSequential
from jaxsk.simulation.sequential import Sequential

METHODS = ("auto", "cholesky", "circulant", "sequential")
NEIGHBORS = 30
_SMALL = 4000  # places × variables, up to which a whole factor takes about a second
_CELLS_A_PLACE = 64  # a torus larger than this costs more than the sequential method
_MOST_CELLS = 2**26  # about 2 GB. It is fixed, so that every machine makes the same choice
_BYTES_A_CELL = 96  # with room to spare, for each pair of variables


class FieldSampler(Protocol):
    """A linear map from `size` independent standard normals to a field with a kernel's law."""

    method: str
    size: int

    def __call__(
        self, noise: Float[np.ndarray, "fields size"]
    ) -> Float[np.ndarray, "fields places variables"]: ...


def make_sampler(
    kernel: Kernel, points: Float[np.ndarray, "n dim"], space: Space, method: str, neighbors: int
) -> FieldSampler:
    """The sampler for these distinct points."""
    if method == "cholesky" or len(points) < 2:
        return Cholesky(kernel, points, space)
    if method == "sequential":
        return _sequential(kernel, points, space, neighbors)
    if method == "circulant":
        return _named_circulant(kernel, points, space, neighbors)
    if len(points) * kernel.count <= _SMALL:
        return Cholesky(kernel, points, space)
    grid = find_grid(points) if space.radius is None and kernel.latent.is_stationary else None
    cells = min(max(_CELLS_A_PLACE * len(points), 2**20), _MOST_CELLS / kernel.count**2)
    embedded = grid and Circulant.embed(kernel, grid, space, cells)
    return embedded or _sequential(kernel, points, space, neighbors)


def _sequential(kernel: Kernel, points: np.ndarray, space: Space, neighbors: int) -> FieldSampler:
    if platform_of() != "cpu" and kernel.count == 1:
        return ResidentSequential(kernel, points, space, neighbors, platform_of())
    return Sequential(kernel, points, space, neighbors)


def _named_circulant(
    kernel: Kernel, points: np.ndarray, space: Space, neighbors: int
) -> FieldSampler:
    """Pads further than the automatic choice would, and says so if it must give way."""
    if not kernel.latent.is_stationary:
        raise InputError(
            "method='circulant' needs a correlation and a nugget that are the same everywhere, but "
            "these vary by site: use method='auto'."
        )
    grid = find_grid(points) if space.radius is None else None
    if grid is None:
        raise InputError(
            "method='circulant' needs sites on a regular grid in x, y, z and time, and these are "
            "on none: use method='auto'."
        )
    room = machine_memory() / (_BYTES_A_CELL * kernel.count**2)
    cells = min(max(4 * _CELLS_A_PLACE * len(points), 2**24), room)
    embedded = Circulant.embed(kernel, grid, space, cells)
    if embedded:
        return embedded
    sampler = make_sampler(kernel, points, space, "auto", neighbors)
    warn(
        f"No circulant embedding of up to {cells:,.0f} cells is valid for this grid and "
        f"correlation: used method={sampler.method!r}."
    )
    return sampler
