"""Spectral densities of the Matérn family, which bound cross correlations. NumPy, on the host."""

import numpy as np
from jaxtyping import Float
from scipy.special import loggamma

from jaxsk.correlations.space import Space

_WHOLE_DEGREES = 100
_FAR = 1e6  # this far beyond the grid's end, the ratios of spectra have reached their limit


def matern_log_spectra(
    lengthscales: Float[np.ndarray, " n"], smoothness: float, space: Space
) -> Float[np.ndarray, "n frequencies"] | None:
    """f(ω) ∝ lᵈ·(1 + l²ω²)^−(s + d/2) in d dimensions, and Legendre coefficients on the sphere."""
    l = np.asarray(lengthscales, float)[:, None]
    if space.radius is not None:
        rate = space.radius / l
        return _exponential_on_sphere(rate, *_degrees(rate.max())) if smoothness == 0.5 else None
    exponent = smoothness + space.dim / 2
    inner = np.geomspace(0.03 / np.sqrt(exponent) / l.max(), 50 / l.min(), 1022)
    omega = np.concatenate([[0.0], inner, [_FAR * inner[-1]]])
    return space.dim * np.log(l) - exponent * np.log1p((l * omega) ** 2)


def _degrees(rate: float) -> tuple[Float[np.ndarray, " degrees"], Float[np.ndarray, " degrees"]]:
    """Degrees n, and (−1)ⁿ. High degrees lie so close that each parity is a smooth curve."""
    low = np.arange(_WHOLE_DEGREES)
    high = np.geomspace(_WHOLE_DEGREES, 2 * _WHOLE_DEGREES + 30 * rate, 461)
    high = np.append(high, _FAR * high[-1])
    ones = np.ones_like(high)
    return np.concatenate([low, high, high]), np.concatenate([(-1.0) ** low, ones, -ones])


def _exponential_on_sphere(
    a: Float[np.ndarray, "*rates 1"], n: Float[np.ndarray, " n"], sign: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "*rates n"]:
    """The log of 8·∫ exp(−aθ)·Pₙ(cos θ)·sin θ dθ.

    That is a·(1 − (−1)ⁿ·exp(−aπ))·|Γ(w − ¼)/Γ(w + 5/4)|², with w = (n + ½ + ia)/2.
    """
    w = (n + 0.5 + 1j * a) / 2
    size = np.abs(w)
    # Stirling's series of the ratio, since large log-gammas would cancel.
    log_ratio = -1.5 * np.log(size) + 5 / 64 * (w * w).real / size**4
    small = size < 300
    log_ratio[small] = (loggamma(w[small] - 0.25) - loggamma(w[small] + 1.25)).real
    return np.log(a * (1 - sign - sign * np.expm1(-np.pi * a))) + 2 * log_ratio
