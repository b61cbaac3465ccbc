"""Tests of a model against a larger one that contains it."""

import dataclasses
import math
from typing import Any

import numpy as np
from scipy import linalg, special

from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import counted, expect
from jaxsk._core.errors import InputError, unknown_name, warn
from jaxsk._core.layout import Layout, Params
from jaxsk._core.modules import evolve
from jaxsk._core.progress import Progress
from jaxsk.data.arrays import as_numbers
from jaxsk.fitting.optimizer.coordinates import Vector
from jaxsk.fitting.result import FitResult
from jaxsk.simulation.integer_df import nearest_whole
from jaxsk.simulation.simulated_data import SimulatedData, with_cube
from jaxsk.uncertainty.bootstrap import check_draws
from jaxsk.uncertainty.compare import check_comparable, on_same_pairs
from jaxsk.uncertainty.estimate import Estimate, Mask
from jaxsk.uncertainty.links import links_of
from jaxsk.uncertainty.refitting import count_failures, refit
from jaxsk.uncertainty.result import Uncertainty
from jaxsk.uncertainty.sandwich import Sandwich, invert
from jaxsk.uncertainty.scores import from_simulation


@dataclasses.dataclass(frozen=True, repr=False)
class NestedTest:
    """The outcome of `wald_test` or `likelihood_ratio_test`.

    Attributes:
        statistic: Wald's quadratic form, or twice the gain in log likelihood.
        p_value: The chance of a statistic at least as large, if the smaller model is true.
        method: `"wald"`, `"weighted chi-squares"` or `"bootstrap"`.
        notes: Why that method was chosen, and what it left out.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> result = sk.fit(sk.Gaussian(sk.Exponential()), data)
        >>> sk.wald_test(sk.godambe(result, key=jax.random.key(1), calibrate=False), loc=0.0).method
        'wald'
    """

    statistic: float
    p_value: float
    method: str
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        line = f"statistic {self.statistic:.4g}, p-value {self.p_value:.3g} ({self.method})"
        return "\n".join([line, *self.notes])


def wald_test(uncertainty: Uncertainty, /, **values: Any) -> NestedTest:
    """Wald's test that some free parameters of a fit have given values.

    The test agrees with `Uncertainty.intervals`. It refuses a value on a bound or at a singular
    point, for which use `likelihood_ratio_test`.

    Args:
        uncertainty: What `godambe` or `bootstrap` returned.
        values: The values under the null hypothesis, by name, as in `beta=0`. One entry goes by its
            label: `**{"beta[altitude]": 0}`.

    Returns:
        The statistic and its p-value.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> result = sk.fit(sk.Gaussian(sk.Exponential()), data)
        >>> errors = sk.godambe(result, key=jax.random.key(1), calibrate=False)
        >>> bool(sk.wald_test(errors, loc=5.0).p_value < 0.01)
        True
    """
    expect(uncertainty, Uncertainty, "godambe(result, key=key)")
    result, layout = uncertainty.result, uncertainty.layout
    estimates = layout.vector(result.model.params)
    null, tested = _hypothesis(uncertainty, estimates, values)
    with own_settings():
        estimate = Estimate(result, thin=True)
        obstacle = _obstacle(estimate, result.model.params | layout.unpack(null), tested)
    for name in np.compress(tested, uncertainty.names):
        if name in uncertainty.on_bound or name in uncertainty.undetermined:
            obstacle = obstacle or f"The estimate of {name} is on a bound or undetermined"
    if obstacle:
        raise InputError(
            f"{obstacle}, where Wald's test fails: fit the smaller model too, and use "
            "likelihood_ratio_test(smaller, larger, key=key)."
        )
    for name, where in layout.slices.items():
        period = layout.declarations[name].period
        if period:
            null[where] -= period * np.round((null[where] - estimates[where]) / period)
    entries = list(zip(links_of(result), estimates, null, strict=True))
    change = np.array([(g(a) - g(b)) / g.slope(a) for g, a, b in entries])[tested]
    cov = uncertainty.cov[np.ix_(tested, tested)]
    errors = np.sqrt(cov.diagonal())
    shift, below, above = (part[tested] for part in uncertainty.spread)
    z = (change - shift) / np.where(change > shift, above, below)
    statistic = float(z @ linalg.pinvh(cov / errors / errors[:, None]) @ z)
    # Hotelling's law, since the covariance is itself estimated.
    count, spare = len(z), max(uncertainty.dof - len(z) + 1, 1)
    p_value = special.fdtrc(count, spare, statistic * spare / (count * uncertainty.dof))
    return NestedTest(statistic, float(p_value), "wald")


