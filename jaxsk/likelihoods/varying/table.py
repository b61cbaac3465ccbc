"""Observations under a model that varies by site, as columns in its standard field."""

from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsk._core.modules import surfaces_of, with_site_values
from jaxsk._core.parameters import is_traced
from jaxsk.data import Data
from jaxsk.geometry import Space
from jaxsk.models import Model
from jaxsk.models.latent_intervals import to_latent
from jaxsk.models.local_field import dependence_columns, with_local_correlation
from jaxsk.models.location import SiteEffect
from jaxsk.models.site_parameters import margin_surfaces
from jaxsk.special.elementary import log

Column: TypeAlias = Float[Any, " observations"]


class Observations(NamedTuple):
    """All that the terms need to know of some observations. `None` stands for what they lack.

    Attributes:
        inputs: Those of each surface.
        points, rounding: As in `VecchiaTerms`, for terms that work out their own lags.
    """

    z: Column
    censored: Int[Any, " observations"] | None
    exposure: Column | None
    error: Column | None
    covariates: Float[Any, "observations k"] | None
    inputs: dict[str, Float[Any, "observations k"]]
    points: Float[Any, "observations axes"] | None = None
    rounding: Float[Any, "observations axes"] | None = None

    @classmethod
    def of(cls, model: Model, data: Data, entries: Int[Any, " observations"] | None) -> Self:
        """Those at these entries of the flat cube, or all of them."""
        xp: Any = jnp if is_traced((model, data, entries)) else np
        sites, rule, shape = data.sites, model.location_rule, data.cube.shape[:2]

        def gathered(table: Any) -> Any:
            """From an array shaped (#replicates, sites, …)."""
            if entries is None:
                return xp.broadcast_to(table, shape + table.shape[2:]).reshape(-1, *table.shape[2:])
            rows = xp.asarray(table).reshape(-1, *table.shape[2:])
            return rows[entries if len(table) == shape[0] else entries % shape[1]]

        covariates = sites.covariates if sites.covariates.ndim == 3 else sites.covariates[None]
        return jax.tree.map(
            gathered,
            cls(
                data.cube[..., 0],
                None if data.censored is None else data.censored.reshape(shape),
                rule.exposure(sites)[..., 0] if rule.uses_exposure else None,
                None if sites.error is None else sites.error[None],
                covariates if rule.uses_covariates else None,
                {name: each.inputs(sites) for name, each in surfaces_of(model).items()},
            ),
        )

    def at(self, rows: Any) -> Self:
        return jax.tree.map(lambda column: column[rows], self)

    def with_stand_ins(self, seen: Bool[Array, " observations"]) -> Self:
        """The first that is `seen` in place of each that is not, which keeps the table finite."""

        def filled(column: Array) -> Array:
            is_seen = seen.reshape(-1, *[1] * (column.ndim - 1))
            return jnp.where(is_seen, column, jnp.asarray(column)[seen.argmax()])

        return jax.tree.map(filled, self)


class StandardValues(NamedTuple):
    """Observations in the standard field.

    Attributes:
        ends: Their `low` ends and, where some may be intervals, their `high` ones.
        local: The local quantities of the correlation.
        log_jacobian: What each adds to a log density in the standard field.
        log_density: Its own log density or chance, if that was asked for.
    """

    ends: dict[str, Column]
    local: dict[str, Column]
    log_jacobian: Column
    log_density: Column | None


def standard_field(model: Model, space: Space, observations: Observations) -> Any:
    """The field in which the `StandardValues` lies."""
    has_errors = observations.error is not None
    return with_local_correlation(model.location_rule.dependence, space, {}, has_errors)


def table_of(
    model: Model, space: Space, observations: Observations, with_density: bool
) -> StandardValues:
    """The table of these observations, none of which may be missing."""
    z, censored, exposure, error, covariates, inputs, *_ = observations
    rule = model.location_rule
    values = {name: surface(inputs[name]) for name, surface in surfaces_of(model).items()}
    own = {name: values[name] for name in margin_surfaces(model)}
    shift = 0.0 if covariates is None else jnp.sum(covariates * model.beta, axis=-1)
    columns = dependence_columns(model, space, values, {})
    local = {name: jnp.broadcast_to(column, z.shape) for name, column in columns.items()}
    field = rule.dependence
    if model.has_margin or censored is not None:
        margin = rule.margin_at(SiteEffect(shift, own), 1.0 if exposure is None else exposure)
        found = to_latent(margin, field, z, censored)
        has_intervals = field.is_gaussian and (
            censored is not None or margin.is_discrete or margin.has_zeros
        )
        ends = {"low": found.low, "high": found.high} if has_intervals else {"low": found.low}
        return StandardValues(ends, local, found.log_jacobian, found.log_density)

    at_sites = with_site_values(model, own)
    if error is not None:
        variance = at_sites.scale**2 + error**2
        local["nugget"] = 1 - (1 - local.get("nugget", 0.0)) * at_sites.scale**2 / variance
        at_sites = with_site_values(at_sites, {"scale": jnp.sqrt(variance)})
    point, log_jacobian = _standardized(at_sites, z - shift)
    log_density = field.logpdf(point) + log_jacobian if with_density else None
    return StandardValues({"low": point}, local, log_jacobian, log_density)


def _standardized(model: Model, z: Column) -> tuple[Array, Array]:
    """The values of a field in its standard one, and the log of that map's slope."""
    if model.transforms_gaussian and not model.is_gaussian:
        g, log_slope = model.to_gaussian(z)
        return jnp.where(jnp.isinf(g), 0.0, g), log_slope
    scale = jnp.asarray(model.scale, z.dtype)
    return (z - model.loc) / scale, jnp.broadcast_to(-log(scale), z.shape)
