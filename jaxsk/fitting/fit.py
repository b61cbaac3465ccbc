"""Fits a model by maximising its pairwise, conditional, full or Vecchia likelihood."""

import dataclasses
import functools
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsk._backend.devices import Devices
from jaxsk._backend.settings import as_precision, own_settings
from jaxsk._core.arguments import as_count, as_list, expect
from jaxsk._core.errors import InputError, InputWarning, warn
from jaxsk._core.layout import Layout, Params
from jaxsk._core.modules import check_names, evolve, surfaces_of
from jaxsk._core.parameters import is_traced
from jaxsk._core.progress import Progress
from jaxsk.data import Data, check_fittable
from jaxsk.data.binding import bind_to_data
from jaxsk.data.checks import warn_of_duplicates
from jaxsk.data.places import HostShard
from jaxsk.fitting.doubts import FAR_PAIRS_MAY_DO, examine
from jaxsk.fitting.fit_checks import FitChecks, check_fit
from jaxsk.fitting.margin_advice import on_rounded_chances, warn_of_idle_exposure
from jaxsk.fitting.optimizer.minimize import Status
from jaxsk.fitting.optimum import find_optimum
from jaxsk.fitting.problem import Optimum, Problem, Settings
from jaxsk.fitting.ranks import with_rank_margins
from jaxsk.fitting.result import FitResult
from jaxsk.fitting.scouting import scouted_optimum
from jaxsk.fitting.surfaces.free import check_inputs, count_unrestrained, networks_in, smooths_in
from jaxsk.fitting.surfaces.training import Training, needs_training
from jaxsk.likelihoods.full import Full
from jaxsk.likelihoods.likelihood import Likelihood
from jaxsk.likelihoods.loglik import as_likelihood
from jaxsk.likelihoods.pair_terms import check_pairs
from jaxsk.likelihoods.vecchia.terms import VecchiaTerms
from jaxsk.models import Model
from jaxsk.models.class_checks import check_family, with_settings
from jaxsk.pairs import Mixed, Nearest, PairRule, Pairs
from jaxsk.pairs.rules import has_lags
from jaxsk.pairs.vertical import select_for
from jaxsk.prediction.targets import without_covariates
from jaxsk.simulation.keys import generator_or_default
from jaxsk.surfaces.evaluation import stationary

if TYPE_CHECKING:
    import optax

WIDENED = (
    "The default pairs, Nearest(10), gave a fit that could not make a map, so this one has far "
    "pairs too, as with pairs=Mixed()."
)


def fit(
    model: Model,
    data: Data,
    pairs: PairRule | Pairs | VecchiaTerms | None = None,
    fixed: Iterable[str] | str = (),
    likelihood: str | Likelihood = "pairwise",
    integer_df: bool = False,
    optimizer: "optax.GradientTransformation | None" = None,
    dtype: Any = "float64",
    devices: Any = None,
    progress: bool | None = None,
    *,
    batch: int | None = None,
    key: Any = None,
    margins: str = "fitted",
) -> FitResult:
    """Estimates every parameter of `model` that `fixed` does not name, the nugget included.

    The fit starts from the better of the model's values and values taken from the data. One that
    does not converge warns, and says why in its result. Ctrl-C returns the best model so far.

    Every fit is tried at predicting some of its own values. One that fails warns, with the cure,
    and keeps that in `doubts`. If no pairs were named and far ones cure it, it takes those.

    Args:
        model: The family and its correlation, with the values of the fixed parameters.
        data: The observations.
        pairs: A rule, or the pairs that one selected. The default is `Nearest(10)`. Under the
            Vecchia likelihood, `Nearest(k)` sets the number of neighbours, 30 by default.
        fixed: The names of the parameters that keep the model's values.
        likelihood: `"pairwise"`; `"conditional"`, which sums log f(z₁ | z₂) + log f(z₂ | z₁);
            `"full"`, for Gaussian and moment-matched models, their transforms and Gaussian copulas;
            or `"vecchia"`, which comes close to that at linear cost, and also takes counts, zeros
            and limits. An object such as `likelihoods.Vecchia(20)` serves as well as its name.
        integer_df: Fit, round `df` to a whole number, and fit the rest again.
        optimizer: An Optax optimiser, in place of L-BFGS. It sees the mean loss of a pair in
            whitened coordinates, where a step of 1 is long: `optax.adam(0.05)` suits any data.
            Labels, as for `multi_transform`, go by the names of the free parameters.
        dtype: `"float32"` evaluates the pairs in single precision, and sums them in double.
        devices: The JAX devices that share the pairs, such as `jax.devices()`.
        progress: Whether to show a progress bar. By default a long fit does, in a terminal.
        batch: Take stochastic steps on so many pairs or Vecchia terms at a time, with `optimizer`
            or else Adam, until the likelihood of held-out sites stops rising. All but the weights
            of networks then go to their maximum on all the data.
        key: For those steps, and for the sites that a `Smooth` or a `Network` holds out. Without
            one, every call uses the same random numbers.
        margins: For a model with GEV margins, `"ranks"` puts each site's values on the unit Fréchet
            scale by their ranks over the replicates, and fits the dependence alone. The result
            holds those values.

    Returns:
        The fitted model, with its data and with how the fit ended.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> sk.fit(sk.Gaussian(sk.Exponential()), data).converged
        True
    """
    if margins != "fitted":
        model, data, fixed = with_rank_margins(margins, model, data, fixed)
    with own_settings(), Progress("Fitting", progress) as bar:
        options = fixed, likelihood, optimizer, dtype, devices, batch
        problem, data = set_up(model, data, pairs, *options)
        result, wants_far_pairs = _examined(solve(problem, data, integer_df, bar, key), problem)
        if wants_far_pairs and pairs is None:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                wider, _ = set_up(model, data, Mixed(), *options)
            second, still_wants = _examined(solve(wider, data, integer_df, bar, key), wider)
            if not still_wants and second.message != Status.INTERRUPTED.value:
                warn(WIDENED)
                result = dataclasses.replace(second, notes=(WIDENED, *second.notes))
            else:
                result = _without_advice(result, FAR_PAIRS_MAY_DO)
    if not result.converged:
        is_stalled = result.message == Status.STALLED.value
        cause = on_rounded_chances(result.model, result.data) if is_stalled else ""
        warn(f"The fit did not converge. {result.message}{cause}")
    result.warn_of_doubts()
    return result


