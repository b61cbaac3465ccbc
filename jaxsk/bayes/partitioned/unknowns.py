"""The parameters that the sampler draws: the model's, and those of the AR(1) between days."""

from typing import Any

import equinox as eqx

from jaxsk._core.layout import Layout
from jaxsk._core.modules import values_of
from jaxsk._core.parameters import Interval, Parameter, parameter
from jaxsk.models import Model

_CORRELATION = Interval(-1.0, 1.0)


class Persistence(eqx.Module):
    """The correlation, from one day to the next, of the normal scores of σ, z and the knots."""

    persistence_variance: Parameter = parameter(0.0, _CORRELATION)
    persistence_z: Parameter = parameter(0.0, _CORRELATION)
    persistence_knots: Parameter = parameter(0.0, _CORRELATION)

    @property
    def params(self) -> dict[str, float]:
        return {name: float(value) for name, value in values_of(self).items()}


class Unknowns(eqx.Module):
    """A model with its persistence, which is `None` for independent days."""

    model: Model
    persistence: Persistence | None

    @property
    def params(self) -> dict[str, Parameter]:
        return values_of(self)

    def layout(self, fixed: tuple[str, ...]) -> Layout:
        module: Any = self  # a layout asks a model for nothing but its parameters
        return Layout.of(module, fixed)
