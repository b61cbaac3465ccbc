"""The values that a diagnostic looks at: those of the data, or what a fit's covariates leave."""

import numbers
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxsk._core.arguments import expect
from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.modules import evolve
from jaxsk.bayes.partitioned import ExtremesPosterior
from jaxsk.data import Data
from jaxsk.fitting import FitResult

Fitted: TypeAlias = FitResult | ExtremesPosterior  # each has its `data` and a `model`
Source: TypeAlias = Data | Fitted


def data_of(source: Source) -> Data:
    """The observations themselves."""
    data = source.data if isinstance(source, Fitted) else source
    expect(data, Data, "read_csv(…), or the result of a fit")
    return data


def residuals(source: Source) -> Data:
    """Data as they are, or a fit's data less `covariates @ beta`."""
    data = data_of(source)
    if not isinstance(source, Fitted) or not source.model.location_rule.uses_covariates:
        return data
    rule = source.model.location_rule
    cube = rule.residuals(data.cube, rule.effect(data.sites))
    return evolve(data, values=cube.reshape(data.values.shape))


def less(data: Data, effect: np.ndarray) -> Data:
    """The data less an effect that broadcasts against their `cube`."""
    return evolve(data, values=(data.cube - effect).reshape(data.values.shape))


def variable_names(holder: Any) -> tuple[str, ...]:
    """Those of data or of a prediction."""
    return holder.variables or (holder.name,)


def find_variable(holder: Any, variable: Any) -> int:
    """The position of a variable that is given by its name or position; the first for `None`."""
    names = variable_names(holder)
    if variable is None:
        return 0
    if isinstance(variable, str) and variable in names:
        return names.index(variable)
    if _is_position(variable, len(names)):
        return int(variable) % len(names)
    raise unknown_name("variable", variable, names)


def find_replicate(labels: tuple[Any, ...] | None, count: int, replicate: Any) -> int:
    """The position of a replicate that is given by its label or, unless those are numbers, so."""
    known = pd.Index(range(count) if labels is None else list(labels), tupleize_cols=False)
    try:
        if isinstance(position := known.get_loc(replicate), numbers.Integral):
            return int(position)
        if len(matches := np.arange(count)[position]) == 1:  # such as a day, among times of day
            return int(matches[0])
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        if (labels is None or known.dtype.kind not in "iuf") and _is_position(replicate, count):
            return int(replicate) % count
    raise unknown_name("replicate", replicate, known.astype(str))


def observed(data: Data, variable: int) -> np.ndarray:
    """One variable's values, shaped (replicates, sites). Some must be there."""
    values = np.asarray(data.cube[..., variable])
    if np.isnan(values).all():
        raise InputError(
            f"{variable_names(data)[variable]!r} has no observation: check its column."
        )
    return values


def _is_position(value: Any, count: int) -> bool:
    return isinstance(value, numbers.Integral) and -count <= int(value) < count
