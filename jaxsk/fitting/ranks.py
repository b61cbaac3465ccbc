"""Margins by ranks, which leave a fit of maxima the dependence alone."""

from typing import Any

from jaxsk._core.arguments import as_list, expect
from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.modules import evolve
from jaxsk.data import Data
from jaxsk.data.maxima import by_ranks
from jaxsk.margins import GEV
from jaxsk.models import Model
from jaxsk.prediction.targets import with_used_covariates
from jaxsk.surfaces.evaluation import bind_surfaces

_UNIT_FRECHET = {"loc": 1.0, "scale": 1.0, "tail": 1.0}


def with_rank_margins(
    margins: Any, model: Model, data: Data, fixed: Any
) -> tuple[Model, Data, Any]:
    """The arguments of `fit`, with the data and the model's fixed margins at unit Fréchet."""
    if margins != "ranks":
        raise unknown_name("kind of margins", margins, ["fitted", "ranks"])
    expect(data, Data, "read_csv(…) or Data(values, sites)")
    if not isinstance(getattr(model, "margin", None), GEV):
        raise InputError(
            "Margins by ranks are for maxima: use BrownResnick, ExtremalT, or a Copula with "
            "margins.GEV()."
        )
    model = model.replace(**(fixed if isinstance(fixed, dict) else {}) | _UNIT_FRECHET, beta=None)
    sites = with_used_covariates(data.sites, bind_surfaces(model, data.sites))
    names = [*as_list(fixed), *_UNIT_FRECHET]
    if sites.covariate_names:  # which the dependence reads, and the margins must not
        model, names = model.location_rule.with_covariates(sites.covariate_names), [*names, "beta"]
    ranked = evolve(by_ranks(data), sites=sites, name=f"{data.name} on the unit Fréchet scale")
    return model, ranked, names
