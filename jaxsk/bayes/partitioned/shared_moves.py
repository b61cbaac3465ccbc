"""Moves of the margin's parameters, which all days share.

Each is updated twice: given the values and the cells, and again carrying them along. The first
is quick where much is seen, and the second where little is (Yu and Meng, 2011).
"""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from jaxsk._core.layout import Params
from jaxsk.bayes.partitioned import cell_prior
from jaxsk.bayes.partitioned.priors import Priors
from jaxsk.bayes.partitioned.state import (
    Cells,
    CensoredData,
    Grid,
    State,
    SweepNoise,
    accepts,
    at_sites,
    choose,
    loose_density,
    loose_field,
    restore,
    standardize,
    tighten,
)
from jaxsk.bayes.partitioned.walk import Factor, gather, log_prior, stepped, walk

MarginPoint = tuple[Params, Cells]


def log_priors(priors: Priors, params: Params, cells: Cells) -> Array:
    """Of the parameters, and of the cells where the model has any."""
    return log_prior(priors, params) + (
        cell_prior.log_prior(params, cells) if "df" in params else 0
    )


def draw_linear(
    names: tuple[str, ...],
    priors: Priors,
    stand_in: tuple[Array, Array],
    observed: CensoredData,
    state: State,
    noise: SweepNoise,
) -> tuple[Params, Array]:
    """`loc`, `beta` and `skew` together: g is linear in them, with the columns a, a·x and u.

    The draw is from their conditional under normal priors, with the means and precisions
    `stand_in`. Metropolis's rule corrects for priors that are not those.
    """
    a, u = (at_sites(each, state.member) for each in state.cells[:2])
    by_name = {"loc": [a], "beta": [a * x for x in observed.covariates], "skew": [u]}
    columns = jnp.stack([column for name in names for column in by_name[name]], axis=1)
    pulled = jnp.tensordot(state.precision, columns, 1)
    (old, unravel), (centre, weight) = gather(state.params, names), stand_in
    root = jnp.linalg.cholesky(jnp.einsum("ipt,iqt->pq", pulled, columns) + jnp.diag(weight))
    score = jnp.einsum("ipt,it->p", pulled, standardize(state.values, observed, state))
    white = solve_triangular(root, score + weight * (centre - old), lower=True) + noise.normal
    new = old + solve_triangular(root.T, white)

    def excess(x: Array) -> Array:
        return log_prior(priors, unravel(x)) + weight @ (x - centre) ** 2 / 2

    take = accepts(excess(new) - excess(old), noise.exponential)
    return state.params | unravel(choose(take, new, old)), take


def walk_given_cells(
    names: tuple[str, ...],
    priors: Priors,
    state: State,
    factor: Factor,
    gain: Array,
    noise: SweepNoise,
) -> tuple[MarginPoint, Factor, Array]:
    """Moves that leave g as it is. If `skew` is the last name, it is scaled against every u."""
    plain = tuple(name for name in names if name != "skew")

    def move(point: MarginPoint, step: Array) -> tuple[MarginPoint, Array]:
        params, slope = stepped(priors, point[0], plain, step[: len(plain)])
        if plain == names:
            return (params, point[1]), slope
        c, u = jnp.exp(step[-1]), point[1].u
        params = params | {"skew": params["skew"] * c}
        return (params, point[1]._replace(u=u / c)), slope + (1 - u.size) * step[-1]

    start = state.params, state.cells
    return walk(start, move, lambda point: log_priors(priors, *point), factor, gain, noise)


def carry(
    priors: Priors, point: MarginPoint, names: tuple[str, ...], step: Array
) -> tuple[MarginPoint, Array]:
    """A step of the parameters that takes every σ along, and its log Jacobian."""
    params, slope = stepped(priors, point[0], names, step)
    a, stretch = cell_prior.carried(point[1].a, point[0], params)
    return (params, point[1]._replace(a=a)), slope + stretch


def walk_carrying(
    names: tuple[str, ...],
    priors: Priors,
    observed: CensoredData,
    state: State,
    factor: Factor,
    gain: Array,
    noise: SweepNoise,
) -> tuple[MarginPoint, Grid, Factor, Array]:
    """Moves that take the cells and the imputed values along."""
    eta = loose_field(observed, state)

    def density(point: MarginPoint) -> Array:
        days, _ = loose_density(eta, observed, state._replace(params=point[0], cells=point[1]))
        return days.sum() + log_priors(priors, *point)

    def move(point: MarginPoint, step: Array) -> tuple[MarginPoint, Array]:
        return carry(priors, point, names, step)

    point, factor, taken = walk((state.params, state.cells), move, density, factor, gain, noise)
    moved = state._replace(params=point[0], cells=point[1])
    bound = standardize(observed.level, observed, moved)
    g, _ = tighten(eta, bound, observed.seen, observed.censored)
    return point, restore(g, observed, moved), factor, taken
