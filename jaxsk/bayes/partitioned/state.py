"""What a chain holds, and the Gaussian field that it implies.

With a = 1/σ and u = z/σ in a site's cell, a day's values y have the standard field

    g = a·(y − location) − skew·u,    log p(y) = Σ log a − ½·g'Qg + ½·log|Q|,

for Q the inverse of the correlation matrix. Days run along the last axis of every array.
"""

from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsk._core.layout import Params
from jaxsk.data import Sites
from jaxsk.special.elementary import log, log1p_nonnegative, materialize, one_minus_exp

T = TypeVar("T")
Grid: TypeAlias = Float[Array, "sites days"]
Daily: TypeAlias = Float[Array, " days"]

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
    """All the unknowns. `whitener` is the inverse of the Cholesky factor, and `precision` is Q."""

    params: Params
    values: Grid
    cells: Cells
    member: Int[Array, "sites days"]
    whitener: Float[Array, "sites sites"]
    precision: Float[Array, "sites sites"]


class SweepNoise(NamedTuple):
    """Standard draws from the host, where they cost no compilation."""

    normal: Any
    exponential: Any


def by_day(covariates: Float[np.ndarray, "*days sites k"]) -> Float[np.ndarray, "k sites #days"]:
    return np.ascontiguousarray((covariates if covariates.ndim == 3 else covariates[None]).T)


def sampler_params(params: Params) -> Params:
    """With no skew and no coefficients for a model that lacks them."""
    return {"skew": np.zeros(()), "beta": np.zeros(0)} | {n: np.array(x) for n, x in params.items()}


def membership(points: Float[Array, "sites dim"], place: Float[Array, "knots dim days"]) -> Array:
    """The nearest knot, whose number rides in the last bits of its squared distance.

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


def location(params: Params, covariates: Float[Array, "k sites #days"]) -> Array:
    return params["loc"] + sum(b * x for b, x in zip(params["beta"], covariates, strict=True))


def standardize(values: Grid, observed: CensoredData, state: State) -> Grid:
    """The g of these values."""
    a, u = (at_sites(each, state.member) for each in state.cells[:2])
    return a * (values - location(state.params, observed.covariates)) - state.params["skew"] * u


def restore(g: Grid, observed: CensoredData, state: State) -> Grid:
    """The values that have this g, where none was seen."""
    below = standardize(observed.level, observed, state) - g
    return observed.level - jnp.where(
        observed.seen, 0, below / at_sites(state.cells.a, state.member)
    )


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


def loose_field(observed: CensoredData, state: State) -> Grid:
    g, bound = (standardize(each, observed, state) for each in (state.values, observed.level))
    return loosen(g, bound, observed.censored)


def loose_density(eta: Grid, observed: CensoredData, state: State) -> tuple[Daily, Grid]:
    """Each day's log density of η and of the seen values, less ½·log|Q|; and g."""
    bound = standardize(observed.level, observed, state)
    g, slope = tighten(eta, bound, observed.seen, observed.censored)
    slope = jnp.where(observed.seen, at_sites(log(state.cells.a), state.member), slope)
    return jnp.sum(slope - g * (state.precision @ g) / 2, axis=0), g


def accepts(log_ratio: Array, exponential: Array) -> Array:
    """Metropolis's rule, which refuses a NaN. XLA must not redo the ratio for every site."""
    return materialize(log_ratio + exponential) > 0


def choose(take: Array, new: T, old: T) -> T:
    """`new` where `take`, which is one choice or one a day."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(take, a, b), new, old)
