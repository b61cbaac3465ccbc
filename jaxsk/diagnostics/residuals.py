"""The values that a diagnostic looks at: those of the data, or what a fit's covariates leave."""

import numbers
import weakref
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import expect
from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.modules import evolve, with_values
from jaxsk.bayes.partitioned import ExtremesPosterior
from jaxsk.data import Data
from jaxsk.fitting import FitResult
from jaxsk.latent.observations import goes_through_latent, has_intervals
from jaxsk.latent.stationary_form import StationaryForm, in_stationary_form
from jaxsk.models.model import Model
from jaxsk.models.site_parameters import is_stretched
from jaxsk.prediction.latent.draws import draw_at_data
from jaxsk.prediction.latent.neighborhoods import observed_intervals
from jaxsk.prediction.latent.setting import LatentSetting
from jaxsk.surfaces.evaluation import stationary

Fitted: TypeAlias = FitResult | ExtremesPosterior  # each has its `data` and a `model`
Source: TypeAlias = Data | Fitted

# A page of plots asks for them many times.
_LATENT: weakref.WeakKeyDictionary[FitResult, Data] = weakref.WeakKeyDictionary()


def data_of(source: Source) -> Data:
    """The observations themselves."""
    data = source.data if isinstance(source, Fitted) else source
    expect(data, Data, "read_csv(…), or the result of a fit")
    return data


def residuals(source: Source) -> Data:
    """Data as they are, or a fit's data less `covariates @ beta`.

    Surfaces for `loc` and `scale` are taken out, which leaves the typical scale about 0. A copula,
    or a fit of censored data, gives its latent field instead. Where that is known only to lie in
    intervals, it is one draw given them all, and always the same.
    """
    data = data_of(source)
    if shows_latent(source):
        return _latent_values(source)
    if isinstance(source, Fitted) and is_stretched(source.model):
        return evolve(StationaryForm(source.model, data.sites).data(data), sites=data.sites)
    if not isinstance(source, Fitted) or not source.model.location_rule.uses_covariates:
        return data
    rule = source.model.location_rule
    cube = rule.residuals(data.cube, rule.effect(data.sites))
    return evolve(data, values=cube.reshape(data.values.shape))


def shows_latent(source: Source) -> bool:
    """Whether the `residuals` are the values of a latent field."""
    return isinstance(source, FitResult) and goes_through_latent(source.model, source.data)


def residual_model(source: Fitted) -> Model:
    """The field that a fit's `residuals` should follow, with its typical correlation."""
    typical = stationary(source.model)
    if shows_latent(source):
        with own_settings():
            return typical.location_rule.dependence
    if is_stretched(source.model):
        return with_values(typical, {"loc": np.zeros(()), "beta": None})
    return typical


def _latent_values(result: Any) -> Data:
    if result not in _LATENT:
        data, field = result.data, residual_model(result)
        if has_intervals(result.model, data):
            setting = LatentSetting(*in_stationary_form(result.model, data))
            values = draw_at_data(setting, 1, np.random.default_rng(0))
        else:
            values = observed_intervals(result.model, field, data).low
        _LATENT[result] = evolve(data, values=values.reshape(data.values.shape), censored=None)
    return _LATENT[result]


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
        position = known.get_loc(replicate)
        if isinstance(position, numbers.Integral):
            return int(position)
        matches = np.arange(count)[position]
        if len(matches) == 1:  # such as a day, among times of day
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
