"""The log posterior density given the partitions, in the coordinates of the gradient step.

The unknowns of each day stand in one column of an array of `latents`: the η of every site (see
`innovations`), then a coordinate for each cell's σ, and then one for each cell's z. Under the
prior all of them are roughly standard normal, whatever the parameters are.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsk.bayes.partitioned import cell_prior
from jaxsk.bayes.partitioned.cell_whitening import Series, from_innovations, to_innovations
from jaxsk.bayes.partitioned.coordinates import Shapes, unflatten
from jaxsk.bayes.partitioned.innovations import RootSlope, field_density
from jaxsk.bayes.partitioned.priors import Priors, log_prior
from jaxsk.bayes.partitioned.state import (
    Cells,
    CensoredData,
    Grid,
    Matrix,
    State,
    at_sites,
    loosen,
    recentred,
    standardize,
)

Latents: TypeAlias = Float[Array, "rows days"]
Flat: TypeAlias = Float[Array, " n"]


class Density(NamedTuple):
    """The log density at a point, its gradients, and the cells and the limits of g there."""

    value: Float[Array, ""]
    by_params: Flat
    by_latents: Latents
    by_root: RootSlope
    a: Float[Array, "knots days"]
    u: Float[Array, "knots days"]
    limits: Grid


def log_density(
    shapes: Shapes,
    priors: Priors,
    observed: CensoredData,
    unit: Float[Array, "knots axes days"],
    member: Int[Array, "sites days"],
    precision: Series,
    root: Matrix,
    flat: Flat,
    latents: Latents,
) -> Density:
    """The density at these parameters and latents. `by_params` holds the factor `root` fixed.

    `precision` is what `cell_whitening` takes the data to give the cells.
    """
    eta, own = jnp.split(latents, [len(root)])
    in_cell = member == jnp.arange(len(unit))[:, None, None]
    counts = jnp.sum(in_cell & observed.seen, axis=1)

    def margin(flat: Flat, own: Latents) -> tuple[tuple[Array, Grid], Cells]:
        params = unflatten(shapes, flat)
        series, log_jacobian = from_innovations(params, precision, own)
        log_a, u, prior = cell_prior.from_coordinates(params, series, unit)
        cells = Cells(jnp.exp(log_a), u, unit, unit)
        limits = standardize(observed.level, observed, params, cells, member)
        prior += log_prior(priors, recentred(params)) + log_jacobian
        return (prior + jnp.sum(counts * log_a), limits), cells

    found: Any = jax.vjp(margin, flat, own, has_aux=True)  # type: ignore[call-overload]
    (value, limits), pull_back, cells = found
    field = field_density(root, eta, limits, observed)
    by_params, by_own = pull_back((jnp.ones(()), field.by_limits))
    by_latents = jnp.vstack([field.by_eta, by_own])
    return Density(
        value + field.value, by_params, by_latents, field.by_root, cells.a, cells.u, limits
    )


def to_latents(observed: CensoredData, state: State, precision: Series) -> Latents:
    """The coordinates of a state's imputed values and cells."""
    margin = observed, state.params, state.cells, state.member
    g, limits = standardize(state.values, *margin), standardize(observed.level, *margin)
    e = state.whitener @ g
    bound = e + (limits - g) * jnp.diag(state.whitener)[:, None]
    eta = loosen(e, bound, observed.censored)
    series = cell_prior.to_coordinates(state.params, state.cells)
    return jnp.vstack([eta, to_innovations(state.params, precision, series)])


def to_values(observed: CensoredData, member: Array, root: Matrix, density: Density) -> Grid:
    """The values, seen and imputed, at the point where `density` was found."""
    below = density.limits - root @ density.by_root.e
    return observed.level - jnp.where(observed.seen, 0, below / at_sites(density.a, member))
