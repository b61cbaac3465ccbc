"""Whether a model can have given these data."""

from typing import Any

import numpy as np

from jaxsk._core.errors import InputError
from jaxsk._core.modules import surfaces_of
from jaxsk._core.parameters import is_traced
from jaxsk.data import Data, Sites
from jaxsk.data.arrays import places_of
from jaxsk.data.measurement import needs_gaussian_values
from jaxsk.latent.observations import goes_through_latent, interval_mask
from jaxsk.margins import Margin
from jaxsk.margins.checks import check_margin
from jaxsk.models import Model
from jaxsk.models.with_margin import needs_gaussian


def check_values(model: Model, data: Data) -> None:
    """Refuses values that the model's margin cannot take, and intervals that its field cannot."""
    check_errors(model, data)
    if not goes_through_latent(model, data):
        return
    if data.censored is not None and not model.transforms_gaussian:
        field = model.location_rule.dependence if model.has_margin else model
        raise needs_gaussian("Censored values", field)
    if not model.has_margin or is_traced(data):
        return
    copula: Any = model
    check_margin(copula.margin)
    exposure = np.broadcast_to(model.location_rule.exposure(data.sites), data.cube.shape)
    _check_support(copula.margin, data, exposure.reshape(data.values.shape))
    if not model.transforms_gaussian and interval_mask(model, data).any():
        raise needs_gaussian("Exact zeros", copula.field)


def check_errors(model: Model, data: Data) -> None:
    """Refuses known measurement errors, unless the values with them are Gaussian too."""
    is_plain = model.is_gaussian and not model.is_multivariate and data.censored is None
    is_plain &= model.transforms_gaussian or not surfaces_of(model)
    if data.sites.error is not None and not is_plain:
        raise needs_gaussian_values(f"This {type(model).__name__}")


def _check_support(margin: Margin, data: Data, exposure: np.ndarray) -> None:
    seen = ~np.isnan(data.values)
    for is_wrong, fault in margin.faults(data.values, exposure):
        is_wrong = is_wrong & seen
        if is_wrong.any():
            raise InputError(
                f"The {margin.title} margin cannot take {data.name!r} in "
                f"{places_of(data.values, is_wrong)}. "
                f"The value {data.values[is_wrong][0]:g} {fault}."
            )


def check_targets(model: Model, sites: Sites) -> None:
    """Refuses an exposure for which the margin has no distribution."""
    if not model.location_rule.uses_exposure or sites.exposure is None:
        return
    copula: Any = model
    for is_wrong, fault in copula.margin.faults(0 * sites.exposure, sites.exposure):
        is_wrong = is_wrong & (sites.exposure > 0)
        if is_wrong.any():
            raise InputError(f"The site in {places_of(sites.exposure, is_wrong)} {fault}.")
