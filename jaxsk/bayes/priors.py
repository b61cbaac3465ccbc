"""Weak, proper priors in the units of the data, from what each parameter declares."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.layout import Layout
from jaxsk._core.modules import surfaces_of
from jaxsk.surfaces.evaluation import stationary
from jaxsk.uncertainty.estimate import Estimate

_WIDE = 10.0  # times the spread of the data


class Prior(NamedTuple):
    """A NumPyro distribution of a parameter's entries, and the range that it is cut off to."""

    law: Any
    lower: np.ndarray
    upper: np.ndarray


def choose_priors(estimate: Estimate, given: Mapping[str, Any] | None) -> dict[str, Prior]:
    """The prior of each free parameter: the given one, or else the default."""
    result = estimate.result
    limits = dict(result.model.latent.limits(result.data.sites.space))
    for name in estimate.layout.free:
        if estimate.layout.declarations[name].period:
            limits[name] = _branch(estimate, name)
    return cut_off(estimate.layout, limits, given, functools.partial(_default, estimate))


def cut_off(
    layout: Layout,
    limits: Mapping[str, tuple[float, float]],
    given: Mapping[str, Any] | None,
    default: Callable[[str], Any],
) -> dict[str, Prior]:
    """The given or default law of each free parameter, within its support and these limits."""
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError("priors is a dict by name, such as {'scale': dist.HalfNormal(5.0)}.")
    for name in given:
        if name in dict(layout.shapes) and name not in layout.free:
            raise InputError(f"{name} was fixed in the fit, and has no prior: fit with it free.")
        if name not in layout.free:
            raise unknown_name("parameter", name, layout.free)
    priors = {}
    for name in layout.free:
        shape, support = dict(layout.shapes)[name], layout.declarations[name].support
        if layout.declarations[name].chart and shape:
            shape = layout.entries[name].shape
        law = _checked(name, given[name], shape) if name in given else default(name)
        own = getattr(law.support, "base_constraint", law.support)
        ranges = [
            (support.lower, support.upper),
            limits.get(name, (-math.inf, math.inf)),
            (getattr(own, "lower_bound", -math.inf), getattr(own, "upper_bound", math.inf)),
        ]
        lowers, uppers = ([np.broadcast_to(r[k], shape) for r in ranges] for k in (0, 1))
        priors[name] = Prior(law, np.max(lowers, axis=0), np.min(uppers, axis=0))
        if np.any(priors[name].lower >= priors[name].upper):
            raise InputError(f"The prior of {name} allows no valid value: give one on {support}.")
    return priors


def _branch(estimate: Estimate, name: str) -> tuple[float, float]:
    """One period of an angle, about its estimate."""
    half = (estimate.layout.declarations[name].period or math.inf) / 2
    centre = estimate.result.model.params[name] if half < math.inf else 0.0
    return centre - half, centre + half


def _checked(name: str, law: Any, shape: tuple[int, ...]) -> Any:
    import numpyro.distributions as dist

    if not isinstance(law, dist.Distribution) or law.support.is_discrete:
        raise InputError(
            f"The prior of {name} must be a continuous NumPyro distribution, such as "
            f"dist.Normal(0.0, 1.0), not {type(law).__name__}. To fix it, name it in the fit."
        )
    if law.support is dist.constraints.simplex and law.shape() == (math.prod(shape) + 1,):
        return law
    sizes = zip(law.shape()[::-1], shape[::-1], strict=False)
    if len(law.shape()) > len(shape) or any(ours not in (1, theirs) for ours, theirs in sizes):
        raise InputError(
            f"The prior of {name} has shape {law.shape()}, but its free entries have {shape}: "
            "give one of that shape, or a scalar one for all."
        )
    return law


