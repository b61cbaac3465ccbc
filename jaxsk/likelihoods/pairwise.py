"""The composite likelihoods that sum over pairs of observations."""

import dataclasses
import functools
import math
from typing import Any, ClassVar, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._backend.devices import Devices
from jaxsk._core.layout import Layout, Params
from jaxsk._core.modules import surfaces_of
from jaxsk.data import Data
from jaxsk.latent.checks import check_values
from jaxsk.latent.observations import goes_through_latent
from jaxsk.likelihoods.chunk_sums import pair_sums
from jaxsk.likelihoods.derivatives import total
from jaxsk.likelihoods.known_errors import Conditionals, KnownErrorObjective, loglik_with_errors
from jaxsk.likelihoods.latent.pairwise import latent_pair_sums
from jaxsk.likelihoods.latent.pairwise_objective import LatentPairObjective
from jaxsk.likelihoods.likelihood import Likelihood, Objectives
from jaxsk.likelihoods.pair_terms import check_pairs, with_lags
from jaxsk.likelihoods.pairwise_objective import PairwiseObjective
from jaxsk.likelihoods.varying.blocks import Blocks
from jaxsk.likelihoods.varying.objective import VaryingObjective
from jaxsk.likelihoods.varying.sums import varying_pair_sums
from jaxsk.models import Model
from jaxsk.models.class_checks import MOMENTS, check_family
from jaxsk.pairs import Pairs

PairObjective: TypeAlias = (
    PairwiseObjective | LatentPairObjective | KnownErrorObjective | VaryingObjective
)
_PILOT_ROWS = 100_000  # a fit of many more rows than this starts on so many of them


@dataclasses.dataclass(frozen=True)
class OverPairs(Likelihood):
    """A weighted sum over `Pairs`, in every replicate."""

    is_conditional: ClassVar[bool]

    def check_model(self, model: Model, data: Data) -> None:
        needs = ("logpdf",) if self.is_conditional else ()
        check_family(model, MOMENTS if model.is_gaussian else needs)
        check_values(model, data)

    def terms(self, model: Model, data: Data, given: Any, fixed: tuple[str, ...] = ()) -> Pairs:
        check_pairs(given, data)
        return with_lags(model, data, given)

    def value(self, layout: Layout, params: Params, data: Data, terms: Pairs) -> Float[Array, ""]:
        if not len(terms):
            return jnp.zeros(())
        if surfaces_of(layout.model(params)):
            own = functools.partial(varying_pair_sums, self.is_conditional)
            return total(own, layout, params, data, terms)
        if data.sites.error is not None:
            conditionals = Conditionals.of_pairs(data, terms, self.is_conditional)
            return loglik_with_errors(layout.model(params), data, conditionals)
        sums = latent_pair_sums if goes_through_latent(layout.model(params), data) else pair_sums
        return total(functools.partial(sums, self.is_conditional), layout, params, data, terms)

    def objectives(
        self, model: Model, layout: Layout, data: Data, pairs: Pairs, dtype: Any, devices: Devices
    ) -> Objectives:
        def objective(pairs: Pairs) -> PairObjective:
            return pair_objective(model, layout, data, pairs, self.is_conditional, dtype, devices)

        exact, fewest = objective(pairs), devices.from_all_hosts(len(pairs)).min()
        step = int(min(exact.n_rows / _PILOT_ROWS, fewest / 1000))
        if step < 4:
            return Objectives(exact, exact, pairs)
        some = every_nth(pairs, step, data.n_variables)
        return Objectives(exact, objective(some), some)


@dataclasses.dataclass(frozen=True)
class Pairwise(OverPairs):
    """The pairwise composite likelihood, Σ weight·log f(z₁, z₂), which every family has.

    It takes no arguments, and stands for `likelihood="pairwise"`, the default.

    Example:
        >>> data = sk.Data([0.3, -0.1, 1.2], sk.Sites(x=[0.0, 1.0, 2.5]))
        >>> model = sk.Gaussian(sk.Exponential(2.0))
        >>> pairs = sk.Nearest(1).select(data)
        >>> round(float(sk.loglik(model, data, pairs, sk.likelihoods.Pairwise())), 3)
        -4.434
    """

    name: ClassVar[str] = "pairwise"
    is_conditional: ClassVar[bool] = False


@dataclasses.dataclass(frozen=True)
class Conditional(OverPairs):
    """The conditional composite likelihood, Σ weight·(log f(z₁ | z₂) + log f(z₂ | z₁)).

    It takes no arguments, and stands for `likelihood="conditional"`. The family needs a `logpdf`.

    Example:
        >>> data = sk.Data([0.3, -0.1, 1.2], sk.Sites(x=[0.0, 1.0, 2.5]))
        >>> model = sk.Gaussian(sk.Exponential(2.0))
        >>> pairs = sk.Nearest(1).select(data)
        >>> round(float(sk.loglik(model, data, pairs, sk.likelihoods.Conditional())), 3)
        -4.418
    """

    name: ClassVar[str] = "conditional"
    is_conditional: ClassVar[bool] = True


def pair_objective(
    model: Model,
    layout: Layout,
    data: Data,
    pairs: Pairs,
    conditional: bool = False,
    dtype: Any = np.float64,
    devices: Devices | None = None,
) -> PairObjective:
    """The fast path that suits this model and these data."""
    devices = devices or Devices.of(None)
    # The latent path goes back to the host between the margins and the pairs.
    stays_on_device = devices.platform != "cpu" and goes_through_latent(model, data)
    if surfaces_of(model) or stays_on_device:
        blocks = Blocks.of_pairs(model, data, pairs, conditional, dtype, devices)
        return VaryingObjective(layout, blocks, model.jumps_at_location)
    if data.sites.error is not None:
        terms = Conditionals.of_pairs(data, pairs, conditional)
        return KnownErrorObjective(layout, data, terms, 2, devices)
    kind = LatentPairObjective if goes_through_latent(model, data) else PairwiseObjective
    return kind(model, layout, data, pairs, conditional, dtype, devices)


def every_nth(pairs: Pairs, step: int, n_variables: int) -> Pairs:
    """A sample of the pairs, at this step or a little more, that meets every pair of variables."""
    while math.gcd(step, n_variables) > 1:
        step += 1
    return pairs[np.arange(0, len(pairs), step)]
