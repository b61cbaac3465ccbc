"""Coordinates of the cells' σ and z that stay nearly independent under the AR(1).

A persistence near 1 ties each day to the next so tightly that no one step size suits all its
values. So the gradient step moves innovations instead: those of the Gaussian series that has the
AR(1) for its prior, and a precision D from each day's data. With s = 1 − φ², and 1 on the first
day, the precision that the days from t on give to xₜ is

    rₜ = Dₜ + φ²·rₜ₊₁/(1 + s·rₜ₊₁),  and  xₜ = φ·xₜ₋₁/(1 + s·rₜ) + wₜ·√(s·(1 + Dₜ)/(1 + s·rₜ)).

The factor 1 + D makes w equal to x at φ = 0, so that both take the same steps.
"""

from typing import TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsk._core.layout import Params
from jaxsk.bayes.partitioned.cell_prior import PERSISTENCE, is_linked
from jaxsk.special.elementary import log

Series: TypeAlias = Float[Array, "rows days"]  # the rows of σ, and then those of z


def from_innovations(
    params: Params, precision: Series, innovations: Series
) -> tuple[Series, Float[Array, ""]]:
    """The series x, and the log Jacobian of the map to it."""
    if not is_linked(params):
        return innovations, jnp.zeros(())
    carried, spread = _recursion(params, precision)

    def next_day(before: Array, day: tuple[Array, Array]) -> tuple[Array, Array]:
        x = day[0] * before + day[1]
        return x, x

    days = carried.T, (spread * innovations).T
    series = lax.scan(next_day, jnp.zeros(len(innovations)), days)[1].T
    return series, log(spread).sum()


def to_innovations(params: Params, precision: Series, series: Series) -> Series:
    """The inverse of `from_innovations`."""
    if not is_linked(params):
        return series
    carried, spread = _recursion(params, precision)
    before = jnp.pad(series[:, :-1], [(0, 0), (1, 0)])
    return (series - carried * before) / spread


def _recursion(params: Params, precision: Series) -> tuple[Series, Series]:
    """What multiplies xₜ₋₁ and wₜ in xₜ."""
    rows, days = precision.shape
    phi = jnp.stack([params[name] for name in PERSISTENCE[:2]]).repeat(rows // 2)
    fresh = (1 - phi) * (1 + phi)

    def day_before(later: Array, own: Array) -> tuple[Array, Array]:
        r = own + phi * phi * later / (1 + fresh * later)
        return r, r

    r = lax.scan(day_before, jnp.zeros(rows), precision.T, reverse=True)[1].T
    s = jnp.where(jnp.arange(days) == 0, 1.0, fresh[:, None])
    return phi[:, None] / (1 + s * r), jnp.sqrt(s * (1 + precision) / (1 + s * r))
