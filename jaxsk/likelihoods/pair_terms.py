"""The terms of a pairwise likelihood: one row for each pair in each replicate."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsk._core.arguments import expect
from jaxsk._core.errors import InputError
from jaxsk._core.layout import Layout, Params
from jaxsk._core.parameters import evolve, is_traced
from jaxsk.data import Data
from jaxsk.geometry import Lag
from jaxsk.models import Model
from jaxsk.pairs import Pairs

Column: TypeAlias = Float[Any, " rows"]


class Rows(NamedTuple):
    """Columns with rows on their last axis. `None` stands for what the model has no use for."""

    z1: Column
    z2: Column
    h: Column | Lag
    weight: Column | None
    covariates: tuple[Float[Any, "covariates rows"], Float[Any, "covariates rows"]] | None
    components: tuple[Int[Any, " rows"], Int[Any, " rows"]] | None


def check_pairs(pairs: Pairs, data: Data) -> None:
    """Refuses pairs that cannot have been chosen from these data."""
    expect(data, Data, "Data(values, sites)")
    expect(pairs, Pairs, "Cutoff(150.0).select(data)")
    n, count = len(data.sites), data.n_variables
    foreign = pairs.n_sites not in (None, n) or (count > 1 and pairs.components is None)
    if len(pairs) and not is_traced(pairs):
        if pairs.n_sites is None:
            foreign |= max(pairs.i.max(), pairs.j.max()) >= n
        foreign |= any(column.max() >= count for column in pairs.components or ())
    if foreign:
        raise InputError(
            "The pairs were chosen from data with other sites or variables: select them again."
        )


def pair_lags(model: Model, data: Data, pairs: Pairs) -> Any:
    """The `h` of each pair that the model's correlation takes."""
    if not model.latent.needs_lag or isinstance(pairs.distance, Lag):
        return pairs.distance
    points = jnp.asarray(data.sites.points) if is_traced(pairs) else data.sites.points
    lag: Any = model.latent.lag(points[pairs.i], points[pairs.j], data.sites.space)
    return evolve(lag, distance=pairs.distance)


def with_lags(model: Model, data: Data, pairs: Pairs) -> Pairs:
    """The pairs with their `h` in place of the distances, while the host can still work it out.

    Single precision can hold the offset between two sites where it cannot hold their coordinates.
    """
    if not model.latent.needs_lag or is_traced((data.sites, pairs)):
        return pairs
    return evolve(pairs, distance=pair_lags(model, data, pairs))


def gather(model: Model, data: Data, pairs: Pairs, replicate: Any, weighted: bool) -> Rows:
    """The rows of these pairs in one replicate, or each in its own. Missing values stay NaN."""
    cube, table = data.cube, data.sites.covariates
    components = pairs.components if model.is_multivariate else None
    ends: Any = tuple(zip((pairs.i, pairs.j), components or (0, 0), strict=True))
    z1, z2 = (cube[replicate, site, variable] for site, variable in ends)
    covariates: Any = None
    if model.beta is not None:
        covariates = tuple(
            (table[replicate, site] if table.ndim == 3 else table[site]).T for site, _ in ends
        )
    h = pair_lags(model, data, pairs)
    return Rows(z1, z2, h, pairs.weight if weighted else None, covariates, components)


def row_terms(
    layout: Layout, conditional: bool, params: Params, rows: Rows
) -> tuple[Float[Array, " rows"], dict[str, Any]]:
    """Each row's weighted log density, and its derivatives in the free parameters.

    A parameter's derivatives are a tuple with one column for each of its entries, or for `beta`
    one array. Whole columns keep the rows on the axis that the CPU vectorises.
    """
    designs = _designs(params, rows)
    z1, z2 = rows.z1, rows.z2
    if designs:
        beta = params["beta"].reshape(-1, 1)
        z1, z2 = (z - _column_sums(beta * x) for z, x in zip((z1, z2), designs, strict=True))
    scalars = {name: tuple(params[name].ravel()) for name in layout.free if name != "beta"}

    def term(scalars: dict[str, tuple], z1: Array, z2: Array, h: Any, components: Any) -> Array:
        free = {name: jnp.stack(v).reshape(params[name].shape) for name, v in scalars.items()}
        return _log_density(layout.model(params | free), conditional, z1, z2, h, components)

    each_row = jax.vmap(jax.value_and_grad(term, (0, 1, 2)), (None, 0, 0, 0, 0))
    if layout.free:
        values, (scores, by_z1, by_z2) = each_row(scalars, z1, z2, rows.h, rows.components)
    else:
        values, scores = jax.vmap(term, (None, 0, 0, 0, 0))({}, z1, z2, rows.h, rows.components), {}
    if "beta" in layout.free:
        scores["beta"] = -(by_z1 * designs[0] + by_z2 * designs[1])
    if rows.weight is None:
        return values, scores
    return jax.tree.map(lambda column: column * rows.weight, (values, scores))


def _designs(params: Params, rows: Rows) -> list[Float[Array, "entries rows"]]:
    """For each end of the pairs, what multiplies each entry of `beta`."""
    if rows.covariates is None or rows.components is None:
        return list(rows.covariates or ())
    variables = np.arange(params["beta"].shape[1])[:, None]
    return [
        jnp.where(component == variables, x[:, None], 0.0).reshape(params["beta"].size, -1)
        for x, component in zip(rows.covariates, rows.components, strict=True)
    ]


def _column_sums(table: Float[Array, "entries rows"]) -> Float[Array, " rows"]:
    """Plain additions fuse with the density, which a reduction does not."""
    return sum(table[1:], table[0])


def _log_density(
    model: Any, conditional: bool, z1: Array, z2: Array, h: Array, components: Any
) -> Array:
    """log f(z₁, z₂), or log f(z₁ | z₂) + log f(z₂ | z₁)."""
    extra = {} if components is None else {"components": components}
    joint = model.pair_logpdf(z1, z2, h, **extra)
    if not conditional:
        return joint
    i, j = components or (0, 0)
    return 2 * joint - model.marginal(i).logpdf(z1) - model.marginal(j).logpdf(z2)
