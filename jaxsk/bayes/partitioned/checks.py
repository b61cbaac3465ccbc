"""What `fit_extremes` refuses, and how it reads its threshold."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxsk._backend.memory import require_memory
from jaxsk._core.arguments import as_count, counted
from jaxsk._core.errors import InputError, warn
from jaxsk._core.modules import declarations_of, surfaces_of
from jaxsk.data import Data
from jaxsk.data.arrays import as_numbers
from jaxsk.models import Gaussian, Model

_FEW = 20  # values above the threshold


def check_model(model: Model, data: Data, autoregressive: bool) -> None:
    varying = surfaces_of(model)
    if varying:
        raise InputError(
            f"fit_extremes takes no surface for {', '.join(varying)}: give numbers, "
            "and covariates for a mean that varies."
        )
    # The sampler builds a Gaussian field from these parameters, and would ignore any other.
    is_plain = model.params.keys() - {"beta"} == Gaussian(model.latent).params.keys()
    if not (model.is_partitioned or (model.is_gaussian and is_plain and model.source is model)):
        raise InputError(
            f"fit_extremes takes a PartitionedSkewT or a Gaussian model, not {type(model).__name__}"
            ": for a t field, give PartitionedSkewT(latent, knots=1, skew=0) and fixed=['skew']."
        )
    if data.sites.error is not None:
        raise InputError("fit_extremes takes no known measurement errors: leave out error=.")
    if data.censored is not None:
        raise InputError(
            "fit_extremes censors the values below its threshold, and takes no other limits: give "
            "the limits as plain values, under a threshold that lies above them all."
        )
    if model.latent.needs_lag or data.sites.space.timed:
        raise InputError(
            "fit_extremes takes a correlation of distance alone, and days as replicates: give an "
            "isotropic correlation such as Matern(), and name the day by replicate=, not time=."
        )
    if data.n_replicates < 2:
        raise InputError(
            "The data have a single day, but the model learns its tails from how days differ: "
            "give values shaped (days, sites), or name the column of days by replicate=."
        )
    if np.count_nonzero(~np.isnan(data.values).all(axis=1)) == 1:
        raise InputError("All values are missing but those of a single day: give several days.")
    if not np.ptp(data.sites.points, axis=0).any():
        raise InputError("All sites are at one place, so there is no field to fit: add sites.")
    if model.is_partitioned and (knots := model.knots) > len(data.sites):  # type: ignore[attr-defined]
        raise InputError(
            f"There are more knots ({knots:,}) than sites ({len(data.sites):,}), so that most "
            "cells would be empty: give fewer knots, such as 1 to 15."
        )
    if autoregressive and not model.is_partitioned:
        raise InputError(
            "autoregressive=True links the cells of one day to the next, and a Gaussian field has "
            "none: leave it out, or give a PartitionedSkewT."
        )
    if autoregressive:
        _check_days(data.replicate_labels)


def check_shapes(model: Model, fixed: Collection[str]) -> None:
    for name, declaration in declarations_of(model).items():
        if declaration.is_simplex and name not in fixed:
            raise InputError(f"fit_extremes cannot draw the shares {name!r}: name them in fixed=.")
        if name != "beta" and not declaration.is_simplex and np.ndim(model.params[name]):
            raise InputError(f"fit_extremes models one variable: give one {name}.")


def _check_days(labels: tuple[Any, ...] | None) -> None:
    """Text has no spacing to check, and months differ in length by a tenth."""
    index = pd.Index(labels or ())
    if index.dtype.kind not in "iufM" or not len(index):
        return
    gaps = np.asarray((index[1:] - index[:-1]) / (index.max() - index.min()), float)
    if gaps.min() <= 0:
        raise InputError("autoregressive=True needs the days in order: sort the replicates.")
    if gaps.max() > 1.5 * gaps.min():
        warn(
            f"The AR(1) takes one step from each day to the next, but there is a gap after "
            f"{index[gaps.argmax()]}: add the absent days, with missing values."
        )


def read_threshold(data: Data, threshold: Any, quantile: Any) -> float:
    """The level at or below which values are censored: −∞ if neither argument is given."""
    values = data.values[~np.isnan(data.values)]
    if not len(values):
        raise InputError(f"{data.name!r} has no observation: check its column.")
    if quantile is not None:
        if threshold is not None:
            raise InputError("Give threshold or threshold_quantile, not both.")
        share = _one_number(quantile, "threshold_quantile")
        if not 0 <= share < 1:
            raise InputError(f"threshold_quantile is {share:g}: give a share below 1, such as 0.9.")
        level = float(np.quantile(values, share)) if share else -np.inf
    elif threshold is None or (isinstance(threshold, float) and threshold == -np.inf):
        return -np.inf
    else:
        level = _one_number(threshold, "threshold")
    above = int(np.count_nonzero(values > level))
    if not above:
        raise InputError(
            f"The threshold {level:g} is at or above all the data, whose largest value is "
            f"{values.max():g}, so that all would be censored: give a lower one, or "
            "threshold_quantile=0.9."
        )
    if quantile is None and 0.5 <= level < 1 and above == len(values):
        warn(
            f"threshold={level:g} is a value, and lies below all the data: for a sample quantile, "
            f"give threshold_quantile={level:g}."
        )
    if above < min(_FEW, len(values)):
        warn(f"With only {counted(above, 'value')} above the threshold, the priors decide the fit.")
    return level


def read_limit(max_draws: Any, least: int) -> int:
    """The most draws of each chain, for a run that is to have at least so many."""
    if max_draws is None:
        return least
    limit = as_count(max_draws, "max_draws")
    if limit < least:
        raise InputError(
            f"max_draws is {limit:,}, but each chain is to have {least:,} draws at least: raise "
            "max_draws, or lower draws."
        )
    return limit


def _one_number(value: Any, name: str) -> float:
    number = as_numbers(value, name)
    if number.size != 1 or np.isnan(number).any():
        raise InputError(f"{name} must be one number for all sites and days, not {value!r:.40}.")
    return float(number.item())


def check_twins(data: Data, distances: np.ndarray) -> None:
    """For a nugget that is fixed at 0."""
    count = int(np.count_nonzero(distances <= data.sites.resolution))
    if count:
        raise InputError(
            f"{counted(count, 'pair')} of sites share a place, which needs a nugget: leave it "
            "free, or fix it above 0."
        )


def check_memory(data: Data, threshold: float, chains: int, keep: int) -> None:
    """Each chain holds three matrices and some grids, and needs more of both while it moves."""
    (days, sites), hidden = data.values.shape, int(np.count_nonzero(~(data.values > threshold)))
    needs = {
        "use fewer sites or chains, or fit, which needs no full matrix": (14 * chains + 2)
        * sites**2,
        "use fewer days or chains": 60 * chains * sites * days,
        "lower keep": 4 * keep * hidden,
    }
    job, way_out = f"{sites:,} sites and {days:,} days", max(needs, key=needs.__getitem__)
    require_memory(8 * sum(needs.values()), job, way_out, share=0.75)
