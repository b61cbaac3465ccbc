"""The log likelihood as a pure function, and likelihoods by name."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsk._backend.devices import platform_of
from jaxsk._backend.shards import on_own_shard
from jaxsk._core.arguments import expect
from jaxsk._core.errors import unknown_name
from jaxsk._core.layout import Layout
from jaxsk._core.modules import surfaces_of
from jaxsk._core.parameters import is_traced
from jaxsk.data import Data
from jaxsk.data.binding import bind_to_data
from jaxsk.likelihoods.full import Full
from jaxsk.likelihoods.likelihood import Likelihood
from jaxsk.likelihoods.pairwise import Conditional, Pairwise
from jaxsk.likelihoods.vecchia.likelihood import Vecchia
from jaxsk.likelihoods.vecchia.terms import VecchiaTerms
from jaxsk.models import Model
from jaxsk.models.validity import is_valid
from jaxsk.pairs import Pairs

LIKELIHOODS: dict[str, type[Likelihood]] = {
    kind.name: kind for kind in (Pairwise, Conditional, Full, Vecchia)
}


def loglik(
    model: Model,
    data: Data,
    pairs: Pairs | VecchiaTerms | None = None,
    likelihood: str | Likelihood = "pairwise",
) -> Float[Array, ""]:
    """The log likelihood of the data, over all replicates, in the caller's precision.

    It works under `jit`, `grad`, `vmap`, `hessian` and `shard_map`, in the model and in the data's
    values. Terms are summed in chunks, and the gradient in the same pass, so memory stays flat.

    Args:
        model: The field.
        data: The observations. A pair with a missing value adds nothing.
        pairs: What a rule selected from these data, or what `vecchia_terms` did. The full
            likelihood takes none.
        likelihood: `"pairwise"` is the weighted sum of log f(z₁, z₂), and `"conditional"` that of
            log f(z₁ | z₂) + log f(z₂ | z₁). `"full"` and `"vecchia"` are as for `fit`; Vecchia
            terms imply the latter. An object from `jaxsk.likelihoods` serves as well as its name.

    Returns:
        One number. It is −∞ at traced parameters that are not those of a valid field; concrete
        ones are refused.

    Example:
        >>> data = sk.Data([0.3, -0.1, 1.2], sk.Sites(x=[0.0, 1.0, 2.5]))
        >>> model = sk.Gaussian(sk.Exponential(2.0))
        >>> round(float(sk.loglik(model, data, likelihood="full")), 3)
        -3.51
    """
    expect(data, Data, "Data(values, sites)")
    kind = as_likelihood(likelihood, pairs)
    model = bind_to_data(model, data)
    terms = check_terms(kind, model, data, pairs)
    value = compiled_value(kind, Layout.of(model, model.params), model.params, data, terms)
    if not is_traced(model):
        return value
    is_field = is_valid(model, data.sites.space, strict=False)
    if surfaces_of(model):  # which are NaN where they leave their supports
        is_field &= ~jnp.isnan(value)
    return jnp.where(is_field, value, -jnp.inf)


def as_likelihood(likelihood: str | Likelihood, pairs: Any = None) -> Likelihood:
    """The object that a name stands for. Vecchia terms turn the default into their own kind."""
    if not isinstance(likelihood, Likelihood):
        if not isinstance(likelihood, str) or likelihood not in LIKELIHOODS:
            raise unknown_name("likelihood", likelihood, LIKELIHOODS)
        likelihood = LIKELIHOODS[likelihood]()
    if isinstance(pairs, VecchiaTerms) and likelihood == Pairwise():
        return Vecchia()
    return likelihood


def check_terms(likelihood: Likelihood, model: Model, data: Data, given: Any) -> Any:
    """The terms that a caller gave for a bound model, ready for `Likelihood.value`."""
    likelihood.check_model(model, data)
    return likelihood.terms(model, data, given)


def compiled_value(likelihood: Likelihood, layout: Layout, *inputs: Any) -> Array:
    return _value_on(platform_of(), likelihood, layout, *inputs)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _value_on(platform: str, likelihood: Likelihood, layout: Layout, *inputs: Any) -> Array:
    """The platform only tells programs apart: each sum asks for it again."""
    inputs = jax.tree.map(jnp.asarray, inputs)  # which `jit` does, unless it is disabled
    return on_own_shard(functools.partial(likelihood.value, layout), *inputs)
