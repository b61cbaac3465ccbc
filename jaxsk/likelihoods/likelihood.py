"""What every kind of likelihood offers: a pure value, and a fast path for fits."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

from jaxtyping import Array, Float

from jaxsk._backend.devices import Devices
from jaxsk._core.layout import Layout, Params
from jaxsk.data import Data
from jaxsk.latent.checks import check_values
from jaxsk.likelihoods.objective import Objective
from jaxsk.models import Model
from jaxsk.models.class_checks import MOMENTS, check_family
from jaxsk.pairs import Pairs


class Objectives(NamedTuple):
    """The fast path of one fit.

    Attributes:
        exact: The likelihood itself.
        pilot: A cheaper one with nearly the same maximum, or else the same object.
        pilot_pairs: The pairs that the pilot sums, or that stand in for it.
        tolerance: The whitened gradient at which a fit in float64 may stop.
        n_merged: How many observations were merged with another at their place.
    """

    exact: Objective
    pilot: Objective
    pilot_pairs: Pairs
    tolerance: float = 1e-10
    n_merged: int = 0


@dataclasses.dataclass(frozen=True)
class Likelihood(abc.ABC):
    """A kind of log likelihood. Its terms, such as pairs, are chosen on the host."""

    name: ClassVar[str]
    # It is the joint density of the data, or close to that, and no sum over pairs.
    is_joint: ClassVar[bool] = False

    def check_model(self, model: Model, data: Data) -> None:
        """Refuses a model that has no such likelihood, and data too large for it."""
        check_family(model, MOMENTS if model.is_gaussian else ())
        check_values(model, data)

    def for_fit(self, data: Data, pairs: Any) -> tuple[Self, Data]:
        """This likelihood and the data as a fit uses them, given its argument `pairs`."""
        return self, data

    def terms_follow_parameters(self, model: Model) -> bool:
        """Whether a fit must choose the terms again once it knows the parameters roughly."""
        return False

    @abc.abstractmethod
    def terms(self, model: Model, data: Data, given: Any, fixed: tuple[str, ...] = ()) -> Any:
        """What `value` sums over: those `given`, once checked, or else a fit's own."""

    @abc.abstractmethod
    def value(self, layout: Layout, params: Params, data: Data, terms: Any) -> Float[Array, ""]:
        """The log likelihood as a pure function, with derivatives of any order."""

    @abc.abstractmethod
    def objectives(
        self, model: Model, layout: Layout, data: Data, pairs: Pairs, dtype: Any, devices: Devices
    ) -> Objectives:
        """The fast path. A joint likelihood may use the `pairs` to start and scale the fit."""
