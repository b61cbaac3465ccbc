"""Fits a model by maximising its pairwise, conditional, full or Vecchia likelihood."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import optax

from jaxsk._backend.devices import Devices
from jaxsk._core.arguments import as_list, counted, expect
from jaxsk._core.errors import InputError, InputWarning, unknown_name, warn
from jaxsk._core.layout import Layout, Params
from jaxsk._core.parameters import check_names, is_traced
from jaxsk._core.progress import Progress
from jaxsk.data import Data, check_fittable
from jaxsk.data.binding import beta_shape, bind_to_data
from jaxsk.data.checks import warn_of_duplicates
from jaxsk.data.places import HostShard
from jaxsk.fitting.discontinuous.search import jumping_names, maximize_over_jumps
from jaxsk.fitting.fit_checks import FitChecks, check_fit
from jaxsk.fitting.optimizer.minimize import Status
from jaxsk.fitting.problem import Optimum, Problem, Settings
from jaxsk.fitting.result import FitResult
from jaxsk.likelihoods.full import check_full, without_copies
from jaxsk.likelihoods.pair_terms import check_pairs
from jaxsk.likelihoods.vecchia import count_neighbors
from jaxsk.models import Model
from jaxsk.pairs import Nearest, PairRule, Pairs
from jaxsk.pairs.rules import has_lags

LIKELIHOODS = ("pairwise", "conditional", "full", "vecchia")
JOINT = ("full", "vecchia")  # those that are no sum over pairs


def fit(
    model: Model,
    data: Data,
    pairs: PairRule | Pairs | None = None,
    fixed: Iterable[str] | str = (),
    likelihood: str = "pairwise",
    integer_df: bool = False,
    optimizer: optax.GradientTransformation | None = None,
    dtype: Any = "float64",
    devices: Any = None,
    progress: bool | None = None,
) -> FitResult:
    """Estimates every parameter of `model` that `fixed` does not name, the nugget included.

    The fit starts from the better of the model's values and values taken from the data. One that
    does not converge warns, and says why in its result. Ctrl-C returns the best model so far.

    Args:
        model: The family and its correlation, with the values of the fixed parameters.
        data: The observations.
        pairs: A rule, or the pairs that one selected. The default is `Nearest(10)`. Under the
            Vecchia likelihood, `Nearest(k)` sets the number of neighbours, 30 by default.
        fixed: The names of the parameters that keep the model's values.
        likelihood: `"pairwise"`; `"conditional"`, which sums log f(z₁ | z₂) + log f(z₂ | z₁);
            `"full"`, for Gaussian and moment-matched models; or `"vecchia"`, which comes close to
            that at linear cost, for those models and for transforms of a Gaussian field.
        integer_df: Fit, round `df` to a whole number, and fit the rest again.
        optimizer: Any Optax transformation, in place of L-BFGS. It sees the mean loss of a pair in
            whitened coordinates, where a step of 1 is long: `optax.adam(0.05)` suits any data.
        dtype: `"float32"` evaluates the pairs in single precision, and sums them in double.
        devices: The JAX devices that share the pairs, such as `jax.devices()`.
        progress: Whether to show a progress bar. By default a long fit does, in a terminal.
    """
    expect(data, Data, "read_csv(…) or Data(values, sites)")
    if is_traced((model, data)):
        raise InputError("fit runs on the host, not under jit, grad or vmap: use loglik there.")
    with jax.enable_x64():
        names = tuple(map(str, as_list(fixed)))
        model = prepare(model, data, names, fixed)
        settings = _settings(model, names, likelihood, optimizer, dtype, devices)
        check_fittable(data, Layout.of(model, names).size, intercept="loc" not in names)
        if likelihood == "full":
            check_full(model, data)
            warn_of_duplicates(data)
            data = without_copies(data)
        if likelihood == "vecchia":
            settings = settings._replace(neighbors=count_neighbors(model, data, pairs))
        chosen = choose_pairs(pairs, data, settings)
        with Progress("Fitting", progress) as bar:
            problem = Problem(model, data, chosen, settings)
            result = _solve(problem, data, integer_df, bar)
    if settings.neighbors and problem.n_merged:
        warn(
            f"Merged {counted(problem.n_merged, 'duplicate row')} with another at the same place, "
            "by their mean. If those rows are repeats in time, name their column in replicate=."
        )
    elif settings.neighbors:
        warn_of_duplicates(data)
    if not result.converged:
        warn(f"The fit did not converge. {result.message}")
    return result


def prepare(model: Model, data: Data, names: tuple[str, ...], fixed: Any) -> Model:
    """The model in float64, with a coefficient for each covariate."""
    expect(model, Model, "StudentT(Exponential())")
    if isinstance(fixed, dict):
        model = model.replace(**fixed)
    model = model.replace(**model.params).for_variables(data.n_variables)
    if model.beta is None and (count := len(data.sites.covariate_names)):
        if "beta" in names:
            raise InputError("beta is fixed, but the model has none: give it beta=[…].")
        model = model.replace(beta=np.zeros(beta_shape(model, count)))
    check_names(model, names)
    return bind_to_data(model, data)


def _settings(
    model: Model, fixed: tuple[str, ...], likelihood: str, optimizer: Any, dtype: Any, devices: Any
) -> Settings:
    if likelihood not in LIKELIHOODS:
        raise unknown_name("likelihood", likelihood, LIKELIHOODS)
    if optimizer is not None:
        expect(optimizer, optax.GradientTransformation, "optax.adam(0.05)")
    precisions = {"float64": np.float64, "float32": np.float32}
    name = getattr(dtype, "__name__", str(dtype))
    if name not in precisions:
        raise unknown_name("dtype", name, precisions)
    chosen = Devices.of(devices)
    if likelihood in JOINT and (name == "float32" or len(chosen.local) * chosen.n_hosts > 1):
        raise InputError(
            f"The {likelihood} likelihood runs in float64 on one device: leave those out."
        )
    ordered = tuple(name for name in model.params if name in fixed)
    return Settings(ordered, likelihood, optimizer, precisions[name], chosen)


def choose_pairs(pairs: PairRule | Pairs | None, data: Data, settings: Settings) -> Pairs:
    """This host's pairs. Under a joint likelihood they only start and scale the fit."""
    if settings.likelihood in JOINT:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            return Nearest(10).select(data)
    pairs = Nearest(10) if pairs is None else pairs
    share = HostShard(settings.devices.rank, settings.devices.n_hosts)
    if not isinstance(pairs, Pairs):
        expect(pairs, PairRule, "Cutoff(150.0) or Nearest(10)")
        pairs = pairs.select_shard(data, share)
    elif share.size > 1 and settings.devices.all_agree(pairs.i, pairs.j):
        pairs = pairs[share.rank :: share.size]
    check_pairs(pairs, data)
    if share.size > 1 and not settings.devices.all_agree(data.values):
        raise InputError(
            "The hosts have different data: give each the same, and it finds its own pairs."
        )
    if not has_lags(pairs, data):
        raise InputError("There is no pair of different sites: select them with a wider rule.")
    return pairs


