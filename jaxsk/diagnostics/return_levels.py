"""Maps of return levels, with their errors."""

import dataclasses
from typing import Any

import numpy as np

from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import expect
from jaxsk._core.errors import InputError
from jaxsk._core.layout import Layout
from jaxsk.data import Data, Sites
from jaxsk.fitting import FitResult
from jaxsk.margins import GEV
from jaxsk.models.max_stable.model import gev_return_level
from jaxsk.prediction import Prediction
from jaxsk.prediction.assembly import assemble
from jaxsk.prediction.laws import NormalLaw
from jaxsk.prediction.targets import Targets
from jaxsk.uncertainty import Uncertainty, godambe

_STEP = 1e-4  # of a finite difference, in standard errors


def return_levels(fit: FitResult | Uncertainty, period: float, sites: Sites) -> Prediction:
    """The level that a block's maximum exceeds once in `period` blocks, at each site.

    Args:
        fit: A fit with GEV margins, or what `godambe` or `bootstrap` gave for one. A fit alone gets
            its errors from the replicates.
        period: A number of blocks, such as 100 years.
        sites: The targets, such as a `grid`. Where the margins change with a covariate such as the
            year, give the targets the value that is wanted.

    Returns:
        A prediction whose `mean` is the estimate, and whose `sd` is its standard error by the delta
        method. Its quantiles are the ends of confidence intervals.

    Example:
        >>> sites = sk.Sites(x=np.arange(8.0))
        >>> truth = sk.BrownResnick(sk.Exponential(3.0), loc=30.0, scale=5.0)
        >>> data = sk.simulate(truth, sites, key=jax.random.key(0), draws=50)
        >>> levels = sk.return_levels(sk.fit(truth, data, fixed=["nugget"]), 100, sites[:2])
        >>> levels.quantile([0.025, 0.975]).shape
        (2, 2)
    """
    result = fit.result if isinstance(fit, Uncertainty) else fit
    expect(result, FitResult, "fit(BrownResnick(…), data)")
    sites = sites.sites if isinstance(sites, Data) else sites
    expect(sites, Sites, "Sites(x=…, y=…) or grid(data)")
    model, data = result.model, result.data
    if not isinstance(getattr(model, "margin", None), GEV):
        raise InputError(
            "Return levels need GEV margins: fit BrownResnick, ExtremalT, or a Copula with "
            "margins.GEV()."
        )
    if np.ndim(period):
        raise InputError("period is one number here: call it for each, or use model.return_level.")
    targets = Targets(sites, data, model)
    matched = targets.matched(slice(None))
    level = gev_return_level(model, period, matched)
    found = fit if isinstance(fit, Uncertainty) else godambe(result, method="replicates")
    with own_settings():
        variance = _variance(found, lambda model: gev_return_level(model, period, matched) - level)
    labels = data.replicate_labels if level.ndim == 2 else None
    name = f"{period:g}-block return level of {data.name}"
    law = NormalLaw(level, variance + 0 * level)
    prediction = Prediction(law, matched, name, None, labels, "delta method", data_sites=data.sites)
    note = f"The spread is that of the estimate, from {found.source}."
    whole = slice(0, len(sites)), dataclasses.replace(prediction, notes=(note,))
    return assemble([whole], sites, targets.wanted)


def _variance(found: Uncertainty, change: Any) -> Any:
    """gᵀ·cov·g, for the slopes g of a `change` in the free entries of the margin."""
    model: Any = found.result.model
    layout = Layout.of(model, found.result.fixed)
    entries = layout.positions(
        name for name in layout.free if name in {"beta", *model.margin.params}
    )
    cov, vector = found.cov[np.ix_(entries, entries)], layout.vector(model.params)
    if not np.isfinite(cov).all():
        raise InputError(
            f"The data leave {', '.join(found.undetermined)} open, and with that the return "
            "levels: use simpler margins."
        )
    # Steps along the principal axes, since slopes and intercepts may nearly cancel.
    errors = np.sqrt(cov.diagonal()).clip(1e-300)
    values, axes = np.linalg.eigh(cov / errors / errors[:, None])
    total = 0.0
    for axis in (errors[:, None] * axes * np.sqrt(np.maximum(values, 0))).T:
        step = np.zeros(layout.size)
        step[entries] = _STEP * axis
        total = total + (change(model.replace(**layout.unpack(vector + step))) / _STEP) ** 2
    return total
