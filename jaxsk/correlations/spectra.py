"""Spectral densities, which bound cross correlations. NumPy, on the host.

Each function gives a row for each lengthscale, and leaves out terms common to a column.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import leggauss, legvander
from numpy.polynomial.polynomial import polyval
from scipy.special import binom, gamma, kv, loggamma, rgamma

from jaxsk.geometry.space import Space

LogSpectra = Float[np.ndarray, "n frequencies"]

_WHOLE_DEGREES = 100
_CURVED_DEGREES = 200  # from this degree on, the sphere's spectrum is that of the plane
_FAR = 1e6  # this far beyond the grid's end, the ratios of spectra have reached their limit


def matern_log_spectra(
    lengthscales: Float[np.ndarray, " n"], smoothness: float, space: Space
) -> LogSpectra:
    """f(ω) ∝ lᵈ·(1 + l²ω²)^−(s + d/2) in d dimensions, and Legendre coefficients on the sphere."""
    l, rows = _distinct(lengthscales, space)
    if space.radius is not None and smoothness == 0.5:
        return _exponential_on_sphere(1 / l, *_degrees(1 / l.min()))[rows]
    exponent = smoothness + _surface_dim(space) / 2
    inner = np.geomspace(0.03 / np.sqrt(exponent) / l.max(), 50 / l.min(), 1022)
    omega = np.concatenate([[0.0], inner, [_FAR * inner[-1]]])
    flat = _flat(lambda t: -exponent * np.log1p(t**2), l, omega, space)
    if space.radius is None:
        return flat[rows]
    return np.hstack([_curved(lambda x: x**smoothness * kv(smoothness, x), l, 30.0), flat])[rows]


def wendland_log_spectra(
    lengthscales: Float[np.ndarray, " n"], smoothness: float, power: float, space: Space
) -> LogSpectra | None:
    """f(ω) ∝ lᵈ·₁F₂(λ; λ + μ/2, λ + (μ + 1)/2; −l²ω²/4), with λ = κ + (d + 1)/2.

    It ripples by a share of about (lω)^(λ−μ). There is no answer where that dies too slowly for a
    grid to follow, or where the power μ is too high for the two series to meet.
    """
    lam = smoothness + (_surface_dim(space) + 1) / 2
    if not lam + 1.5 <= power <= 12 or (space.radius is not None and smoothness > 0):
        return None
    l, rows = _distinct(lengthscales, space)
    omega = np.append(_ripple_grid(lam, power) / l, _FAR / l.min())
    flat = _flat(lambda t: np.log(_wendland_spectrum(t, lam, power)), l, omega, space)
    if space.radius is None:
        return flat[rows]
    return np.hstack([_curved(lambda x: (1 - x) ** power, l, 1.0), flat])[rows]


def _distinct(lengthscales: np.ndarray, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """A column of the distinct lengthscales, in radii on the sphere, and where each one went."""
    l, rows = np.unique(np.asarray(lengthscales, float), return_inverse=True)
    return l[:, None] / (space.radius or 1.0), rows


def _surface_dim(space: Space) -> int:
    return space.dim if space.radius is None else 2


def _flat(unit: Callable, l: np.ndarray, omega: np.ndarray, space: Space) -> LogSpectra:
    """Rescales the log spectrum at lengthscale 1. On the sphere it serves the high degrees."""
    if space.radius is not None:
        omega = np.maximum(omega, _CURVED_DEGREES + 0.5)
    return _surface_dim(space) * np.log(l) + unit(l * omega)


def _curved(profile: Callable, l: np.ndarray, reach: float) -> LogSpectra:
    """The log of ∫ ρ(θ/l)·Pₙ(cos θ)·sin θ dθ at low degrees, for a ρ that ends at `reach`."""
    end = np.minimum(reach * l, np.pi)
    nodes, weights = _gauss_legendre(64 * math.ceil(1 + 1.6 * end.max()))
    theta = end * (nodes + 1) / 2
    mass = end * weights * np.sin(theta) * profile(theta / l)
    return np.log(np.einsum("lk,lkn->ln", mass, legvander(np.cos(theta), _CURVED_DEGREES - 1)))


_gauss_legendre = functools.cache(leggauss)


def _ripple_grid(lam: float, mu: float) -> Float[np.ndarray, " t"]:
    """Values of lω that trace the ripples until they are below 5e-5, in steps of 0.04 to 0.7."""
    end = max((2 * gamma(mu) * rgamma(lam) / 2**lam / 5e-5) ** (1 / (mu - lam)), 60.0)
    t = np.concatenate([10 * np.expm1(np.arange(718) * 0.004), np.arange(166.5, end, 0.7)])
    return t[t < end]


def _wendland_spectrum(t: np.ndarray, lam: float, mu: float) -> np.ndarray:
    """The ₁F₂ by its power series, and by its asymptotic series for large t.

    The Laplace transform of t^(2λ+μ−1)·₁F₂ is Γ(2λ + μ)·s^−μ·(1 + s²)^−λ. Its singularity at 0
    gives the trend, and those at ±i give the ripple.
    """
    values, near = np.empty_like(t), t < 25
    k = np.arange(55)
    ratios = (lam + k) / ((2 * (lam + k) + mu) * (2 * (lam + k) + mu + 1) * (k + 1))
    values[near] = polyval(-(t[near] ** 2), np.cumprod(np.append(1.0, ratios)))

    t, k = t[~near], np.arange(16)
    rising = binom(lam + k - 1, k)
    trend = polyval(-1 / t**2, rising * rgamma(mu - 2 * k))
    local = np.convolve(binom(mu + k - 1, k), rising / 2.0**k)[: len(k)] * rgamma(lam - k)
    ripple = (np.exp(1j * (t - np.pi / 2 * (lam + mu))) * polyval(1j / t, local)).real
    total = trend + 2 ** (1 - lam) * t ** (lam - mu) * ripple
    values[~near] = gamma(2 * lam + mu) * t ** (-2 * lam) * total
    return values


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
