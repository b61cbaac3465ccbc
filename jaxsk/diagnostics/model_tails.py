"""How often extremes come together in a model: χ and the extremal coefficient."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy.special import expit

from jaxsk._backend.batches import batches
from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import as_count, expect
from jaxsk._core.errors import InputError
from jaxsk._core.modules import with_site_values
from jaxsk.bayes.partitioned import ExtremesPosterior
from jaxsk.bayes.partitioned.days import draw_two_days
from jaxsk.data import Sites
from jaxsk.data.arrays import as_numbers
from jaxsk.diagnostics.residuals import Fitted, find_variable
from jaxsk.diagnostics.tails import as_level, coefficients, count_pairs, exceedances
from jaxsk.geometry import Lag
from jaxsk.geometry.lag import distance_of, time_of
from jaxsk.models import Model
from jaxsk.models.class_checks import check_family
from jaxsk.models.site_parameters import dependence_surfaces, followers, is_stretched, shape_varies
from jaxsk.simulation import simulate
from jaxsk.simulation.keys import generator

_NODES, _SITES = 55, 32  # on each side of the level; and simulated at a time
_EDGE = 1e-15


def model_tail_dependence(
    model: Model | Fitted,
    h: Any,
    level: float = 0.95,
    *,
    variable: Any = None,
    key: Any = None,
    draws: int = 100_000,
) -> pd.DataFrame:
    """A model's tail dependence χ and extremal coefficient, at the distances `h`.

    They are what `tail_dependence` estimates from data, and are integrals of the pair density. A
    family that has no continuous margin with `quantile`, `cdf` and `logpdf` is simulated instead.

    Args:
        model: A model, a fit, or a posterior of extremes, which stands for its posterior means.
        h: Distances, or a `Lag`. For a posterior, `Lag(0, time=k)` is one place k days apart.
        level: The quantile. 1 gives the limit, for a family that has a `tail_limit`.
        variable: Which variable, by position or, for a fit, by name. The default is the first.
        key, draws: For a family that is simulated. The default key is always the same.

    Returns:
        One row for each `distance`, and `time` if `h` has one: `chi` and `extremal_coefficient`.
        `attrs` has `level`, and the `method`: `"density"`, `"simulation"` or `"limit"`.

    Example:
        >>> model = sk.Gaussian(sk.Exponential(2.0))
        >>> sk.model_tail_dependence(model, [1.0, 100.0])["chi"].round(2).tolist()
        [0.32, 0.05]
    """
    h = _as_separations(h)
    with own_settings():
        margin = _margin(model, variable)
        check_family(margin, ("logpdf", "cdf", "quantile"))
        key = jax.random.key(0) if key is None else key
        if np.any(time_of(h)) and not margin.latent.needs_time:
            estimates, method = _between_days(model, h, level, key, draws), "simulation"
        elif np.array_equal(level, 1):
            limit, method = np.asarray(_limit(margin, h)), "limit"
            estimates = {"chi": limit, "extremal_coefficient": 2 - limit}
        else:
            level = as_level(level)
            chi = _from_density(margin, h, level)
            if chi is not None:
                estimates, method = coefficients(1 - level, chi * (1 - level)), "density"
            else:
                estimates, method = _simulated(margin, h, level, key, draws), "simulation"
    times = {"time": h.time} if isinstance(h, Lag) and h.time is not None else {}
    frame = pd.DataFrame({"distance": distance_of(h)} | times | estimates)
    frame.attrs = {"level": float(level), "method": method}
    return frame


def _margin(source: Model | Fitted, variable: Any) -> Model:
    """The field of one variable, with no covariates."""
    model = source.model if isinstance(source, Fitted) else source
    expect(model, Model, "StudentT(Exponential()), or the result of a fit")
    if dependence_surfaces(model):
        raise InputError(
            f"Under a varying {dependence_surfaces(model)[0]}, tail dependence differs from place "
            "to place: put one of the values of model.at(sites) in its place, with replace."
        )
    if is_stretched(model) and not followers(model):  # which leaves the ranks as they are
        model = with_site_values(model, {"loc": np.zeros(()), "scale": np.ones(())})
    if model.has_margin or shape_varies(model) or is_stretched(model):  # and so does a margin
        model = model.location_rule.dependence
    model = model.location_rule.without_covariates().for_variables(model.n_variables)
    if isinstance(source, Fitted):
        return model.marginal(find_variable(source.data, variable))
    if variable is not None and variable not in range(model.n_variables):
        raise InputError(f"variable is a position below {model.n_variables}, not {variable!r}.")
    return model.marginal(int(variable or 0))


def _as_separations(h: Any) -> Any:
    h = jax.tree.map(np.ravel, h if isinstance(h, Lag) else as_numbers(h, "h"))
    is_finite = all(np.isfinite(part).all() for part in jax.tree.leaves(h))
    if not (len(h) and is_finite and np.all(distance_of(h) >= 0)):
        raise InputError("h takes one or more distances from 0 up, or a Lag, with none missing.")
    return h


def _from_density(model: Model, h: Any, level: float) -> Float[np.ndarray, " n"] | None:
    """χ = 1 − P(one above, the other below)/(1 − level), or `None` if the margin will not do.

    Unlike the chance of both above, this integral does not run along the density's ridge, which is
    as narrow as the sites are near. The tanh-sinh rule runs over the chances of the two values.
    """
    try:
        # Far out, the values just below the level need nodes of their own.
        cuts = [0, 1 - 30 * (1 - level), level, 1] if level > 0.99 else [0, level, 1]
        if model.jumps_at_location:
            cuts = sorted({*cuts, float(model.cdf(model.loc))})
        t, step = np.linspace(-2.75, 2.75, _NODES, retstep=True)
        rising, widths = expit(3 * np.sinh(t)), np.diff(cuts)[:, None]
        chances = (np.array(cuts[:-1])[:, None] + widths * rising).ravel()
        weights = (widths * 3 * step * np.cosh(t) * rising * rising[::-1]).ravel()
        z, log_density, reached = map(np.asarray, _nodes(model, np.r_[chances, level]))
    except InputError:
        return None
    if not abs(reached[-1] - level) < 1e-6 * (1 - level):
        return None
    # A margin with an end has no density at the nodes that round onto it.
    usable = np.isfinite(log_density[:-1])
    log_weights = np.where(usable, np.log(weights) - log_density[:-1], -np.inf)
    nodes = np.stack([np.where(usable, z[:-1], z[-1]), log_weights])
    below, above = np.split(nodes, [cuts.index(level) * _NODES], axis=1)
    apart = np.array([_mass(model, below, above, h[k]) for k in range(len(h))])
    if not np.isfinite(apart).all():
        raise InputError(f"The pair density of {type(model).__name__} is not finite: check it.")
    return np.clip(1 - apart / (1 - level), 0, 1)


@jax.jit
def _nodes(model: Model, chances: Array) -> tuple[Array, Array, Array]:
    z = model.quantile(jnp.clip(chances, _EDGE, 1 - _EDGE))
    return z, model.logpdf(z), model.cdf(z)


@jax.jit
def _mass(model: Model, below: Array, above: Array, h: Any) -> Array:
    density = model.pair_logpdf(below[0][:, None], above[0], h)
    return jnp.exp(density + below[1][:, None] + above[1]).sum()


@jax.jit
def _limit(model: Model, h: Any) -> Array:
    return model.tail_limit(h)


def _simulated(model: Model, h: Any, level: float, key: Any, draws: int) -> dict[str, np.ndarray]:
    """From draws at an origin and at each lag from it."""
    lag, draws, tables = h if isinstance(h, Lag) else Lag(h), as_count(draws, "draws"), []
    steps = {field.name: getattr(lag, field.name) for field in dataclasses.fields(lag)}
    distance = steps.pop("distance")
    steps = {"x": distance} | {name: step for name, step in steps.items() if step is not None}
    for part in batches(len(lag), _SITES):
        axes = {name: np.r_[0, step[part]] for name, step in steps.items()}
        tables.append(simulate(model, Sites(**axes), key=key, draws=draws).values)
    return _with_first_column(tables, level)


def _between_days(source: Any, h: Lag, level: float, key: Any, draws: int) -> dict[str, np.ndarray]:
    """From draws of one place on two days, under a posterior's AR(1) or its independent days."""
    if not isinstance(source, ExtremesPosterior):
        raise InputError(
            "h has a time lag, but this correlation is in space alone: use Separable or Gneiting."
        )
    days = np.asarray(time_of(h))
    if np.any(h.distance) or np.any(days % 1) or not days.all():
        raise InputError("A posterior takes one place and whole days, as in Lag(0, time=[1, 2]).")
    level, rng, draws = as_level(level), generator(key), as_count(draws, "draws")
    tables = (draw_two_days(source.model, source.persistence, int(k), rng, draws) for k in days)
    return _with_first_column(tables, level)


def _with_first_column(
    tables: Iterable[Float[np.ndarray, "draws sites"]], level: float
) -> dict[str, np.ndarray]:
    """The coefficients of each table's first column with each of its others."""
    marked = (exceedances(values, level, "pooled") for values in tables)
    pairs, above, both = np.hstack([count_pairs(m[..., :1], m[..., 1:], axis=0) for m in marked])
    return coefficients(above / pairs / 2, both / pairs)