def _without_advice(result: FitResult, advice: str) -> FitResult:
    notes, doubts = (
        tuple(text.removesuffix(advice) for text in texts)
        for texts in (result.notes, result.doubts)
    )
    return dataclasses.replace(result, notes=notes, doubts=doubts)


def _examined(result: FitResult, problem: Problem) -> tuple[FitResult, bool]:
    """The result with what a trial of it has found, and whether far pairs might cure that."""
    if result.message == Status.INTERRUPTED.value:
        return result, False
    doubts, notes, wants_far_pairs = examine(result, problem.pairs)
    result = dataclasses.replace(result, notes=(*result.notes, *notes, *doubts), doubts=doubts)
    return result, bool(problem.settings.devices.from_all_hosts(int(wants_far_pairs)).any())


def set_up(
    model: Model,
    data: Data,
    pairs: Any,
    fixed: Any,
    likelihood: str | Likelihood,
    optimizer: Any = None,
    dtype: Any = "float64",
    devices: Any = None,
    batch: int | None = None,
) -> tuple[Problem, Data]:
    """Checks the arguments of `fit`, and gives its problem and the data that its result holds."""
    expect(data, Data, "read_csv(…) or Data(values, sites)")
    if is_traced((model, data)):
        raise InputError("fit runs on the host, not under jit, grad or vmap: use loglik there.")
    names = tuple(map(str, as_list(fixed)))
    model, kind = prepare(model, data, names, fixed), as_likelihood(likelihood, pairs)
    kind.check_model(model, data)
    check_family(model, needs=(), warn_of_others=True)
    names = with_settings(model, names)
    rule, layout = model.location_rule, Layout.of(model, names)
    regressed = data if rule.uses_covariates else evolve(data, sites=without_covariates(data.sites))
    check_fittable(regressed, count_unrestrained(layout), "loc" not in names and rule.adds_to_loc)
    check_inputs(layout)
    warn_of_idle_exposure(model, data)
    given = data
    kind, data = kind.for_fit(data, pairs)
    settings = _settings(model, names, kind, optimizer, dtype, devices, batch)
    problem = Problem(model, data, choose_pairs(pairs, model, data, settings), settings)
    if kind.is_joint:
        warn_of_duplicates(given, problem.n_merged)
    return problem, data


def prepare(model: Model, data: Data, names: tuple[str, ...], fixed: Any) -> Model:
    """The model in float64, with a coefficient for each covariate."""
    expect(model, Model, "StudentT(Exponential())")
    if isinstance(fixed, dict):
        model = model.replace(**fixed)
    model = model.replace(**model.params).for_variables(data.n_variables)
    model = model.location_rule.with_covariates(data.sites.covariate_names, names)
    check_names(model, names)
    return bind_to_data(model, data)


