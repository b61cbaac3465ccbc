"""A log likelihood as a term of any NumPyro model."""

import math
import numbers
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.arguments import expect
from jaxsk._core.errors import InputError, warn
from jaxsk._core.layout import Layout, Params
from jaxsk._core.modules import evolve, surfaces_of
from jaxsk._core.parameters import is_traced
from jaxsk.bayes.adjusted_likelihood import AdjustedLikelihood
from jaxsk.bayes.adjustment import Adjustment
from jaxsk.data import Data
from jaxsk.data.binding import bind_to_data
from jaxsk.likelihoods.likelihood import Likelihood
from jaxsk.likelihoods.loglik import as_likelihood, check_terms
from jaxsk.likelihoods.vecchia.terms import VecchiaTerms
from jaxsk.models import Model
from jaxsk.models.validity import is_valid
from jaxsk.pairs import Pairs
from jaxsk.surfaces.evaluation import OutsideSupport
from jaxsk.uncertainty import Uncertainty

# NumPyro runs a model many times.
_KNOWN: weakref.WeakKeyDictionary[Uncertainty, Adjustment] = weakref.WeakKeyDictionary()


def factor(
    name: str,
    model: Model,
    data: Data,
    pairs: Pairs | VecchiaTerms | None,
    adjustment: Uncertainty | Adjustment | float | None = None,
    likelihood: str | Likelihood = "pairwise",
) -> None:
    """Adds the log likelihood of `data` to a NumPyro model, in the caller's precision.

    Parameters that are not those of a valid field get −∞, which NUTS reports as a divergence.

    Args:
        name: The name of the NumPyro site.
        model: A field whose parameters may be NumPyro samples, such as
            `result.model.replace(scale=scale)`.
        data: The observations.
        pairs: What a rule selected from them, such as `result.pairs`; or what `vecchia_terms`
            did, which gives the Vecchia likelihood.
        adjustment: Pairs overlap, so that with `None` their posterior is far too narrow. The
            `Uncertainty` of a fit of these data and pairs adjusts the curvature, and
            `Adjustment(uncertainty, "magnitude")` the magnitude; both use the fit's kind of
            likelihood. A number multiplies the log likelihood. The full and Vecchia likelihoods
            need none.
        likelihood: As for `loglik`, where no fit's adjustment tells it.

    Returns:
        Nothing: like `numpyro.factor`, it adds a site to the model that is being traced.

    Example:
        >>> import numpyro
        >>> data = sk.Data([0.3, -0.1, 1.2], sk.Sites(x=[0.0, 1.0, 2.5]))
        >>> model = sk.Gaussian(sk.Exponential(2.0))
        >>> def program():
        ...     loc = numpyro.sample("loc", numpyro.distributions.Normal(0.0, 10.0))
        ...     sk.factor("field", model.replace(loc=loc), data, None, likelihood="full")
        >>> list(numpyro.handlers.trace(numpyro.handlers.seed(program, 0)).get_trace())
        ['loc', 'field']
    """
    import numpyro

    expect(data, Data, "Data(values, sites)")
    expect(model, Model, "StudentT(Exponential())")
    with jax.ensure_compile_time_eval():  # so that parameters that are not samples stay known
        model = model.for_variables(data.n_variables)
    valid = is_valid(model, data.sites.space)
    # NumPyro first runs a model on concrete, random values, and no prior can keep those inside the
    # region of `cross`. So they are not refused.
    if not is_traced(valid) and not valid:
        numpyro.factor(name, -jnp.inf)
        return
    try:
        with jax.ensure_compile_time_eval():
            model = bind_to_data(model, data)
    except OutsideSupport:
        numpyro.factor(name, -jnp.inf)
        return
    adjusted = _likelihood(model, data, pairs, adjustment, as_likelihood(likelihood, pairs))
    value = _compiled(adjusted, model.params)
    if surfaces_of(model):  # which are NaN where they leave their supports
        valid &= ~jnp.isnan(value)
    numpyro.factor(name, jnp.where(valid, value, -jnp.inf))


@jax.jit
def _compiled(likelihood: AdjustedLikelihood, params: Params) -> Float[Array, ""]:
    return likelihood(params)


def _likelihood(
    model: Model, data: Data, pairs: Any, adjustment: Any, kind: Likelihood
) -> AdjustedLikelihood:
    if isinstance(adjustment, Uncertainty):
        if adjustment not in _KNOWN:
            _KNOWN[adjustment] = Adjustment(adjustment)
        adjustment = _KNOWN[adjustment]
    if isinstance(adjustment, Adjustment):
        adjustment.check(model, data, pairs)
        return evolve(AdjustedLikelihood.of(adjustment.result, adjustment), data=data)
    terms = check_terms(kind, model, data, pairs)
    if model.jumps_at_location and is_traced(
        model if model.has_margin else (model.loc, model.beta)
    ):
        warn(
            f"The likelihood of {type(model).__name__} jumps in loc and beta, which gradients do "
            "not see: give adjustment= the Uncertainty of a fit, or fix them."
        )
    return AdjustedLikelihood(
        kind, Layout.of(model, model.params), data, terms, _weight(adjustment)
    )


def _weight(adjustment: Any) -> Any:
    if adjustment is None:
        return 1.0
    is_number = isinstance(adjustment, numbers.Real | np.ndarray | jax.Array)
    if is_number and not isinstance(adjustment, bool) and not np.ndim(adjustment):
        if is_traced(adjustment) or 0 < float(adjustment) < math.inf:
            return adjustment
        raise InputError(f"A magnitude is a positive number, such as 0.1, not {adjustment}.")
    raise InputError(
        "adjustment takes godambe(result, key=key), Adjustment(that, 'magnitude'), a number or "
        f"None, not {type(adjustment).__name__}."
    )
