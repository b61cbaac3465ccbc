"""What a chain holds, and the Gaussian field that it implies.

With a = 1/σ and u = z/σ in a site's cell, a day's values y have the standard field

    g = a·(y − location) − skew·u,    log p(y) = Σ log a − ½·g'Qg + ½·log|Q|,

for Q the inverse of the correlation matrix. Days run along the last axis of every array.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsk._core.layout import Params
from jaxsk.data import Sites
from jaxsk.special.elementary import log, log1p_nonnegative, materialize, one_minus_exp, polynomial

Grid: TypeAlias = Float[Array, "sites days"]
ByCell: TypeAlias = Float[Array, "knots days"]
Daily: TypeAlias = Float[Array, " days"]
Matrix: TypeAlias = Float[Array, "sites sites"]

_LEAST_GAP = 1e-14  # rounding can put an imputed value on the threshold


class CensoredData(NamedTuple):
    """The data. `level` is the value where that is `seen`, and else the threshold or any number."""

    level: Grid
    seen: Bool[Array, "sites days"]
    censored: Bool[Array, "sites days"]
    covariates: Float[Array, "k sites #days"]
    points: Float[Array, "sites dim"]

    @classmethod
    def of(cls, values: Float[np.ndarray, "days sites"], sites: Sites, threshold: float) -> Any:
        """In NumPy. The values below the threshold leave no trace."""
        values = np.ascontiguousarray(values.T)
        seen, censored = values > threshold, values <= threshold
        level = np.where(seen, values, np.where(censored, threshold, np.nanmax(values)))
        parts: Any = level, seen, censored, by_day(sites.covariates), sites.points
        return cls(*parts)


class Cells(NamedTuple):
    """Each day's cells. A knot is kept both as a `unit` point of the cube, and as its `place`."""

    a: Float[Array, "knots days"]
    u: Float[Array, "knots days"]
    unit: Float[Array, "knots axes days"]
    place: Float[Array, "knots dim days"]


class State(NamedTuple):
    """All the unknowns, with the correlation matrix, its Cholesky factor and that one's inverse."""

    params: Params
    values: Grid
    cells: Cells
    member: Int[Array, "sites days"]
    correlation: Matrix
    root: Matrix
    whitener: Matrix


def by_day(covariates: Float[np.ndarray, "*days sites k"]) -> Float[np.ndarray, "k sites #days"]:
    return np.ascontiguousarray((covariates if covariates.ndim == 3 else covariates[None]).T)


def sampler_params(params: Params) -> Params:
    """With no skew and no coefficients for a model that lacks them, and no `mirror`."""
    absent = dict.fromkeys(["skew", "mirror", "recentring"], np.zeros(())) | {"beta": np.zeros(0)}
    return absent | {name: np.array(value) for name, value in params.items()}


def membership(points: Float[Array, "sites dim"], place: Float[Array, "knots dim days"]) -> Array:
    """The nearest knot of each site on each day."""
    return jax.lax.platform_dependent(points, place, cpu=_nearest_by_bits, default=_nearest)


def _nearest(points: Float[Array, "sites dim"], place: Float[Array, "knots dim days"]) -> Array:
    squares = jnp.sum((points[:, None, :, None] - place) ** 2, axis=2)
    return squares.argmin(axis=1).astype(jnp.int32)


def _nearest_by_bits(points: Array, place: Array) -> Array:
    """The knot's number rides in the last bits of its squared distance.

    A running minimum of those keeps the days in vector lanes, as an argmin does not.
    """
    last = 2 ** (len(place) - 1).bit_length() - 1

    def closer(best: Array, knot: tuple[Array, Array]) -> tuple[Array, None]:
        square = sum((points[:, k, None] - axis) ** 2 for k, axis in enumerate(knot[1]))
        bits = jax.lax.bitcast_convert_type(square, jnp.int64)
        return jnp.minimum(best, bits & ~last | knot[0]), None

    far = jnp.full((len(points), place.shape[-1]), np.iinfo(np.int64).max)
    best, _ = jax.lax.scan(closer, far, (jnp.arange(len(place)), place), unroll=min(len(place), 16))
    return (best & last).astype(jnp.int32)


def at_sites(by_cell: Float[Array, "knots days"], member: Array) -> Grid:
    return jnp.take_along_axis(by_cell, member, axis=0, mode="promise_in_bounds")


def location(params: Params, covariates: Float[Any, "k sites #days"]) -> Array:
    return params["loc"] + sum(b * x for b, x in zip(params["beta"], covariates, strict=True))


def opposite(u: Array) -> Array:
    """The half-normal value of the opposite rank, to within 0.0005 (Hastings, 1955)."""
    t = jnp.sqrt(-2 * jnp.log(jnp.maximum(jax.lax.erf(u * 0.5**0.5) / 2, 1e-30)))
    above = polynomial(t, (2.515517, 0.802853, 0.010328))
    return t - above / polynomial(t, (1.0, 1.432788, 0.189269, 0.001308))


def heights(u: Array, mirror: Array) -> Array:
    """What the skew multiplies. That is u itself, except in the warm-up.

    There `mirror` may run from 0 to 1, where the model is that of the opposite skew.
    """
    return u - mirror * (u + opposite(u))


def recentred(params: Params) -> Params:
    """With `loc` raised by about the mean that `mirror` takes away, which is 0 after a warm-up."""
    shift = params["mirror"] * params["recentring"] * params["skew"] * params["scale"]
    return params | {"loc": params["loc"] + shift}


def standardize(
    values: Grid, observed: CensoredData, params: Params, cells: Cells, member: Array
) -> Grid:
    """The g of these values."""
    lift = materialize(params["skew"] * heights(cells.u, params["mirror"]))
    centred = values - location(recentred(params), observed.covariates)
    return at_sites(cells.a, member) * centred - at_sites(lift, member)


def loosen(g: Array, bound: Array, censored: Array) -> Array:
    """η, which is free of the bound: g = bound − softplus(bound − η) where g is censored.

    A move that holds η carries the imputed values along with the parameters. One that holds the
    values is pinned by them, as if all had been seen.
    """
    return jnp.where(censored, g - _log_slope(bound - g), g)


def tighten(eta: Array, bound: Array, seen: Array, censored: Array) -> tuple[Array, Array]:
    """g, and log dg/dη where it is censored. Where it is seen, g is the bound."""
    x = bound - eta
    rest = log1p_nonnegative(jnp.exp(-jnp.abs(x)))
    g = jnp.where(censored, jnp.minimum(eta, bound) - rest, jnp.where(seen, bound, eta))
    return g, jnp.where(censored, jnp.minimum(x, 0) - rest, 0)


def _log_slope(gap: Array) -> Array:
    return log(one_minus_exp(jnp.maximum(gap, _LEAST_GAP)))


def row_of(array: Array, i: Array) -> Array:
    """Row i, without the checks of plain indexing, which slow down an inner loop."""
    return jax.lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)


def with_row(array: Array, row: Array, i: Array) -> Array:
    """The array with row i replaced, likewise."""
    return jax.lax.dynamic_update_index_in_dim(array, row, i, 0, allow_negative_indices=False)
