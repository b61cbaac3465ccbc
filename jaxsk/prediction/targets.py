"""Checks that targets suit the data, and puts them in the data's terms."""

import numpy as np

from jaxsk._core.arguments import counted
from jaxsk._core.errors import InputError
from jaxsk._core.modules import evolve
from jaxsk.data import Data, Sites
from jaxsk.data.frames import folded
from jaxsk.data.missing_sentinels import warn_of_codes
from jaxsk.models import Model


def match_targets(sites: Sites, data: Data, model: Model) -> Sites:
    """The targets on the data's space, with the covariates that the model uses, in its order."""
    ours, theirs = data.sites, sites.coordinates
    if list(theirs) != list(ours.coordinates):
        raise InputError(
            f"The data have the coordinates ({', '.join(ours.coordinates)}), but the targets have "
            f"({', '.join(theirs)}): give the targets {'= and '.join(ours.coordinates)}=."
        )
    if sites.has_dates != ours.has_dates and len(sites):
        kinds = ["numbers", "dates"]
        raise InputError(
            f"The data's times are {kinds[ours.has_dates]}, but the targets' are "
            f"{kinds[sites.has_dates]}: give the targets {kinds[ours.has_dates]} too."
        )
    for name, column in theirs.items():
        _refuse_gaps(column, f"The coordinate {name}")
    if ours.radius is not None and (sites.radius, sites.metric) != (ours.radius, ours.metric):
        moved = Sites(**theirs, radius=ours.radius, metric=ours.metric)
        kept = "covariates", "covariate_names", "exposure"
        sites = evolve(moved, **{name: getattr(sites, name) for name in kept})
    if sites.exposure is not None:
        _check_exposure(sites.exposure, data)
    names = ours.covariate_names if model.location_rule.uses_covariates else ()
    covariates = sites.covariates[..., _positions(names, sites.covariate_names)]
    for k, name in enumerate(names):
        _refuse_gaps(covariates[..., k], f"The covariate {name!r}")
        warn_of_codes(covariates[..., k], name, known=ours.covariates[..., k])
    if names and covariates.ndim == 3 and len(covariates) != data.n_replicates:
        raise InputError(
            f"The targets' covariates have {counted(len(covariates), 'replicate')} and the data "
            f"{data.n_replicates:,}: give both the same, or one row of covariates a target."
        )
    if not names:
        return without_covariates(sites)
    return evolve(sites, covariates=covariates, covariate_names=names)


def _check_exposure(exposure: np.ndarray, data: Data) -> None:
    _refuse_gaps(np.where(exposure > 0, exposure, np.nan), "A positive exposure")
    if exposure.ndim == 2 and len(exposure) != data.n_replicates:
        raise InputError(
            f"The targets' exposure has {counted(len(exposure), 'replicate')} and the data "
            f"{data.n_replicates:,}: give both the same, or one exposure a target."
        )


def without_covariates(sites: Sites) -> Sites:
    return evolve(sites, covariates=np.zeros((len(sites), 0)), covariate_names=())


def _positions(wanted: tuple[str, ...], given: tuple[str, ...]) -> list[int]:
    """By name, spelt loosely if need be. The columns of a plain array go by position."""
    if given == tuple(f"covariate_{k}" for k in range(len(wanted))):
        return list(range(len(wanted)))
    positions = []
    for name in wanted:
        loose = [k for k, each in enumerate(given) if folded(each) == folded(name)]
        if name not in given and len(loose) != 1:
            have = f"only {', '.join(given)}" if given else "none"
            raise InputError(
                f"The model uses the covariate {name!r}, but the targets have {have}: "
                f"give them covariates={{{name!r}: …}}."
            )
        positions.append(given.index(name) if name in given else loose[0])
    return positions


def _refuse_gaps(column: np.ndarray, name: str) -> None:
    gaps = np.atleast_2d(np.isnan(column)).any(axis=0)
    if gaps.any():
        raise InputError(
            f"{name} is missing at {counted(int(gaps.sum()), 'target')}, first in row "
            f"{gaps.argmax()} (counted from 0): fill it in, or leave those targets out."
        )
