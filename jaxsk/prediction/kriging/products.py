"""Products of a correlation matrix with vectors, with no such matrix in memory.

On a regular grid they are convolutions, which take n·log n operations. Elsewhere every correlation
is worked out again, a tile at a time, which takes n².
"""

import functools
import math
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy import fft

from jaxsk._backend.batches import batches, padded
from jaxsk._backend.devices import Devices
from jaxsk._backend.settings import own_settings
from jaxsk._backend.threads import n_cores
from jaxsk._backend.tuning import filtered_jit
from jaxsk.conditioning.conditioner import Conditioner, correlate
from jaxsk.geometry import Space
from jaxsk.geometry.regular_grid import Grid, find_grid
from jaxsk.simulation.circulant import tabulate_lags

Vectors: TypeAlias = Float[np.ndarray, "entries replicates"]

_CELLS_AN_ENTRY, _MOST_CELLS = 256, 2**26  # of a torus, beyond which tiles are better or safer
_ON_NODE = 1e-9  # steps, within which a point is on its node
_AFFORDABLE = 4e8  # correlations in a product, up to which no point is moved onto its node


class Locations(NamedTuple):
    """Where some values are, and of which variable."""

    points: Float[Any, "entries axes"]
    variable: Int[Any, " entries"]


class Convolution:
    """The product for rows and columns on one grid, which is a corner of a torus.

    Attributes:
        moved: By how many steps, at most, rounding has put a point off its node.
    """

    def __init__(
        self,
        conditioner: Conditioner,
        grid: Grid,
        rows: Locations,
        columns: Locations,
        moved: float,
    ) -> None:
        self._torus, self._count, self.moved = _torus(grid), conditioner.kernel.count, moved
        counts = [fft.fftfreq(n, 1 / n) for n in self._torus]
        table = tabulate_lags(conditioner.kernel, counts, grid, conditioner.space)
        self._spectrum = fft.rfftn(table, axes=range(len(counts)), workers=n_cores()).real.copy()
        first, last = slice(len(rows.variable)), slice(-len(columns.variable), None)
        self._rows = (*(nodes[first] for nodes in grid.nodes), rows.variable)
        self._columns = (*(nodes[last] for nodes in grid.nodes), columns.variable)

    @classmethod
    def of(cls, conditioner: Conditioner, rows: Locations, columns: Locations) -> Self | None:
        """`None` if the points lie on no grid of a fair size."""
        space, kernel = conditioner.space, conditioner.kernel
        if space.radius is not None or not kernel.latent.is_stationary:
            return None
        points = rows.points if rows is columns else np.vstack([rows.points, columns.points])
        grid = find_grid(points)
        most = min(_CELLS_AN_ENTRY * len(points), _MOST_CELLS / kernel.count**2)
        if grid is None or math.prod(2.0 * n for n in grid.shape) > most:
            return None
        axes = zip(grid.nodes, grid.steps, grid.columns, strict=True)
        moved = max(np.ptp(points[:, column] / step - nodes) for nodes, step, column in axes)
        if moved > _ON_NODE and len(rows.points) * len(columns.points) <= _AFFORDABLE:
            return None
        return cls(conditioner, grid, rows, columns, moved if moved > _ON_NODE else 0.0)

    def __call__(self, x: Vectors) -> Vectors:
        return np.column_stack([self._times(column) for column in x.T])

    def _times(self, x: Float[np.ndarray, " entries"]) -> Float[np.ndarray, " entries"]:
        field, axes = np.zeros((*self._torus, self._count)), range(len(self._torus))
        np.add.at(field, self._columns, x)
        waves = fft.rfftn(field, axes=axes, workers=n_cores())
        waves = np.einsum("...ij,...j->...i", self._spectrum, waves)
        return fft.irfftn(waves, self._torus, axes, workers=n_cores())[self._rows]


def _torus(grid: Grid) -> tuple[int, ...]:
    """Wide enough that no lag between two nodes wraps round."""
    return tuple(2 * fft.next_fast_len(n, real=True) for n in grid.shape)


class Tiles:
    """The product for any rows and columns. Where those are the same, each tile serves twice."""

    moved = 0.0

    def __init__(
        self, conditioner: Conditioner, rows: Locations, columns: Locations, devices: Devices
    ) -> None:
        self._conditioner, self._devices, self._is_square = conditioner, devices, rows is columns
        self._side = 512 if devices.platform == "cpu" else 4096
        self._rows, self._strips = rows, batches(len(rows.variable), self._side)
        tiles = Locations(*map(self._in_tiles, columns))
        with own_settings():
            self._columns = [devices.put_on(k, tiles) for k in range(len(devices.local))]
        self._needs_kernel: set[int] = set()  # the strips with a correlation that the table lacks

    def __call__(self, x: Vectors) -> Vectors:
        spare = -len(x) % self._side
        tiles = self._in_tiles(np.pad(x, ((0, spare), (0, 0))))
        total = np.zeros((len(self._strips) * self._side, x.shape[1]))
        for group in batches(len(self._strips), 64):
            strips = range(len(self._strips))[group]
            found = self._devices.fetch(lambda k: self._strip(strips[k], tiles), len(strips))  # noqa: B023
            for k, (own, mirrored) in zip(strips, found, strict=True):
                if np.isnan(own).any() and k not in self._needs_kernel:
                    self._needs_kernel.add(k)
                    with own_settings():
                        own, mirrored = jax.device_get(self._strip(k, tiles))
                total[k * self._side :][: self._side] += own
                if self._is_square:
                    total += mirrored.reshape(total.shape)
        return total[: len(self._rows.variable)]

    def _in_tiles(self, array: np.ndarray) -> np.ndarray:
        size = len(array) + -len(array) % self._side
        return padded(array, size).reshape(-1, self._side, *array.shape[1:])

    def _strip(self, k: int, x: np.ndarray) -> tuple[Array, Any]:
        conditioner = self._conditioner
        source = conditioner.kernel if k in self._needs_kernel else conditioner.quickest
        rows = Locations(*(padded(column[self._strips[k]], self._side) for column in self._rows))
        columns = self._columns[k % len(self._columns)]
        own = np.asarray(k) if self._is_square else None
        return _strip(conditioner.space, conditioner.kernel.count, source, rows, columns, x, own)


@functools.partial(filtered_jit, effort="full")
def _strip(
    space: Space,
    count: int,
    source: Any,
    rows: Locations,
    columns: Locations,
    x: Float[Array, "tiles side replicates"],
    own: Int[Array, ""] | None,
) -> tuple[Array, Any]:
    """A strip of rows times x. In a square it ends at its `own` tile, and has a mirror image."""

    def tile(k: Any) -> Float[Array, "side side"]:
        variables = (rows.variable[:, None], columns.variable[k]) if count > 1 else (0, 0)
        return correlate(source, space, rows.points[:, None], columns.points[k], *variables)

    def add_tile(k: Array, sums: tuple[Array, Any]) -> tuple[Array, Any]:
        matrix, (total, mirrored) = tile(k), sums
        if own is not None:
            mirrored = mirrored.at[k].set((k < own) * (x[own].T @ matrix).T)
        return total + matrix @ x[k], mirrored

    start = jnp.zeros_like(x[0]), None if own is None else jnp.zeros_like(x)
    return lax.fori_loop(0, len(x) if own is None else own + 1, add_tile, start)


def product(
    conditioner: Conditioner, rows: Locations, columns: Locations, devices: Devices
) -> Convolution | Tiles:
    """The quickest product with the correlations of these rows and columns."""
    return Convolution.of(conditioner, rows, columns) or Tiles(conditioner, rows, columns, devices)
