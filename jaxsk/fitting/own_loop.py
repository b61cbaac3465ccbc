"""For a user's own optimisation: free coordinates to start from, and a result to end with."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, cast

import jax.numpy as jnp
from jaxtyping import Array

from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import as_list, expect
from jaxsk._core.bijections import bijection_of
from jaxsk._core.errors import InputError, warn
from jaxsk._core.modules import check_names, declarations_of, evolve, with_values
from jaxsk._core.parameters import as_parameter
from jaxsk.data import Data
from jaxsk.fitting.fit import prepare, result_of, set_up
from jaxsk.fitting.fit_checks import FitChecks, check_fit
from jaxsk.fitting.optimizer.minimize import Status
from jaxsk.fitting.optimum import find_optimum
from jaxsk.fitting.problem import Optimum, Problem
from jaxsk.fitting.result import FitResult
from jaxsk.fitting.surfaces.training import needs_training
from jaxsk.likelihoods.likelihood import Likelihood
from jaxsk.likelihoods.varying.objective import VaryingObjective
from jaxsk.likelihoods.vecchia.terms import VecchiaTerms
from jaxsk.models import Model
from jaxsk.models.class_checks import with_settings
from jaxsk.pairs import PairRule, Pairs
from jaxsk.prediction.targets import with_used_covariates
from jaxsk.surfaces.evaluation import bind_surfaces

_NEAR = 0.5  # rough standard errors from the maximum, within which a model counts as converged


def unconstrained(
    model: Model, fixed: Iterable[str] | str = (), data: Data | None = None
) -> tuple[dict[str, Array], Callable[[Mapping[str, Array]], Model]]:
    """The free parameters as real arrays, and a function that leads back to a model.

    A parameter on a half line stands as a logarithm, and one on an interval as a logit. One that
    lies on the end of its support, as the default nugget does, starts 0.001 inside.

    Args:
        model: The start, with the values of the fixed parameters.
        fixed: The names of the parameters that keep the model's values.
        data: If given, the model gets a coefficient for each covariate and an entry for each
            variable, and keeps to what is valid on the data's space, as in `fit`.

    Returns:
        A dict of arrays by name, and a function of such a dict that works under `jit` and `grad`.
        Any real arrays give a valid field, except that with unequal lengthscales `cross` has a
        narrower region than all correlations; outside it `loglik` is −∞.

    Example:
        >>> free, to_model = sk.unconstrained(sk.Gaussian(sk.Exponential(2.0)), fixed=["nugget"])
        >>> sorted(free)
        ['lengthscale', 'loc', 'scale']
        >>> round(float(to_model(free).params["lengthscale"]), 4)
        2.0
    """
    expect(model, Model, "StudentT(Exponential())")
    names, limits = tuple(map(str, as_list(fixed))), {}
    if isinstance(fixed, dict):
        model = model.replace(**fixed)
    if data is not None:
        expect(data, Data, "Data(values, sites)")
        model = prepare(model, data, names, fixed)
        limits = model.latent.limits(data.sites.space)
    check_names(model, names)
    names, params = with_settings(model, names), model.params
    bijections = {
        name: bijection_of(declaration, limits.get(name), jnp.shape(params[name]))
        for name, declaration in declarations_of(model).items()
        if name not in names
    }

    def to_model(free: Mapping[str, Array]) -> Model:
        if free.keys() != bijections.keys():
            raise InputError(f"Give one array for each of {', '.join(bijections)}, and no other.")
        values = {name: bijections[name].forward(jnp.asarray(x) * 1.0) for name, x in free.items()}
        return with_values(model, {name: as_parameter(x) for name, x in values.items()})

    start = {name: bijections[name].inverse(params[name]) for name in bijections}
    return {name: jnp.asarray(x, float) for name, x in start.items()}, to_model


def as_result(
    model: Model,
    data: Data,
    pairs: PairRule | Pairs | VecchiaTerms | None = None,
    fixed: Iterable[str] | str = (),
    likelihood: str | Likelihood = "pairwise",
) -> FitResult:
    """Wraps a model that was fitted elsewhere as the result that `godambe` and `save` take.

    The model is kept as it is. It counts as converged if the maximum lies within about half a
    standard error of it, which costs a short fit from there. Otherwise there is a warning. A model
    with a free `Network`, or a `Smooth` with no penalty, is not checked.

    Args:
        model: The estimates.
        data, pairs, fixed, likelihood: Those of the loop that found them, as `fit` takes them.

    Returns:
        What `fit` would, with this model and its log likelihood.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> model = sk.fit(sk.Gaussian(sk.Exponential()), data).model  # or from your own loop
        >>> sk.as_result(model, data).converged
        True
    """
    expect(model, Model, "StudentT(Exponential())")
    expect(data, Data, "Data(values, sites)")
    with own_settings():
        model, data, fixed = _as_fitted(model, data, fixed)
        problem, data = set_up(model, data, pairs, fixed, likelihood)
        params = problem.model.params
        if needs_training(problem):
            return _unchecked(problem, data)
        best = find_optimum(problem, params)
        if best.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        loglik = problem.objective(params).loglik
        if not math.isfinite(loglik):
            raise InputError("The likelihood of this model is not finite: fit it to these data.")
        gain = best.loglik - loglik
        is_near = gain * data.n_observed / problem.objective.weight < _NEAR**2
        converged = is_near and best.status is Status.CONVERGED
        checks = check_fit(problem, best, ()) if converged else FitChecks({}, (), ())
        result = result_of(problem, data, best, checks)
    message = "The model lies at the maximum." if converged else best.status.value
    if not is_near:
        message = f"The log likelihood can still rise by {gain:.3g}: run fit from this model."
    if not converged:
        warn(f"The model has not converged. {message}")
    given = prepare(model, data, problem.settings.fixed, fixed)
    return dataclasses.replace(
        result, model=given, loglik=loglik, converged=converged, message=message, steps=0
    )


def _as_fitted(model: Model, data: Data, fixed: Any) -> tuple[Model, Data, Any]:
    """With no `beta`, the loop has fitted none: the covariates go, or else get slopes of 0."""
    if model.location_rule.uses_covariates:
        return model, data, fixed
    data = evolve(data, sites=with_used_covariates(data.sites, bind_surfaces(model, data.sites)))
    sloped = model.location_rule.with_covariates(data.sites.covariate_names)
    if sloped is model:
        return model, data, fixed
    held = fixed | {"beta": sloped.beta} if isinstance(fixed, dict) else [*as_list(fixed), "beta"]
    return sloped, data, held


def _unchecked(problem: Problem, data: Data) -> FitResult:
    """Networks, and smooth surfaces whose penalty is not known, are meant to be at no maximum."""
    if problem.penalties:
        problem.set_penalties({name: x or 0.0 for name, x in problem.penalties.items()})
    params = problem.model.params
    point = problem.gradient_at(problem.box.encode(params), problem.objective)
    if point is None:
        raise InputError("The likelihood of this model is not finite: fit it to these data.")
    value = cast(VaryingObjective, problem.objective).value_and_gradient(params)[0]
    optimum = Optimum(params, value, point, Status.CONVERGED, 0)
    result = result_of(problem, data, optimum, FitChecks({}, (), ()))
    return dataclasses.replace(result, message="The model was trained elsewhere, and not checked.")
