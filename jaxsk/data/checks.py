"""Whether data can tell the parameters of a model apart."""

import itertools

import numpy as np
from jaxtyping import Float

from jaxsk._core.arguments import counted
from jaxsk._core.errors import InputError, warn
from jaxsk.data.classes import Classes
from jaxsk.data.covariates import CovariateTable
from jaxsk.data.data import Data
from jaxsk.data.places import Places

_ROUNDING = 8 * np.finfo(float).eps
_COLLINEAR = 1e-6  # the share of a covariate's spread that the others must leave unexplained
_SAME = 1 - 1e-10  # the squared correlation of two variables that differ by rounding alone


def check_fittable(data: Data, n_parameters: int, intercept: bool = True) -> None:
    """Refuses data that cannot be fitted.

    Args:
        data: The observations.
        n_parameters: How many numbers the fit estimates.
        intercept: Whether one of them is `loc`, which a constant covariate would repeat.
    """
    cube, names = np.asarray(data.cube), data.variables or (data.name,)
    seen = ~np.isnan(cube)
    for k, name in enumerate(names):
        if not seen[..., k].any():
            raise InputError(f"{name!r} has no observation: check its column, or leave it out.")
        if np.isnan(_exact(data)[..., k]).all():
            raise InputError(
                f"All values of {name!r} are censored, in rows 0 to {len(data.sites) - 1:,}, and "
                "limits alone cannot be fitted: check the flags, or add measured values."
            )
    count = int(np.count_nonzero(seen))
    if count < n_parameters:
        raise InputError(
            f"There are fewer observations ({count:,}) than the "
            f"{counted(n_parameters, 'parameter')} to estimate: add data, or fix some parameters."
        )
    for k, name in enumerate(names):
        low, high = np.nanmin(cube[..., k]), np.nanmax(cube[..., k])
        if high - low <= _ROUNDING * abs(high):
            raise InputError(
                f"All values of {name!r} are equal ({high:g}), and a constant has no variation "
                f"to fit: check that it is the right column."
            )
        if data.sites.covariate_names:
            covariates = np.asarray(data.sites.covariates)
            rows = seen[..., k] if covariates.ndim == 3 else seen[..., k].any(axis=0)
            where = "" if rows.all() else f" where {name!r} is observed"
            _check_levels(data.sites.table._replace(values=covariates[rows]), where)
            _check_covariates(covariates[rows], data.sites.covariate_names, intercept, where)


def warn_of_duplicates(data: Data, n_merged: int = 0) -> None:
    """For a joint likelihood, which has no pairs to leave out."""
    if n_merged:
        warn(
            f"Merged {counted(n_merged, 'duplicate row')} with another at the same place, by "
            "their mean. If those rows are repeats in time, name their column in replicate=."
        )
    elif count := Places(data).count_coincident():
        warn(
            f"Found {counted(count, 'pair')} of duplicate rows at the same place, which can differ "
            f"by the nugget alone. If they are repeats in time, name their column in replicate=."
        )


def describe_copies(data: Data) -> list[str]:
    """A note on each variable that is another in other units, which leaves no joint density."""
    table, notes = data.cube.reshape(-1, data.n_variables), []
    for (a, first), (b, second) in itertools.combinations(enumerate(data.variables or ()), 2):
        both = table[:: 1 + len(table) // 10_000, [a, b]]
        both = both[~np.isnan(both).any(axis=1)]
        if len(both) > 2 and np.ptp(both, axis=0).all() and np.corrcoef(both.T)[0, 1] ** 2 > _SAME:
            notes.append(f"{second!r} is a linear function of {first!r}: leave one of them out.")
    return notes


def _exact(data: Data) -> Float[np.ndarray, "replicates sites variables"]:
    """The values, with NaN for those that are censored."""
    if data.censored is None:
        return data.cube
    return np.where(data.censored.reshape(data.cube.shape) == 0, data.cube, np.nan)


def _check_levels(table: CovariateTable, where: str) -> None:
    for name, column in table.columns().items():
        if isinstance(column, Classes):
            unseen = set(column.levels) - set(column.without_unused().levels)
            if unseen:
                raise InputError(
                    f"The covariate {name!r} is never {min(unseen)!r}{where}, so the effect of "
                    "that level cannot be estimated: leave it out, or merge it with another."
                )


def _check_covariates(
    table: Float[np.ndarray, "rows k"], names: tuple[str, ...], intercept: bool, where: str
) -> None:
    # Centring first lets a year, or metres near 5e6, be judged by its spread and not its size.
    columns = np.array(table.T, order="C")
    size = np.abs(columns).max(axis=1)
    if intercept:
        columns -= columns[:, :1].copy()
        columns -= columns.mean(axis=1, keepdims=True)
    spread = np.abs(columns).max(axis=1)
    for name, value, is_flat in zip(names, table[0], spread <= _ROUNDING * size, strict=True):
        if is_flat:
            raise InputError(
                f"The covariate {name!r} is constant ({value:g}){where}, so its effect cannot be "
                f"told from loc: leave it out."
            )
    columns /= spread[:, None]
    gram = columns @ columns.T
    gram /= np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
    for k in range(2, len(names) + 1):
        eigenvalues, vectors = np.linalg.eigh(gram[:k, :k])
        if eigenvalues[0] < _COLLINEAR**2:
            involved = [repr(names[m]) for m in np.flatnonzero(np.abs(vectors[:, 0]) > 1e-5)]
            raise InputError(
                f"The covariates {' and '.join(involved)} are collinear{where}, so their effects "
                f"cannot be told apart: leave out {names[k - 1]!r}."
            )
