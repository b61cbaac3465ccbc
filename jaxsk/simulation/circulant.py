"""Exact draws on a regular grid, by circulant embedding (Wood and Chan, 1994)."""

import math
from typing import Self

import jax
import numpy as np
from jaxtyping import Float
from scipy import fft

from jaxsk._backend.batches import batches
from jaxsk._backend.devices import platform_of
from jaxsk.conditioning.kernels import Kernel
from jaxsk.geometry import Space
from jaxsk.geometry.regular_grid import Grid
from jaxsk.simulation.resident import convolve

_NEGLIGIBLE = 1e-12  # the variance that setting negative eigenvalues to 0 may add
_GROWTH = 1.4
_SLAB = 2**19  # lags held at once


class Circulant:
    """The grid is a corner of a torus, whose correlation matrix the FFT diagonalises."""

    method = "circulant"

    def __init__(self, grid: Grid, torus: tuple[int, ...], root: np.ndarray) -> None:
        self._nodes, self._torus, self._root = grid.nodes, torus, root
        self.size = math.prod(torus) * root.shape[-1]
        self._is_resident = platform_of() == "gpu"  # a TPU has no FFT in float64
        if self._is_resident:
            self._root, self._nodes = jax.device_put((root, grid.nodes))

    @classmethod
    def embed(cls, kernel: Kernel, grid: Grid, space: Space, most_cells: float) -> Self | None:
        """Pads the shortest sides until no eigenvalue is negative; `None` if it grows too large."""
        # Steps in units in which the correlation reaches equally far along every axis.
        stretch = kernel.latent.search_points(np.eye(space.n_axes), space)
        steps = grid.steps / np.linalg.norm(np.linalg.inv(stretch), axis=0)[list(grid.columns)]
        # Half way round the torus a lag has both signs, so no pair of nodes may lie that far apart.
        least = np.array(grid.shape) - (not kernel.latent.needs_direction)
        reach, tried = min(least * steps), None
        while True:
            halves = [max(int(n), round(reach / x)) for n, x in zip(least, steps, strict=True)]
            if math.prod(2 * half for half in halves) > most_cells:
                return None
            torus = tuple(2 * fft.next_fast_len(half, real=True) for half in halves)
            if torus != tried and (root := _root(kernel, torus, grid, space)) is not None:
                return cls(grid, torus, root)
            reach, tried = reach * _GROWTH, torus

    def __call__(
        self, noise: Float[np.ndarray, "fields size"]
    ) -> Float[np.ndarray, "fields places variables"]:
        if self._is_resident:
            return np.array(convolve(self._torus, self._root, self._nodes, noise))
        axes = range(1, 1 + len(self._torus))
        waves = fft.rfftn(noise.reshape(len(noise), *self._torus, -1), axes=axes)
        waves = np.einsum("...ij,...j->...i", self._root, waves)
        return fft.irfftn(waves, self._torus, axes, overwrite_x=True)[:, *self._nodes]


def _root(kernel: Kernel, torus: tuple[int, ...], grid: Grid, space: Space) -> np.ndarray | None:
    """The square root of the spectral matrix at each frequency of a real FFT, if it has one.

    Unless it depends on direction, the correlation is even along every axis, and a cosine transform
    of one orthant gives it all.
    """
    is_even, axes = not kernel.latent.needs_direction, range(len(torus))
    counts = [np.arange(n // 2 + 1) if is_even else fft.fftfreq(n, 1 / n) for n in torus]
    table = tabulate_lags(kernel, counts, grid, space)
    if is_even:
        spectrum = fft.dctn(table, type=1, axes=axes, overwrite_x=True)
    else:
        spectrum = fft.rfftn(table, axes=axes, overwrite_x=True).real
    values, vectors = np.linalg.eigh(spectrum) if kernel.count > 1 else (spectrum[..., 0], None)
    if np.mean(np.maximum(-values, 0.0)) > _NEGLIGIBLE:
        return None
    root = np.sqrt(np.maximum(values, 0.0))[..., None, :]
    if vectors is not None:  # the symmetric root, since the signs of eigenvectors are arbitrary
        root = (vectors * root) @ vectors.mT
    if not is_even:
        return root
    return root[np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) for n in torus[:-1]))]


def tabulate_lags(kernel: Kernel, counts: list[np.ndarray], grid: Grid, space: Space) -> np.ndarray:
    """The kernel at each combination of these numbers of steps, a slab at a time."""
    table = np.empty((*map(len, counts), kernel.count, kernel.count))
    lags = [step * count for step, count in zip(grid.steps, counts, strict=True)]
    rows = max(1, _SLAB // table[0].size)
    for part in batches(len(table), rows):
        slab = table[part]
        offsets = np.zeros((space.n_axes, *slab.shape[:-2]))
        mesh = np.ix_(lags[0][part], *lags[1:])
        for column, lag in zip(grid.columns, mesh, strict=True):
            offsets[column] = lag
        ends = np.zeros(space.n_axes), np.moveaxis(offsets, 0, -1)
        slab[...] = kernel.table(kernel.latent.lag(*ends, space))
    return table