def _settings(
    model: Model,
    fixed: tuple[str, ...],
    likelihood: Likelihood,
    optimizer: Any,
    dtype: Any,
    devices: Any,
    batch: int | None,
) -> Settings:
    if optimizer is not None:
        from jaxsk.fitting.optimizer.optax_stepper import as_optimizer  # which loads Optax

        optimizer = as_optimizer(optimizer)
    precision, chosen = as_precision(dtype), Devices.of(devices)
    is_plain = precision is np.float64 and chosen.count == 1
    if likelihood == Full() and not is_plain:
        raise InputError("The full likelihood runs in float64 on one device: leave those out.")
    if (surfaces_of(model) or batch is not None) and not is_plain:
        raise InputError("Surfaces and batch= run in float64 on one device: leave those out.")
    batch = None if batch is None else as_count(batch, "batch")
    if batch is not None and model.is_multivariate:
        raise InputError("batch takes a model of one variable: leave it out.")
    layout = Layout.of(model, fixed)
    if likelihood == Full() and (batch or smooths_in(layout) or networks_in(layout)):
        raise InputError(
            "The full likelihood has no terms to hold out, which Smooth, Network and batch= need: "
            "use likelihood='vecchia', which comes close to it."
        )
    ordered = tuple(name for name in model.params if name in fixed)
    return Settings(ordered, likelihood, optimizer, precision, chosen, batch)


def choose_pairs(pairs: Any, model: Model, data: Data, settings: Settings) -> Pairs:
    """This host's pairs. Under a joint likelihood they only start and scale the fit."""
    model = stationary(model)
    if settings.likelihood.is_joint:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            return select_for(Nearest(10), data, model.latent, settings.fixed, HostShard())
    pairs = Nearest(10) if pairs is None else pairs
    share = HostShard(settings.devices.rank, settings.devices.n_hosts)
    if not isinstance(pairs, Pairs):
        expect(pairs, PairRule, "Cutoff(150.0) or Nearest(10)")
        pairs = select_for(pairs, data, model.latent, settings.fixed, share)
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


def solve(
    problem: Problem, data: Data, integer_df: bool, bar: Progress, key: Any = None
) -> FitResult:
    """The result at the maximum, before any trial of its predictions."""
    rounded: Params = {}
    notes: list[str] = []
    finish: Any = functools.partial(find_optimum, problem, bar=bar)
    if needs_training(problem):
        training = Training(problem, generator_or_default(key), bar)
        optimum, finish, notes = training.run(), training.finish, training.notes
    else:
        optimum = scouted_optimum(problem, bar) or finish(problem.start())
    if integer_df and optimum.status is not Status.INTERRUPTED:
        rounded = _whole_values(problem, optimum.params)
        notes += [
            f"{name} was estimated as {float(optimum.params[name]):.4g}, then fixed at {value:g}."
            for name, value in rounded.items()
        ]
    if rounded:
        second = finish(optimum.params | rounded, tuple(rounded))
        optimum = dataclasses.replace(second, steps=optimum.steps + second.steps)
    optimum = problem.canonical(optimum)
    interrupted = optimum.status is Status.INTERRUPTED
    checks = FitChecks({}, (), ()) if interrupted else check_fit(problem, optimum, tuple(rounded))
    checks = checks._replace(notes=(*notes, *checks.notes))
    return result_of(problem, data, optimum, checks, tuple(rounded))


def result_of(
    problem: Problem, data: Data, optimum: Optimum, checks: FitChecks, held: tuple[str, ...] = ()
) -> FitResult:
    """The result at this optimum. `held` names what was fixed on the way, beside the user's."""
    settings = problem.settings
    pairs = None if settings.likelihood.is_joint else problem.pairs
    return FitResult(
        model=problem.restore(optimum.params),
        data=data,
        pairs=pairs,
        loglik=float(optimum.loglik) + problem.penalty_at(optimum.params),
        converged=optimum.status is Status.CONVERGED,
        message=optimum.status.value,
        n_pairs=int(settings.devices.from_all_hosts(0 if pairs is None else len(pairs)).sum()),
        likelihood=settings.likelihood.name,
        fixed=(*settings.fixed, *held),
        on_bound=checks.on_bound,
        unidentified=checks.unidentified,
        notes=checks.notes,
        steps=optimum.steps,
        neighbors=getattr(settings.likelihood, "neighbors", None),
    )


def _whole_values(problem: Problem, params: Params) -> Params:
    """The nearest whole value inside its support, of each free parameter that must be whole."""
    declared = problem.layout.declarations
    return {
        name: declared[name].nearest_whole(params[name])
        for name in problem.layout.free
        if declared[name].whole
    }
