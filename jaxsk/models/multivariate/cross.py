"""The region in which `cross` gives a valid field, and coordinates that stay inside it.

Variables i and j have latent correlation crossᵢⱼ·ρ(h; (lᵢ + lⱼ)/2). By Cramér's theorem that is
valid when crossᵢⱼ·fᵢⱼ(ω) is positive semi-definite at every frequency. With unequal lengthscales
this leaves a convex region around the identity, smaller than that of all correlation matrices.
"""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxsk._core.errors import InputError
from jaxsk._core.layout import symmetric
from jaxsk.correlations import Correlation
from jaxsk.geometry import Space


def above_diagonal(matrix: Float[Any, "p p"]) -> Float[Any, " n"]:
    return matrix[np.triu_indices(len(matrix), 1)]


def coherences(latent: Correlation, space: Space) -> Float[np.ndarray, "frequencies p p"]:
    """fᵢⱼ/√(fᵢᵢ·fⱼⱼ) at each frequency."""
    leaves, structure = jax.tree.flatten(latent)
    key = tuple((np.shape(leaf), *np.ravel(leaf).tolist()) for leaf in leaves)
    return _cached_coherences(structure, key, space)


@functools.lru_cache(maxsize=64)
def _cached_coherences(structure: Any, key: tuple, space: Space) -> np.ndarray:
    latent = jax.tree.unflatten(structure, [np.reshape(values, shape) for shape, *values in key])
    own = np.ravel(getattr(latent, "lengthscale", 1.0))
    if np.ptp(own) == 0:
        return np.ones((1, 1, 1))
    spectra = latent.log_spectra(np.add.outer(own, own).ravel() / 2, space)
    if spectra is None:
        raise InputError(
            f"No bound on `cross` is known for {type(latent).__name__} with unequal lengthscales "
            f"on {space}: give all variables one lengthscale, with separable=True."
        )
    spectra = spectra.T.reshape(-1, len(own), len(own))
    diagonal = np.einsum("fii->fi", spectra)
    return np.exp(spectra - (diagonal[:, :, None] + diagonal[:, None, :]) / 2)


def _depth(entries: Float[np.ndarray, " n"], coherences: Any) -> float:
    """How far out `entries` lie: 0 at the identity, 1 on the edge, and linear along each ray."""
    if len(entries) == 1:
        return float(np.abs(entries[0]) * np.max(coherences[:, 0, -1]))
    matrix = symmetric(entries)
    return float(-np.linalg.eigvalsh((matrix - np.eye(len(matrix))) * coherences).min())


def check_cross(entries: Float[np.ndarray, " n"], latent: Correlation, space: Space) -> None:
    depth = _depth(entries, coherences(latent, space)) if np.any(entries) else 0.0
    if depth > 1 + 1e-9:
        raise InputError(
            f"cross={np.round(entries, 6).squeeze().tolist()} is not valid with lengthscales "
            f"{np.round(latent.lengthscale, 6).tolist()} on {space}: shrink it to "
            f"{(np.trunc(entries / depth * 1e4) / 1e4).squeeze().tolist()}, "
            "or bring the lengthscales closer."
        )


class CrossChart:
    """Partial correlations give any correlation matrix; it then shrinks along its ray to fit."""

    def decode(self, cube: Float[np.ndarray, " n"], model: Any, space: Space) -> np.ndarray:
        factor = np.tril(symmetric(cube))
        left = np.cumprod(np.sqrt(1 - factor[:, :-1] ** 2), axis=1)
        factor[:, 1:] *= left
        entries = above_diagonal(factor @ factor.T)
        return entries * self._shrinkage(entries, model, space)

    def encode(self, entries: Float[np.ndarray, " n"], model: Any, space: Space) -> np.ndarray:
        entries = entries / self._shrinkage(entries, model, space)
        entries = entries / max(1.0, _depth(entries, np.ones((1, 1, 1))) / (1 - 1e-6))
        factor = np.linalg.cholesky(symmetric(entries))
        left = np.sqrt(np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1])
        return above_diagonal(factor.T) / above_diagonal(left.T)

    @staticmethod
    def _shrinkage(entries: Float[np.ndarray, " n"], model: Any, space: Space) -> float:
        direction = entries if np.any(entries) else np.ones_like(entries)
        plain = _depth(direction, np.ones((1, 1, 1)))
        return min(1.0, plain / _depth(direction, coherences(model.latent, space)))
