"""A model's parameters at each site, where some of them are surfaces."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from jaxsk._core.errors import InputError
from jaxsk._core.modules import in_units, surfaces_of
from jaxsk._core.parameters import is_traced
from jaxsk.surfaces.evaluation import bind_surfaces, site_values, stationary

if TYPE_CHECKING:
    from jaxsk.models.model import Model, SiteView


def dependence_surfaces(model: "Model") -> list[str]:
    """The parameters of the correlation that vary by site, and the nugget if it does."""
    own = surfaces_of(model.latent)
    return [name for name in surfaces_of(model) if name in own or name == "nugget"]


def margin_surfaces(model: "Model") -> list[str]:
    """The other parameters that vary by site."""
    surfaces = surfaces_of(model)
    others = dependence_surfaces(model) if surfaces else []
    return [name for name in surfaces if name not in others]


def shape_varies(model: "Model") -> bool:
    """Whether the margin varies by more than a shift and a stretch."""
    return bool({*margin_surfaces(model)} - {"loc", "scale"})


def is_stretched(model: "Model") -> bool:
    """Whether the values are those of a field with a constant margin, shifted and stretched."""
    return bool(margin_surfaces(model)) and not (model.has_margin or shape_varies(model))


def followers(model: "Model") -> list[str]:
    """A field's other parameters in the values' unit, which grow and shrink with its `scale`.

    The skew-Gaussian's `skew` is one. Its value is that where `scale` is typical.
    """
    if model.has_margin or model.transforms_gaussian:
        return []
    return [name for name in in_units(model, "value") if name not in ("loc", "scale")]


def with_followers(model: "Model", values: Mapping[str, Any]) -> dict[str, Any]:
    """The values of a model's surfaces at some sites, and those of its `followers`."""
    if "scale" not in values or not followers(model):
        return dict(values)
    ratio = values["scale"] / stationary(model, ["scale"]).scale
    return {**values, **{name: model.params[name] * ratio for name in followers(model)}}


def parameters_at(model: "Model", sites: "SiteView") -> dict[str, Any]:
    """What `Model.at` gives."""
    sites = getattr(sites, "sites", sites)
    if not hasattr(sites, "covariate_names"):
        raise InputError(f"at takes Sites, such as data.sites, not {type(sites).__name__}.")
    xp: Any = jnp if is_traced((model, sites)) else np
    model = bind_surfaces(model.location_rule.bind(sites.covariate_names), sites)
    values = {name: xp.asarray(x)[None, None] for name, x in model.params.items() if name != "beta"}
    values |= with_followers(model, site_values(model, sites))
    effect = model.location_rule.effect(sites)
    if model.location_rule.uses_covariates:
        values["loc"] = values["loc"] + (effect if model.is_multivariate else effect[..., 0])

    def at_each_site(x: Any) -> Any:
        whole = xp.array(xp.broadcast_to(x, (len(x), len(sites), *x.shape[2:])))
        return whole if len(x) > 1 else whole[0]

    return {name: at_each_site(x) for name, x in values.items()}
