"""Intervals that cover on a region only a few ranges wide, by a studentised bootstrap.

There the estimated range is too short more often than not, and the errors that are computed from it
are too small just when the estimates are far off. Fields are drawn at the estimates and at twice
their lengthscales, and refitted. The two spreads tell how an error grows with the mean correlation
between sites, which gives each refit an error of its own at no further cost.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsk._backend.settings import own_settings
from jaxsk._core.errors import InputError
from jaxsk._core.layout import Layout
from jaxsk._core.modules import in_units, surfaces_of
from jaxsk._core.progress import Progress
from jaxsk.fitting.optimizer.coordinates import Vector
from jaxsk.fitting.patches import mean_correlation
from jaxsk.fitting.result import FitResult
from jaxsk.fitting.surfaces.free import smooths_in
from jaxsk.models import Model
from jaxsk.pairs import Nearest
from jaxsk.simulation.simulated_data import SimulatedData
from jaxsk.surfaces.evaluation import stationary
from jaxsk.uncertainty.estimate import holds_a_share
from jaxsk.uncertainty.links import links_of
from jaxsk.uncertainty.refitting import refit

ENOUGH_PATCHES = 40  # independent ones in the data, from which on the plain intervals cover
_MOST_SITES, _MOST_REFITS, _FEWEST_REFITS = 1000, 50, 15  # the refits at each of two models
_HELD = 0.1  # the share of refits on a bound, above which they say little of an entry


class ErrorSpread(NamedTuple):
    """An estimate's mean error, and the sd of its errors below and above that mean.

    All are on the scale of its link, in units of the parameter at the estimate.
    """

    shift: Vector
    below: Vector
    above: Vector


def count_patches(result: FitResult) -> float:
    """How many independent observations would tell as much of the mean as the data do."""
    with own_settings():
        return result.data.n_replicates / mean_correlation(result.model, result.data.sites)


def needs_calibration(result: FitResult) -> bool:
    if smooths_in(Layout.of(result.model, result.fixed)):  # whose refits are pulled to flatness
        return False
    has_free_range = in_units(stationary(result.model).latent, "distance").keys() - {*result.fixed}
    return bool(has_free_range) and count_patches(result) < ENOUGH_PATCHES


def calibrated(
    result: FitResult, plain: ErrorSpread, key: Any, draws: int, show: bool | None
) -> ErrorSpread:
    """The spread of each entry. One that bounds hold back in its refits keeps the `plain` one."""
    thin, count = _thinned(result), int(np.clip(draws // 2, _FEWEST_REFITS, _MOST_REFITS))
    with own_settings(), Progress("Calibrating intervals", show) as bar:
        near = _Refits.of(thin, result.model, key, count, lambda done: bar.update(done / 2))
        longer = _with_longer_range(result)
        far = _Refits.of(thin, longer, key, count, lambda done: bar.update((1 + done) / 2))
    if min(len(near.errors), len(far.errors)) < count / 2:
        return plain
    with np.errstate(divide="ignore", invalid="ignore"):
        growth = np.log(far.spread / near.spread) / max(far.truth - near.truth, 0.2)
    growth = np.clip(np.nan_to_num(growth), -0.5, 1.0)
    pivots = [
        each.errors / each.scales / np.exp(np.outer(each.log_correlations - near.truth, growth))
        for each in (near, far)
    ]
    pooled = _tamed(np.vstack(pivots))
    shift, sd = pooled.mean(axis=0), pooled.std(axis=0, ddof=1)
    if thin is not result:  # a sample of the sites gives the shape, and the data the size
        shift, sd = np.array([shift, sd]) * plain.above / np.maximum(near.spread, 1e-300)
    # Each end reaches at least as far as that of the plain 95% interval.
    below, above = (np.maximum(sd, plain.above + side * shift / 1.96) for side in (1, -1))
    is_held = (near.on_bound > _HELD) | ~np.isfinite(plain.above)
    return ErrorSpread(*np.where(is_held, plain, [shift, below, above]))


def _tamed(errors: Float[np.ndarray, "refits p"]) -> Float[np.ndarray, "refits p"]:
    """The errors, with those of wild refits pulled in to about five sds from the median."""
    low, middle, high = np.quantile(errors, [0.1, 0.5, 0.9], axis=0)
    return np.clip(errors, middle - 2 * (high - low), middle + 2 * (high - low))


class _Refits(NamedTuple):
    """Those to fields of one model.

    Attributes:
        errors: Each estimate less the truth, as in `ErrorSpread`.
        scales: The refit's `scale` over the true one, for the entries in the values' unit.
        log_correlations, truth: The log of the `mean_correlation` of each, and of the model.
        on_bound: The share of the refits in which an entry is on a bound.
    """

    errors: Float[np.ndarray, "refits p"]
    scales: Float[np.ndarray, "refits p"]
    log_correlations: Float[np.ndarray, " refits"]
    truth: float
    on_bound: Vector

    @classmethod
    def of(cls, result: FitResult, model: Model, key: Any, count: int, report: Any) -> "_Refits":
        layout, sites = Layout.of(result.model, result.fixed), result.data.sites
        fields, models, sides = SimulatedData(model, result.data), [], []
        for k, data in enumerate(fields.draw(key, count), 1):
            found = refit(result, fields.model, data, guesses=False)
            if found is not None:
                problem, optimum = found
                models.append(problem.restore(optimum.params))
                sides.append([side is not None for side in problem.box.sides(optimum.point.at)])
            report(k / count)
        truth, links = layout.vector(fields.model.params), links_of(result)
        table = np.array([layout.vector(each.params) for each in models]).reshape(-1, layout.size)
        errors = np.empty(table.shape)
        for k, (link, estimate) in enumerate(
            zip(links, layout.vector(result.model.params), strict=True)
        ):
            change = link(table[:, k]) - link(truth[k])
            if np.isfinite(link.period):
                change -= link.period * np.round(change / link.period)
            errors[:, k] = change / link.slope(estimate)
        names = [name for name, entries in layout.entries.items() for _ in entries]
        in_values = [
            link.kind == "identity" and (name == "beta" or _unit_of(layout, name) == "value")
            for name, link in zip(names, links, strict=True)
        ]
        scale = stationary(model).scale
        ratios = np.array([np.mean(stationary(each).scale / scale) for each in models])
        logs = np.log([mean_correlation(each, sites) for each in (model, *models)])
        on_bound = np.reshape(sides, table.shape).sum(axis=0) / max(len(models), 1)
        return cls(errors, np.where(in_values, ratios[:, None], 1.0), logs[1:], logs[0], on_bound)

    @property
    def spread(self) -> Vector:
        """A standard deviation that a few wild refits do not move."""
        return _tamed(self.errors).std(axis=0, ddof=1)


def _unit_of(layout: Layout, name: str) -> str | None:
    """That of a parameter's entries. The coefficients of a surface have one if it has no link."""
    declared = layout.declarations[name]
    if declared.surface is None or declared.surface.linked.name != "identity":
        return declared.units
    return declared.surface.parameter.units


def _with_longer_range(result: FitResult) -> Model:
    model, values = result.model, {}
    for name in in_units(stationary(model).latent, "distance").keys() - set(result.fixed):
        surface, values[name] = surfaces_of(model).get(name), 2 * model.params[name]
        if surface is not None and surface.linked.name == "log":
            values[name] = model.params[name] + np.log(2) * np.eye(len(values[name]))[0]
    longer = model.replace(**values)
    try:
        longer.check_space(result.data.sites.space)
    except InputError:
        return result.model
    return longer


def _thinned(result: FitResult) -> FitResult:
    """The same fit on a sample of the sites, where they are many or other hosts hold pairs."""
    data, count = result.data, len(result.data.sites)
    if count > 2 * _MOST_SITES:
        data = data.at(np.sort(np.random.default_rng(0).choice(count, _MOST_SITES, False)))
    elif not holds_a_share(result):
        return result
    pairs = None if result.pairs is None else Nearest(10).select(data)
    return dataclasses.replace(result, data=data, pairs=pairs, n_pairs=len(pairs or ()))
