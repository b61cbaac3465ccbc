"""Observations that lack a coordinate, a covariate or an exposure are left out."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxsk._core.arguments import counted
from jaxsk._core.errors import InputError, warn
from jaxsk._core.modules import evolve
from jaxsk._core.parameters import is_traced
from jaxsk.data.classes import Classes
from jaxsk.data.covariates import CovariateTable
from jaxsk.data.sites import Sites


def without_incomplete(cube: Any, sites: Sites) -> tuple[Any, Sites, Bool[np.ndarray, " sites"]]:
    """Drops the sites that no replicate can use, and blanks the values that lack a covariate.

    Returns:
        The values, shaped (replicates, sites, variables), their sites, and which sites were kept.
    """
    gaps, has_exposure = sites.gaps, sites.exposure is not None
    usable = ~(gaps.all(axis=0) | np.isnan(sites.points).any(axis=-1))
    *most, last = (
        ["coordinate", "covariate"]
        + (["exposure"] if has_exposure else [])
        + (["error"] if sites.error is not None else [])
    )
    report_left_out(usable, f"a {', '.join(most)} or {last}")
    cube, sites, gaps = cube[:, usable], sites[usable], gaps[:, usable, None]
    sites = evolve(sites, masked=None)
    if not gaps.any():
        return cube, sites, usable
    xp: Any = jnp if is_traced(cube) else np
    if xp is np and (gaps & ~np.isnan(cube)).any():
        lost = counted(int(np.sum(gaps & ~np.isnan(cube))), "observation")
        cause = "a covariate or the exposure" if has_exposure else "a covariate"
        warn(f"Left out {lost} for which {cause} is missing.")
    return xp.where(gaps, np.nan, cube), _with_stand_ins(sites), usable


def _with_stand_ins(sites: Sites) -> Sites:
    """A stand-in meets only missing values, but a NaN there would spoil every gradient."""
    covariates, exposure = sites.covariates, sites.exposure
    if np.isnan(covariates).any():
        typical = np.nanmedian(covariates, axis=(0, 1))
        covariates = np.where(np.isnan(covariates), typical, covariates)
    if exposure is not None:
        exposure = np.where(exposure > 0, exposure, 1.0)
    return evolve(sites, covariates=covariates, exposure=exposure)


def without_unseen_levels(sites: Sites, observed: Bool[np.ndarray, "*replicates sites"]) -> Sites:
    """A level at which nothing is observed has no effect to estimate, and so counts as missing."""
    if not sites.levels:
        return sites
    usable = observed & ~sites.gaps & ~np.isnan(sites.points).any(axis=-1)
    columns = sites.table.columns()
    for name, column in columns.items():
        if isinstance(column, Classes) and usable.any():
            among = usable if column.codes.ndim == 2 else usable.any(axis=0)
            columns[name] = column.without_unused(among)
    return sites.with_table(CovariateTable.of_columns(columns, len(sites)))


def report_left_out(usable: Bool[np.ndarray, " rows"], cause: str) -> None:
    """Warns of the rows that are not usable, and refuses if none is."""
    if usable.all():
        return
    if not usable.any():
        raise InputError(f"In every row {cause} is missing: check those columns.")
    warn(f"Left out {counted(int(np.sum(~usable)), 'row')} in which {cause} is missing.")
