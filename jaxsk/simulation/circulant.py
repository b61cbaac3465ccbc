"""Exact draws on a regular grid, by circulant embedding (Wood and Chan, 1994)."""

import math
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy import fft

from jaxsk.simulation.grid import Grid
from jaxsk.simulation.kernels import Kernel

_NEGLIGIBLE = 1e-12  # the variance that setting negative eigenvalues to 0 may add
_GROWTH = 1.4


class Circulant:
    """The grid is a corner of a torus, whose correlation matrix the FFT diagonalises."""

    method = "circulant"

    def __init__(self, grid: Grid, torus: tuple[int, ...], root: np.ndarray) -> None:
        self._nodes, self._torus, self._root = grid.nodes, torus, root
        self.size = math.prod(torus) * root.shape[-1]

    @classmethod
    def embed(cls, kernel: Kernel, grid: Grid, most_cells: float) -> Self | None:
        """Pads the shortest sides until no eigenvalue is negative; `None` if it grows too large."""
        lengths = [(n - 1) * step for n, step in zip(grid.shape, grid.steps, strict=True)]
        reach, tried = min(lengths), None
        while True:
            halves = [
                max(n - 1, round(reach / step))
                for n, step in zip(grid.shape, grid.steps, strict=True)
            ]
            if math.prod(2 * half for half in halves) > most_cells:
                return None
            torus = tuple(2 * fft.next_fast_len(half, real=True) for half in halves)
            if torus != tried and (root := _root(kernel, torus, grid.steps)) is not None:
                return cls(grid, torus, root)
            reach, tried = reach * _GROWTH, torus

    def __call__(
        self, noise: Float[np.ndarray, "fields size"]
    ) -> Float[np.ndarray, "fields places variables"]:
        axes = range(1, 1 + len(self._torus))
        waves = fft.rfftn(noise.reshape(len(noise), *self._torus, -1), axes=axes)
        waves = np.einsum("...ij,...j->...i", self._root, waves)
        return fft.irfftn(waves, self._torus, axes, overwrite_x=True)[:, *self._nodes]


def _root(kernel: Kernel, torus: tuple[int, ...], steps: tuple[float, ...]) -> np.ndarray | None:
    """The square root of the spectral matrix at each frequency of a real FFT, if it has one.

    The correlation is even along every axis, so a cosine transform of one orthant gives it all.
    """
    lags = np.ix_(*(step * np.arange(n // 2 + 1) for n, step in zip(torus, steps, strict=True)))
    table = kernel.table(np.sqrt(sum(lag**2 for lag in lags)))
    spectrum = fft.dctn(table, type=1, axes=range(len(torus)), overwrite_x=True)
    values, vectors = np.linalg.eigh(spectrum) if kernel.count > 1 else (spectrum[..., 0], None)
    if np.mean(np.maximum(-values, 0.0)) > _NEGLIGIBLE:
        return None
    root = np.sqrt(np.maximum(values, 0.0))[..., None, :]
    if vectors is not None:  # the symmetric root, since the signs of eigenvectors are arbitrary
        root = (vectors * root) @ vectors.mT
    return root[np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) for n in torus[:-1]))]