def _default(estimate: Estimate, name: str) -> Any:
    import numpyro.distributions as dist

    declaration, value = estimate.layout.declarations[name], estimate.result.model.params[name]
    if declaration.surface is not None:
        return _of_surface(estimate, name)
    lower, upper = declaration.support.lower, declaration.support.upper
    mean, spread, slopes, offset = _sizes(estimate)
    reach = _duration(estimate) if declaration.units == "time" else _reach(estimate)
    if not np.ndim(value):
        mean, spread, offset = mean.mean(), spread.max(), offset.max()
    if declaration.period:
        return dist.Uniform(*_branch(estimate, name))
    if math.isfinite(upper - lower):
        return dist.Uniform(lower, upper)
    if name == "beta":
        return dist.Normal(0.0, _WIDE * slopes.reshape(np.shape(value)))
    if name == "loc":
        return dist.Normal(mean, _WIDE * np.hypot(spread, offset))
    if (lower, upper) == (-math.inf, math.inf):
        sizes = {"value": spread, None: np.maximum(1, np.abs(value))}
        return dist.Normal(0.0, _WIDE * sizes.get(declaration.units, reach))
    end, sign = (lower, 1.0) if math.isfinite(lower) else (upper, -1.0)
    if declaration.units == "value":
        gap = dist.HalfNormal(_WIDE * spread)
    elif declaration.units is not None:
        gap = dist.LogNormal(math.log(reach), 2.0)
    elif declaration.support.contains(end):
        gap = dist.HalfNormal(_WIDE * np.maximum(1, np.abs(value - end)))
    else:
        gap = dist.LogNormal(math.log(max(1, 2 * abs(end))), 1.5)
    if (end, sign) == (0, 1):
        return gap
    return dist.TransformedDistribution(gap, dist.transforms.AffineTransform(end, sign))


def _of_surface(estimate: Estimate, name: str) -> Any:
    """Wide normal distributions about the flat surface at the estimate's typical value."""
    import numpyro.distributions as dist

    surface = surfaces_of(estimate.result.model)[name]
    widths = _WIDE * estimate.problem.box.stride[estimate.layout.slices[name]]
    if surface.gives_points:
        return dist.Normal(0.0, widths)
    widths[0] = np.hypot(
        widths[0], np.abs(surface.extent.centre) @ widths[1 : 1 + len(surface.columns)]
    )
    return dist.Normal(surface.flat(stationary(estimate.result.model).params[name]), widths)


def _sizes(estimate: Estimate) -> tuple[np.ndarray, ...]:
    """Each variable's mean and spread, the slopes that explain all that, and how they move loc."""
    data, model = estimate.result.data, stationary(estimate.result.model)
    rule = model.location_rule
    linked = rule.linked(data.cube, rule.exposure(data.sites))
    mean, spread = np.nanmean(linked, axis=(0, 1)), np.nanstd(linked, axis=(0, 1))
    if not (rule.has_link and spread.all()):  # then the data's units say little of the parameters'
        mean, spread = np.ravel(model.loc), np.maximum(spread, 1.0)
    table = data.sites.covariates
    table = table.reshape(math.prod(table.shape[:-1]), table.shape[-1])
    centre = table.mean(axis=0)
    if "loc" not in estimate.layout.free:
        spread, centre = np.hypot(spread, mean - model.loc), 0 * centre
    widths = np.sqrt(np.mean((table - centre) ** 2, axis=0))
    slopes = spread / np.where(widths > 0, widths, 1.0)[:, None]
    if "beta" not in estimate.layout.free and model.beta is not None:
        return mean, spread, slopes, np.abs(centre @ model.beta.reshape(slopes.shape))
    return mean, spread, slopes, np.abs(centre) @ slopes


def _reach(estimate: Estimate) -> float:
    """The geometric mean of the pairs' mean distance and of the width of the region."""
    width = np.linalg.norm(np.ptp(estimate.result.data.sites.positions, axis=0))
    return math.sqrt(estimate.problem.pairs.distance.mean() * width) or 1.0


def _duration(estimate: Estimate) -> float:
    """The same in time."""
    time, pairs = estimate.result.data.sites.points[:, -1], estimate.problem.pairs
    return math.sqrt(np.abs(time[pairs.i] - time[pairs.j]).mean() * np.ptp(time)) or 1.0
