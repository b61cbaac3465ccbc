"""Pair densities of the t and skew-t fields by brute force, as a check on their quadratures.

It shares no step with them: Kibble's density comes from Poisson's integral for the Bessel
function, the region that matters is found by zooming a grid, and a fine trapezoid rule covers it.
"""

import numpy as np
from scipy.special import gammaln, logsumexp


def log_integral(function, low, high, count, depth=30.0):
    """log ∫ exp(function) between each `low` and `high`, given as columns."""
    for _ in range(12):
        grid = low + (high - low) * np.linspace(0, 1, 25)
        values, step = function(grid), (high - low) / 24
        kept = values >= values.max(axis=1, keepdims=True) - depth
        low = np.where(kept, grid, np.inf).min(axis=1, keepdims=True) - step
        high = np.where(kept, grid, -np.inf).max(axis=1, keepdims=True) + step
        if np.all(high - low > 12 * step):
            break
    values = function(low + (high - low) * np.linspace(0, 1, count))
    return logsumexp(values, axis=1, keepdims=True) + np.log((high - low) / (count - 1))


def log_kibble_ridge(log_p, gap, df):
    """The log density of (log √(W₁W₂), ½·log(W₁/W₂)) where W₁ = W₂."""
    a, p, det = df / 2, np.exp(log_p), gap * (2 - gap)
    x, ends = df * (1 - gap) * p / det, np.full_like(p, 90.0)

    def poisson(t):  # t is log tan(θ/2)
        return -(df - 1) * np.log1p(2 * np.sinh(t / 2) ** 2) - 2 * x / (1 + np.exp(-2 * t))

    bessel = log_integral(poisson, -ends, ends, 400) - gammaln(a - 0.5) - np.log(np.pi) / 2
    return (
        np.log(2) + df * np.log(a * p) - gammaln(a) - a * np.log(det) + bessel - df * p / (2 - gap)
    )


def slow_pair_logpdf(given_w, x, y, gap, df, count=100):
    """log E[√(W₁W₂)·exp(given_w(x√W₁, y√W₂))], where the fields in W have correlation 1 − gap."""

    def over_s(log_p):
        log_p = log_p.reshape(-1, 1)

        def integrand(s):
            apart = 2 * df * np.exp(log_p) * np.sinh(s / 2) ** 2 / (gap * (2 - gap))
            return given_w(x * np.exp((log_p + s) / 2), y * np.exp((log_p - s) / 2)) - apart

        ends = np.full_like(log_p, 30.0)
        inner = log_integral(integrand, -ends, ends, count)
        return (inner + log_p + log_kibble_ridge(log_p, gap, df)).T

    return log_integral(over_s, np.array([[-60.0]]), np.array([[5.0]]), count).item()
