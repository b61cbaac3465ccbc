"""The Vecchia likelihood as an object, and the choice of its terms."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Array, Float

from jaxsk._backend.devices import Devices
from jaxsk._backend.memory import require_memory
from jaxsk._backend.settings import own_settings
from jaxsk._backend.threads import n_cores
from jaxsk._core.arguments import as_count, as_names, expect
from jaxsk._core.errors import InputError
from jaxsk._core.layout import Layout, Params
from jaxsk._core.modules import check_names, surfaces_of
from jaxsk._core.parameters import is_traced
from jaxsk.conditioning.sets import LANES
from jaxsk.data import Data
from jaxsk.data.binding import bind_to_data
from jaxsk.data.checks import warn_of_duplicates
from jaxsk.latent.checks import check_values
from jaxsk.latent.observations import has_intervals
from jaxsk.likelihoods.derivatives import total
from jaxsk.likelihoods.known_errors import Conditionals, KnownErrorObjective, loglik_with_errors
from jaxsk.likelihoods.likelihood import Likelihood, Objectives
from jaxsk.likelihoods.varying.blocks import Blocks
from jaxsk.likelihoods.varying.objective import VaryingObjective
from jaxsk.likelihoods.varying.sums import varying_vecchia_sums
from jaxsk.likelihoods.vecchia.interval_objective import IntervalObjective
from jaxsk.likelihoods.vecchia.intervals import interval_sums
from jaxsk.likelihoods.vecchia.objective import VecchiaObjective
from jaxsk.likelihoods.vecchia.pure import vecchia_sums
from jaxsk.likelihoods.vecchia.terms import VecchiaTerms
from jaxsk.models import Model
from jaxsk.models.class_checks import MOMENTS, check_family, shifts_and_stretches
from jaxsk.pairs import Nearest, Pairs

NEIGHBORS = 30
_MATRICES = 12  # alive at once on each lane of each core, with room to spare
_PILOT_TERMS = 4_000  # a fit of many more terms than this starts on so many of them
_PILOT_NEIGHBORS = 7  # of intervals, whose every term is costly


@dataclasses.dataclass(frozen=True)
class Vecchia(Likelihood):
    """Vecchia's likelihood, of each observation given its nearest earlier ones.

    It comes close to the full likelihood, in linear time. It serves Gaussian and moment-matched
    models, transforms of a Gaussian field, and Gaussian copulas. The chances of counts, zeros and
    censored values come from expectation propagation.

    Args:
        neighbors: How many each observation is given. By default a fit takes that from
            `pairs=Nearest(k)`, or else uses 30.

    Example:
        >>> data = sk.Data([0.3, -0.1, 1.2], sk.Sites(x=[0.0, 1.0, 2.5]))
        >>> model = sk.Gaussian(sk.Exponential(2.0))
        >>> terms = sk.vecchia_terms(model, data, neighbors=2)
        >>> round(float(sk.loglik(model, data, terms, sk.likelihoods.Vecchia(2))), 3)
        -3.51
    """

    neighbors: int | None = None

    name: ClassVar[str] = "vecchia"
    is_joint: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.neighbors is not None:
            object.__setattr__(self, "neighbors", as_count(self.neighbors, "neighbors"))

    def check_model(self, model: Model, data: Data) -> None:
        if not (model.is_gaussian or model.transforms_gaussian):
            field = model.location_rule.dependence if model.has_margin else model
            raise InputError(
                f"{type(field).__name__} is no transform of a Gaussian field, and has no Vecchia "
                "likelihood: use likelihood='pairwise', a family such as TukeyGH, or MomentMatched."
            )
        check_family(model, () if model.transforms_gaussian else MOMENTS)
        check_values(model, data)

    def for_fit(self, data: Data, pairs: Any) -> tuple[Self, Data]:
        count = self._count(data, pairs)
        needed = 8 * count * (data.n_observed + _MATRICES * LANES * n_cores() * count)
        job = f"The Vecchia likelihood with {count:,} neighbours"
        require_memory(needed, job, f"use fewer, such as {NEIGHBORS}")
        return dataclasses.replace(self, neighbors=count), data

    def terms_follow_parameters(self, model: Model) -> bool:
        return model.latent.needs_lag

    def terms(
        self, model: Model, data: Data, given: Any, fixed: tuple[str, ...] = ()
    ) -> VecchiaTerms:
        if given is not None:
            expect(given, VecchiaTerms, "vecchia_terms(model, data)")
            given.check(data)
            is_inexact = has_intervals(model, data) or data.sites.error is not None
            if is_inexact and not given.has_intervals:
                raise InputError(
                    "The Vecchia terms were chosen for exact values, but these are counts, zeros "
                    "or limits, or have errors: call vecchia_terms with this model and these data."
                )
            self._count(data, given)
            return given
        if is_traced((model, data)):
            raise InputError(
                "Vecchia's neighbours are chosen on the host: call terms = vecchia_terms(model, "
                "data) outside jit, grad and vmap, and give those in place of the pairs."
            )
        with own_settings():
            return VecchiaTerms.of(model, data, self._count(data, None), fixed)

    def value(self, layout: Layout, params: Params, data: Data, terms: Any) -> Float[Array, ""]:
        if surfaces_of(layout.model(params)):
            return total(varying_vecchia_sums, layout, params, data, terms)
        if data.sites.error is not None:
            return loglik_with_errors(layout.model(params), data, Conditionals.of_vecchia(terms))
        return total(
            interval_sums if terms.has_intervals else vecchia_sums, layout, params, data, terms
        )

    def objectives(
        self, model: Model, layout: Layout, data: Data, pairs: Pairs, dtype: Any, devices: Devices
    ) -> Objectives:
        terms = self.terms(model, data, None, layout.fixed)
        if _in_blocks(model, terms, dtype, devices):
            blocks = functools.partial(Blocks.of_vecchia, model, data, terms)
            whole = some = VaryingObjective(layout, blocks(None, dtype, devices))
            if len(terms.points) >= 6 * _PILOT_TERMS:
                some = whole.over(blocks(_PILOT_TERMS, dtype, devices))
            tolerance = 1e-5 if terms.has_intervals else 1e-7
            return Objectives(whole, some, pairs, tolerance, terms.n_merged)
        if data.sites.error is not None:
            plain = KnownErrorObjective(layout, data, Conditionals.of_vecchia(terms))
            return Objectives(plain, plain, pairs, 1e-7, terms.n_merged)
        if terms.has_intervals:
            few = IntervalObjective(
                model, layout, data, terms.nearest(_PILOT_NEIGHBORS), _PILOT_TERMS
            )
            return Objectives(
                IntervalObjective(model, layout, data, terms), few, pairs, 1e-5, terms.n_merged
            )
        exact = VecchiaObjective(model, layout, data, terms)
        if len(terms.points) < 6 * _PILOT_TERMS:
            return Objectives(exact, exact, pairs, 1e-8, terms.n_merged)
        pilot = VecchiaObjective(model, layout, data, terms, _PILOT_TERMS)
        return Objectives(exact, pilot, pairs, 1e-6, terms.n_merged)

    def _count(self, data: Data, given: Any) -> int:
        """The number of neighbours, on which this object and any rule or terms must agree."""
        most = max(len(data.sites) * data.n_variables - 1, 1)
        if given is None:
            return min(self.neighbors or NEIGHBORS, most)
        if isinstance(given, VecchiaTerms):
            count = given.n_neighbors
        elif isinstance(given, Nearest) and given == Nearest(given.k, given.max_pairs):
            count = min(given.k, most)
        else:
            raise InputError(
                f"The Vecchia likelihood takes a number of neighbours, as in Nearest({NEIGHBORS}), "
                f"and no other choice of pairs or weights, but got {given!r:.60}."
            )
        if self.neighbors is not None and min(self.neighbors, most) != count:
            raise InputError(
                f"{self!r} and {given!r} disagree: give the number of neighbours once."
            )
        return count


def _in_blocks(model: Model, terms: VecchiaTerms, dtype: Any, devices: Devices) -> bool:
    """Whether the terms are kept on the devices, and not gathered by the host for each call."""
    is_plain = dtype is np.float64 and devices.is_default
    is_transform = model.transforms_gaussian and not model.is_gaussian
    if model.is_multivariate or not (
        is_transform or model.has_margin or shifts_and_stretches(model)
    ):
        if dtype is not np.float64 or devices.count > 1:
            raise InputError(
                f"The Vecchia likelihood of a {type(model).__name__} runs in float64 on one "
                "device: leave dtype and devices out."
            )
        return False
    shares_factors = terms.replicates.shape[1] > 4  # which blocks would work out for each replicate
    is_quicker = devices.platform != "cpu" and not shares_factors
    return bool(surfaces_of(model)) or is_quicker or not is_plain


def vecchia_terms(
    model: Model, data: Data, neighbors: int = NEIGHBORS, fixed: Iterable[str] | str = ()
) -> VecchiaTerms:
    """Orders the observations and finds the neighbours of each, for `loglik` and `factor`.

    It runs on the host, as the choice of pairs does. The terms then serve any parameters, and any
    values that have the same sites and gaps.

    Args:
        model: The field. With direction or time, its correlation tells which sites are near.
        data: The observations.
        neighbors: How many earlier observations each is given.
        fixed: As for `fit`. Where it holds the nugget at 0, rows at one place count as their mean.

    Returns:
        A pytree, which compiled code may take as an argument or close over.

    Example:
        >>> data = sk.Data([0.3, -0.1, 1.2], sk.Sites(x=[0.0, 1.0, 2.5]))
        >>> model = sk.Gaussian(sk.Exponential(2.0))
        >>> terms = sk.vecchia_terms(model, data, neighbors=2)
        >>> round(float(sk.loglik(model, data, terms, likelihood="vecchia")), 3)
        -3.51
    """
    expect(data, Data, "Data(values, sites)")
    if is_traced((model, data)):
        raise InputError("vecchia_terms runs on the host: call it outside jit, grad and vmap.")
    if not data.n_observed:
        raise InputError("Every value is missing: give data with at least one observation.")
    with own_settings():
        model, names = bind_to_data(model, data), as_names(fixed, "fixed parameter")
        check_names(model, names)
        likelihood, _ = Vecchia(neighbors).for_fit(data, None)
        likelihood.check_model(model, data)
        terms = likelihood.terms(model, data, None, names)
    warn_of_duplicates(data, terms.n_merged)
    return terms