def likelihood_ratio_test(
    null_result: FitResult,
    full_result: FitResult,
    *,
    key: Any,
    draws: int = 200,
    progress: bool | None = None,
) -> NestedTest:
    """Tests a fit against that of a larger model, by twice the gain in log likelihood.

    With overlapping pairs that gain is not χ², but Σ λₖ·χ₁², where λ are the eigenvalues of the
    tested block of H⁻¹JH⁻¹ relative to that of H⁻¹. Where this distribution fails too, as on a
    bound or at a singular point, both models are refitted to fields drawn from the smaller one.

    Args:
        null_result: The smaller model: with more fixed, fewer covariates or a simpler family.
        full_result: The larger model, on the same data and pairs.
        key, draws, progress: As for `godambe`. A bootstrap's p-value is at least 1/(draws + 1).

    Returns:
        The statistic and its p-value, with the method that gave it.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> result = sk.fit(sk.Gaussian(sk.Exponential()), data)
        >>> smaller = sk.fit(sk.Gaussian(sk.Exponential(), loc=5.0), data, fixed=["loc"])
        >>> test = sk.likelihood_ratio_test(smaller, result, key=jax.random.key(1), draws=50)
        >>> bool(test.p_value < 0.05)
        True
    """
    fits = on_same_pairs({"null": null_result, "full": full_result})
    check_comparable(fits)
    null_result, full_result = fits.values()
    sizes = [Layout.of(each.model, each.fixed).size for each in (null_result, full_result)]
    if sizes[0] >= sizes[1]:
        raise InputError(
            f"The first fit has {counted(sizes[0], 'free parameter')} and the second {sizes[1]}: "
            "give the smaller model first, or use compare for models that are not nested."
        )
    if not (null_result.converged and full_result.converged):
        warn("A fit did not converge, so that the test may mislead.")
    gain = max(2 * (full_result.loglik - null_result.loglik), 0.0)
    with own_settings(), Progress("Likelihood ratio", progress) as bar:
        estimate = Estimate(full_result)
        key, draws = check_draws(estimate, key, draws)
        tested, obstacle = _nesting(null_result, estimate)
        if not obstacle:
            variability = from_simulation(estimate, key, draws, bar)
            sandwich = Sandwich.of(estimate, variability)
            if not sandwich.undetermined.any():
                block = np.ix_(tested, tested)
                weights = linalg.eigvalsh(sandwich.cov[block], linalg.inv(sandwich.H)[block])
                p_value = chi_squares_beyond(gain, weights)
                return NestedTest(gain, p_value, "weighted chi-squares", tuple(variability.notes))
            obstacle = f"H is singular in {estimate.names[sandwich.undetermined.argmax()]}"
        gains, notes = _simulated_gains(null_result, full_result, key, draws, bar)
    p_value = (1 + np.sum(gains >= gain - 1e-6)) / (1 + len(gains))
    why = f"{obstacle}, so the p-value comes from {len(gains):,} refits of both models."
    return NestedTest(gain, float(p_value), "bootstrap", (why, *notes))


def chi_squares_beyond(x: float, weights: Vector) -> float:
    """P(Σ λₖZₖ² > x), as a mean over the directions of Z, whose squared length is χ²."""
    from scipy.stats import qmc

    squares = special.ndtri((1 + qmc.Sobol(len(weights), rng=0).random_base2(14)) / 2) ** 2
    stretch = squares @ np.maximum(weights, 1e-300) / squares.sum(axis=1)
    return float(special.chdtrc(len(weights), x / stretch).mean())


def _hypothesis(
    found: Uncertainty, estimates: Vector, values: dict[str, Any]
) -> tuple[Vector, Mask]:
    """The free entries with the tested values in place, and which those are."""
    if not values:
        raise InputError("Name the values to test, as in wald_test(uncertainty, beta=0).")
    null, tested, layout = estimates.copy(), np.zeros(len(estimates), bool), found.layout
    places = {label: slice(k, k + 1) for k, label in enumerate(found.names)} | layout.slices
    for name, given in values.items():
        if name not in places:
            raise unknown_name("free parameter", name, places)
        value = np.ravel(math.inf if np.all(given == math.inf) else as_numbers(given, name))
        if name in layout.free and np.shape(given) == dict(layout.shapes)[name]:
            value = value[layout.entries[name]]
        if len(value) not in (1, len(null[places[name]])) or np.isnan(value).any():
            raise InputError(f"{name} takes one number, or one for each of its entries.")
        null[places[name]], tested[places[name]] = value, True
    return null, tested


