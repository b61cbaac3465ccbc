"""The terms of a pairwise likelihood: one row for each pair in each replicate."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsk._backend.tuning import tuning
from jaxsk._core.arguments import expect
from jaxsk._core.errors import InputError
from jaxsk._core.layout import Layout, Params, as_scalars, stack_scalars
from jaxsk._core.modules import evolve
from jaxsk._core.parameters import is_traced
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


def gather_rows(model: Model, data: Data, pairs: Pairs, replicate: Any, weighted: bool) -> Rows:
    """The rows of these pairs in one replicate, or each in its own. Missing values stay NaN."""
    cube, table = data.cube, data.sites.covariates
    components = pairs.components if model.is_multivariate else None
    ends: Any = tuple(zip((pairs.i, pairs.j), components or (0, 0), strict=True))
    z1, z2 = (cube[replicate, site, variable] for site, variable in ends)
    covariates: Any = None
    if model.location_rule.uses_covariates:
        covariates = tuple(
            (table[replicate, site] if table.ndim == 3 else table[site]).T for site, _ in ends
        )
    h = pair_lags(model, data, pairs)
    return Rows(z1, z2, h, pairs.weight if weighted else None, covariates, components)


def row_terms(
    layout: Layout, conditional: bool, params: Params, rows: Rows
) -> tuple[Float[Array, " rows"], dict[str, Any]]:
    """Each row's weighted log density, and its derivatives in the free parameters.

    A parameter's derivatives are a tuple with one column for each of its entries, or for the
    covariates' coefficients one array. Whole columns keep the rows on the axis that vectorises.
    """
    rule = layout.model(params).location_rule
    effects: Any = None
    if rows.covariates is not None:
        designs = list(map(rule.design, rows.covariates, rows.components or (None, None)))
        coefficients = params[rule.coefficients].reshape(-1, 1)
        effects = tuple(_column_sums(coefficients * design) for design in designs)

    def term(scalars: dict[str, tuple], effects: Any, z1: Array, z2: Array, *others: Any) -> Array:
        """log f(z₁, z₂), or log f(z₁ | z₂) + log f(z₂ | z₁)."""
        rule = layout.model(params | stack_scalars(scalars, params)).location_rule
        (h, components), effects = others, effects or (0.0, 0.0)
        joint = rule.pair_term(z1, z2, h, effects, components)
        if not conditional:
            return joint
        first, second = map(rule.site_term, (z1, z2), effects, components or (0, 0))
        return 2 * joint - first - second

    scalars = as_scalars(params, [name for name in layout.free if name != rule.coefficients])
    arguments = scalars, effects, rows.z1, rows.z2, rows.h, rows.components
    axes = None, 0, 0, 0, 0, 0
    if layout.free:
        values, (scores, by_effect) = jax.vmap(jax.value_and_grad(term, (0, 1)), axes)(*arguments)
    else:
        values, scores = jax.vmap(term, axes)(*arguments), {}
    if rule.coefficients in layout.free:
        scores[rule.coefficients] = by_effect[0] * designs[0] + by_effect[1] * designs[1]
    if rows.weight is None:
        return values, scores
    return jax.tree.map(lambda column: column * rows.weight, (values, scores))


def _column_sums(table: Float[Array, "entries rows"]) -> Float[Array, " rows"]:
    """Plain additions fuse with the density, which a reduction does not."""
    return sum(table[1:], table[0])


def runs_of(platform: str, n_pairs: int, n_replicates: int) -> tuple[int, int]:
    """How many runs of rows are cut into chunks, and their length.

    A run is a replicate. Where its pairs would leave an accelerator idle, one run holds them all.
    """
    is_short = n_pairs < tuning(platform).lanes and n_pairs * n_replicates < 2**30
    return (
        (1, n_pairs * n_replicates) if platform != "cpu" and is_short else (n_replicates, n_pairs)
    )


def at_rows(pairs: Pairs, rows: Int[Array, " rows"]) -> tuple[Int[Array, " rows"], Pairs]:
    """The replicate and the pair of rows that count through one replicate after another."""
    replicate, pair = jnp.divmod(rows, len(pairs))
    return replicate, jax.tree.map(lambda column: column[pair], pairs)