def _solve(problem: Problem, data: Data, integer_df: bool, bar: Progress) -> FitResult:
    optimum = find_optimum(problem, problem.start(), bar=bar)
    rounded: Params = {}
    notes = []
    if integer_df and optimum.status is not Status.INTERRUPTED:
        rounded = _whole_values(problem, optimum.params)
        notes = [
            f"{name} was estimated as {float(optimum.params[name]):.4g}, then fixed at {value:g}."
            for name, value in rounded.items()
        ]
    if rounded:
        second = find_optimum(problem, optimum.params | rounded, tuple(rounded), bar)
        optimum = dataclasses.replace(second, steps=optimum.steps + second.steps)
    optimum = problem.canonical(optimum)
    interrupted = optimum.status is Status.INTERRUPTED
    checks = FitChecks({}, (), ()) if interrupted else check_fit(problem, optimum, tuple(rounded))
    settings = problem.settings
    pairs = None if settings.likelihood in JOINT else problem.pairs
    return FitResult(
        model=problem.restore(optimum.params),
        data=data,
        pairs=pairs,
        loglik=float(optimum.loglik),
        converged=optimum.status is Status.CONVERGED,
        message=optimum.status.value,
        n_pairs=int(settings.devices.from_all_hosts(0 if pairs is None else len(pairs)).sum()),
        likelihood=settings.likelihood,
        fixed=(*settings.fixed, *rounded),
        on_bound=checks.on_bound,
        unidentified=checks.unidentified,
        notes=(*notes, *checks.notes),
        steps=optimum.steps,
        neighbors=settings.neighbors,
    )


def find_optimum(
    problem: Problem, params: Params, hold: tuple[str, ...] = (), bar: Progress | None = None
) -> Optimum:
    """The maximum from this start: first of the cheaper pilot likelihood, where there is one."""
    if jumping_names(problem, hold):
        return maximize_over_jumps(problem, params, hold, bar)
    if problem.settings.neighbors and problem.model.latent.needs_lag:
        # What is near then depends on the parameters, and must hold still in the last climb.
        problem.choose_neighbors(params)
        rough = problem.maximize(params, hold=hold, objective=problem.pilot, tolerance=1e-2)
        if rough.status is Status.INTERRUPTED:
            return dataclasses.replace(rough, loglik=problem.objective(rough.params).loglik)
        problem.choose_neighbors(params := rough.params)
    optimum = _maximize(problem, params, hold, bar)
    flat = tuple(name for name in problem.flat_names(optimum.point) if name not in hold)
    if not flat or optimum.status is Status.INTERRUPTED:
        return optimum
    # A step that mends the margin can take a range below the shortest pair, and no slope leads
    # back from there. So climb again, with the margin settled first.
    again = _maximize(problem, params, hold + flat, bar)
    if again.status is not Status.INTERRUPTED:
        again = _maximize(problem, again.params, hold, bar)
    best = max(optimum, again, key=lambda each: each.loglik)
    status = again.status if again.status is Status.INTERRUPTED else best.status
    return dataclasses.replace(best, status=status, steps=optimum.steps + again.steps)


def _maximize(
    problem: Problem, params: Params, hold: tuple[str, ...], bar: Progress | None
) -> Optimum:
    if problem.pilot is problem.objective:
        return problem.maximize(params, hold=hold, progress=bar)
    first = problem.maximize(
        params, hold=hold, objective=problem.pilot, tolerance=1e-4, progress=bar
    )
    if first.status is Status.INTERRUPTED:
        return dataclasses.replace(first, loglik=problem.objective(first.params).loglik)
    second = problem.maximize(problem.after_pilot(first.params, hold), hold=hold, progress=bar)
    return dataclasses.replace(second, steps=first.steps + second.steps)


def _whole_values(problem: Problem, params: Params) -> Params:
    """The nearest whole value inside its support, of each free parameter that must be whole."""
    declared = problem.layout.declarations
    return {
        name: declared[name].nearest_whole(params[name])
        for name in problem.layout.free
        if declared[name].whole
    }
