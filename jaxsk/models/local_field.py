"""The standard field under a model that varies by site, and its local quantities."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsk._core.errors import InputError
from jaxsk._core.modules import surfaces_of, with_site_values
from jaxsk._core.parameters import is_traced
from jaxsk.correlations.nonstationary import Columns, LocalNugget, local_columns, localize
from jaxsk.geometry import Space
from jaxsk.models.class_checks import check_shift_and_stretch
from jaxsk.models.model import Model, SiteView, with_latent
from jaxsk.models.site_parameters import dependence_surfaces, margin_surfaces
from jaxsk.surfaces.evaluation import site_values


def check_surfaces(model: Model, sites: SiteView) -> None:
    """Refuses the surfaces of a bound model where they give no valid field at these sites."""
    surfaces = surfaces_of(model)
    for name in dependence_surfaces(model):
        if sites.covariates.ndim == 3 and any(c.is_covariate for c in surfaces[name].columns or ()):
            _check_replicates(name, surfaces[name].inputs(sites))
    if is_traced((model, sites)):
        return
    if not model.has_margin and {"loc", "scale"} & {*margin_surfaces(model)}:
        check_shift_and_stretch(model)
    site_values(model, sites, [name for name, each in surfaces.items() if each.link == "identity"])


def _check_replicates(name: str, inputs: Any) -> None:
    if not is_traced(inputs) and (abs(inputs - inputs[:1]) > 0).any():
        raise InputError(
            f"An input of {name} differs between replicates, which share one correlation: give it "
            "inputs with one value a site."
        )


def with_local_correlation(
    model: Model, space: Space, units: Mapping[str, Any], has_errors: bool = False
) -> Any:
    """The model with no surface in its correlation or nugget, for lags with `dependence_columns`.

    Args:
        model, space: A bound model, and where its sites lie.
        units: What each varying lengthscale counts in.
        has_errors: Whether known measurement errors add to each site's nugget.
    """
    latent, varies = localize(model.latent, space, units), "nugget" in surfaces_of(model)
    if varies:
        model = with_site_values(model, {"nugget": np.zeros(())})
    return with_latent(model, LocalNugget(correlation=latent) if varies or has_errors else latent)


def dependence_columns(
    model: Model, space: Space, values: Mapping[str, Any], units: Mapping[str, Any]
) -> Columns:
    """The local quantities of sites at which the model's surfaces have these `values`."""
    columns = local_columns(model.latent, space, values, units)
    return columns | {"nugget": values["nugget"]} if "nugget" in values else columns
