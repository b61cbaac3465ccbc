"""Maps from all real numbers onto the valid values of a parameter."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.layout import symmetric
from jaxsk._core.parameters import Declaration, Parameter

_INSIDE = 1e-3  # how far a start moves off the end of a support, as a share of its width


class Bijection(NamedTuple):
    """`forward` takes any real array, in JAX. `inverse` takes valid values, in NumPy."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Parameter], Parameter]


def bijection_of(
    declaration: Declaration, limits: tuple[float, float] | None, shape: tuple[int, ...]
) -> Bijection:
    """That of a parameter with this shape, whose support the `limits` may narrow."""
    if declaration.is_simplex:
        return Bijection(_shares, _log_ratios)
    if declaration.chart is not None and len(shape) == 2:
        return Bijection(_correlation_matrix, _slopes)
    lower, upper = declaration.support.lower, declaration.support.upper
    if limits is not None:
        lower, upper = max(lower, limits[0]), min(upper, limits[1])
    if math.isfinite(lower) and math.isfinite(upper):
        return _interval(lower, upper)
    if math.isfinite(lower):
        return _half_line(lower, 1.0)
    if math.isfinite(upper):
        return _half_line(upper, -1.0)
    return Bijection(lambda x: x, lambda value: value)


def _interval(lower: float, upper: float) -> Bijection:
    def forward(x: Array) -> Array:
        value = lower + (upper - lower) * jax.nn.sigmoid(x)
        if lower == upper:
            return value
        return jnp.clip(value, lower + _least_gap(lower, x), upper - _least_gap(upper, x))

    def inverse(value: Parameter) -> Parameter:
        share = (value - lower) / ((upper - lower) or 1.0)
        share = np.where(share <= 0, _INSIDE, np.where(share >= 1, 1 - _INSIDE, share))
        return np.log(share) - np.log1p(-share)

    return Bijection(forward, inverse)


def _half_line(end: float, sign: float) -> Bijection:
    def forward(x: Array) -> Array:
        gap = jnp.exp(jnp.minimum(x, math.log(jnp.finfo(x.dtype).max) / 2))
        return end + sign * jnp.maximum(gap, _least_gap(end, x))

    def inverse(value: Parameter) -> Parameter:
        gap = sign * (value - end)
        return np.log(np.where(gap > 0, gap, _INSIDE))

    return Bijection(forward, inverse)


def _least_gap(end: float, x: Array) -> float:
    """How far a value must keep from an end, for it not to round onto it."""
    precision = jnp.finfo(x.dtype)
    return max(abs(end) * float(precision.eps), math.sqrt(precision.tiny))


def _shares(x: Float[Array, " n"]) -> Float[Array, " n+1"]:
    return jax.nn.softmax(jnp.append(x, 0.0))


def _log_ratios(shares: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n-1"]:
    logs = np.log(np.where(shares > 0, shares, _INSIDE))
    return logs[:-1] - logs[-1]


def _correlation_matrix(x: Float[Array, " n"]) -> Float[Array, "p p"]:
    """Rows of a triangle with a diagonal of 1, scaled to length 1, are a Cholesky factor."""
    rows = jnp.tril(symmetric(x))
    rows /= jnp.linalg.norm(rows, axis=1, keepdims=True)
    product = jnp.matmul(rows, rows.T, precision="highest")
    return jnp.where(np.eye(len(rows), dtype=bool), 1.0, jnp.clip(product, -1.0, 1.0))


def _slopes(matrix: Float[np.ndarray, "p p"]) -> Float[np.ndarray, " n"]:
    factor = np.linalg.cholesky(matrix)
    return (factor / factor.diagonal()[:, None]).T[np.triu_indices(len(matrix), 1)]