def _obstacle(estimate: Estimate, null: Params, tested: Mask) -> str | None:
    """In words, why the estimates are not about normal at these values, if they are not."""
    entries = zip(
        estimate.names, estimate.layout.vector(null), links_of(estimate.result), strict=True
    )
    stated = []
    for (name, value, link), is_tested in zip(entries, tested, strict=True):
        if is_tested:
            stated.append(f"{name}={value:g}")
            if not link.support.lower < value < link.support.upper:
                return f"{stated[-1]} is on or beyond a bound"
    # Supports that depend on other parameters, such as that of `cross`.
    estimate.layout.model(null).check_space(estimate.result.data.sites.space)
    information = estimate.information(estimate.problem.shift(null))
    # At a ratio of 1 an angle has no meaning, and the estimate of the ratio is not normal.
    angles = [name for name in estimate.layout.free if estimate.layout.declarations[name].period]
    concerned = tested | np.isin(estimate.names, angles)
    if (
        not np.isfinite(information).all()
        or invert(estimate, information, information).undetermined[concerned].any()
    ):
        return f"The information is singular at {', '.join(stated)}"
    return None


def _nesting(smaller: FitResult, estimate: Estimate) -> tuple[Mask, str | None]:
    """The entries that the smaller model holds, and why χ² laws fail for them, if they do."""
    larger, layout = estimate.result, estimate.layout
    free = Layout.of(smaller.model, smaller.fixed).labels(
        smaller.data.sites.covariate_names, smaller.data.variables
    )
    tested, null = ~np.isin(estimate.names, free), _embedded(smaller, estimate)
    unnested = "The smaller model is not the larger at some values of its parameters"
    if null is None or tested.sum() != layout.size - len(free):
        return tested, unnested
    obstacle = _obstacle(estimate, null, tested)
    if obstacle:
        return tested, obstacle
    if estimate.has_jumps:
        return tested, "The likelihood jumps in loc and beta"
    on_bound = [*smaller.on_bound, *larger.on_bound]
    if on_bound:
        return tested, f"An estimate of {on_bound[0]} is on a bound"
    loglik = estimate.problem.objective(estimate.problem.shift(null)).loglik
    return tested, None if math.isclose(
        loglik, smaller.loglik, rel_tol=1e-6, abs_tol=1e-3
    ) else unnested


def _embedded(smaller: FitResult, estimate: Estimate) -> Params | None:
    """The larger model's parameters at the smaller's estimates, if their names tell."""
    larger, given = estimate.result, smaller.model.params
    null = larger.model.params
    for name in estimate.layout.free:
        value = given.get(name, estimate.layout.declarations[name].null)
        if name == "beta":
            known = dict(zip(smaller.data.sites.covariate_names, given.get(name, ()), strict=False))
            blank = np.zeros(null[name].shape[1:])
            value = np.array([known.get(each, blank) for each in larger.data.sites.covariate_names])
        if value is None or np.shape(value) not in ((), null[name].shape):
            return None
        null[name] = value + np.zeros(null[name].shape)
    return null


def _simulated_gains(
    smaller: FitResult, larger: FitResult, key: Any, draws: int, bar: Progress
) -> tuple[np.ndarray, list[str]]:
    fields, start, gains = (
        SimulatedData(smaller.model, smaller.data),
        nearest_whole(larger.model),
        [],
    )
    for k, data in enumerate(fields.draw(key, draws)):
        low = refit(smaller, fields.model, data)
        high = low and refit(
            larger, start, evolve(with_cube(larger.data, data.cube), censored=data.censored)
        )
        if low and high:
            gains.append(max(2 * (high[1].loglik - low[1].loglik), 0.0))
        bar.update((k + 1) / draws, f"{k + 1 - len(gains)} failed")
    return np.array(gains), fields.notes + count_failures(len(gains), draws, 1)
