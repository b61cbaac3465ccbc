"""Between values and the latent field, on the host."""

from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsk._backend.batches import map_entries
from jaxsk._backend.tuning import tuned_jit
from jaxsk._core.parameters import is_traced
from jaxsk.correlations import Exponential
from jaxsk.data import Data, Sites
from jaxsk.models import Model
from jaxsk.models.latent_intervals import LatentInterval, is_interval, to_latent
from jaxsk.models.model import with_latent
from jaxsk.models.site_parameters import shape_varies

T = TypeVar("T")


class Observed(NamedTuple):
    """All that decides where observations lie in the latent field. The arrays broadcast."""

    z: Float[Any, "..."]
    censored: Int[Any, "..."]
    effect: Any  # as `LocationRule.site_effect` gives it
    exposure: Float[Any, "..."]

    @classmethod
    def of(cls, model: Model, data: Data) -> Self:
        """Those of data with one variable, each shaped (replicates, sites)."""
        xp: Any = jnp if is_traced((model, data)) else np
        rule, z = model.location_rule, data.cube
        censored = np.int8(0) if data.censored is None else data.censored.reshape(z.shape)
        columns = cls(z, censored, rule.site_effect(data.sites), rule.exposure(data.sites))
        return jax.tree.map(lambda column: xp.broadcast_to(column, z.shape)[..., 0], columns)

    def at(self, index: Any) -> Self:
        return taken(self, index)


def taken(columns: T, index: Any) -> T:
    """The same entries of each array, such as those of an effect."""
    return jax.tree.map(lambda column: column[index], columns)


def effect_and_exposure(model: Model, sites: Sites, replicates: int) -> tuple[Any, np.ndarray]:
    """What decides the margin at each site, shaped (replicates, sites)."""
    rule, shape = model.location_rule, (replicates, len(sites))
    columns = rule.site_effect(sites), rule.exposure(sites)
    return jax.tree.map(lambda column: np.broadcast_to(column[..., 0], shape), columns)


def goes_through_latent(model: Model, data: Data) -> bool:
    """Whether each observation is taken to the latent field first, and pairs are formed there."""
    return model.has_margin or data.censored is not None or shape_varies(model)


def interval_mask(model: Model, data: Data) -> Bool[np.ndarray, "replicates sites"]:
    """Which observations are counts, exact zeros or limits. The data must be concrete."""
    z = data.cube[..., 0]
    censored = 0 if data.censored is None else data.censored.reshape(z.shape)
    return is_interval(model.location_rule.margin, z, censored) & ~np.isnan(z)


def has_intervals(model: Model, data: Data) -> bool:
    """Whether any observation is an interval. Zeros among traced values cannot be seen."""
    if not goes_through_latent(model, data):
        return False
    if is_traced(data):
        return data.censored is not None or model.location_rule.margin.is_discrete
    return bool(interval_mask(model, data).any())


def latent_intervals(model: Model, field: Model, observations: Observed) -> LatentInterval:
    """The observations in a standard `field`, as NumPy arrays."""
    found = map_entries(
        _latent_intervals, (_margin_only(model), _margin_only(field)), observations, is_costly=True
    )
    return (
        LatentInterval(*np.moveaxis(found, -1, 0)) if found.size else LatentInterval(*[found] * 4)
    )


def normal_scores(model: Model, z: Any, effect: Any = 0.0, exposure: Any = 1.0) -> np.ndarray:
    """Φ⁻¹F(z), at sites with these effects and exposures."""
    return map_entries(_normal_scores, _margin_only(model), z, effect, exposure, is_costly=True)


def values_at(model: Model, g: Any, effect: Any = 0.0, exposure: Any = 1.0) -> np.ndarray:
    """The inverse of `normal_scores`."""
    return map_entries(_values_at, _margin_only(model), g, effect, exposure, is_costly=True)


def _margin_only(model: Model) -> Model:
    """The model with no covariates and one fixed correlation, so that few programs are compiled."""
    return with_latent(model.location_rule.without_covariates(), Exponential())


@tuned_jit(effort="hasty")
def _latent_intervals(models: tuple[Model, Model], observations: Observed) -> Array:
    (model, field), (z, censored, effect, exposure) = models, observations
    margin = model.location_rule.margin_at(effect, exposure)
    return jnp.stack(to_latent(margin, field, z, censored), axis=-1)


@tuned_jit(effort="hasty")
def _normal_scores(model: Model, z: Array, effect: Any, exposure: Array) -> Array:
    return model.location_rule.margin_at(effect, exposure).normal_score(z)


@tuned_jit(effort="hasty")
def _values_at(model: Model, g: Array, effect: Any, exposure: Array) -> Array:
    return model.location_rule.margin_at(effect, exposure).from_normal_score(g)
