"""What every surface offers."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.arguments import as_list, as_names
from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.modules import evolve, hash_of
from jaxsk._core.parameters import Declaration, Parameter, Varying, is_traced
from jaxsk.surfaces.inputs import Column, Extent, SiteInputs, find_columns, offsets_of, read_columns
from jaxsk.surfaces.links import LINKS, SurfaceLink


class Surface(Varying):
    """A parameter as a function of some inputs: its link's value at a predictor.

    The first coefficient is an intercept. A surface is bound to the first sites that it meets, and
    from then on keeps their `extent`, so that a fitted one means the same at any other sites.

    Attributes:
        names: The inputs, as they were given.
        link: The name of the link, where one was given.
        parameter: The declaration of the parameter that it stands for.
        columns, extent: Once it is bound, what the names mean, and where the inputs lay.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    link: str | None = eqx.field(static=True)
    parameter: Declaration = eqx.field(static=True, repr=False)
    columns: tuple[Column, ...] | None = eqx.field(static=True, repr=False)
    extent: Extent | None = eqx.field(static=True, repr=False)

    # Each coefficient has a meaning of its own, and summaries list it.
    is_parametric: ClassVar[bool] = False
    # The predictor is linear in the coefficients, so that they have standard errors.
    is_linear: ClassVar[bool] = True
    # Its values are points, and no parameter.
    gives_points: ClassVar[bool] = False

    @abc.abstractmethod
    def predictor(self, inputs: Float[Array, "n k"]) -> Float[Array, " n"]:
        """The value before the link."""

    @abc.abstractmethod
    def labels(self, count: int) -> list[str]:
        """A name for each of its `count` coefficients."""

    @abc.abstractmethod
    def strides(self, unit: float) -> Float[np.ndarray, " coefficients"]:
        """A long step in each coefficient, where `unit` is one in the predictor."""

    @abc.abstractmethod
    def size_for(self, n_columns: int) -> int:
        """How many coefficients it has with so many columns of inputs."""

    def __call__(self, inputs: Float[Array, "n k"]) -> Float[Array, " n"]:
        return self.linked.value(self.predictor(inputs))

    @property
    def linked(self) -> SurfaceLink:
        return SurfaceLink.of(self.parameter.support, self.link)

    @property
    def title(self) -> str:
        """What summaries call it."""
        return f"{type(self).__name__}({', '.join(self.names)})"

    @property
    def declaration(self) -> Declaration:
        return Declaration(surface=self)

    def standing_for(self, declaration: Declaration) -> Self:
        SurfaceLink.of(declaration.support, self.link)
        return evolve(self, parameter=dataclasses.replace(declaration, chart=None))

    def with_coefficients(self, coefficients: Parameter) -> Self:
        return evolve(self, coefficients=coefficients)

    def check(self) -> None:
        """Refuses a number of coefficients that does not suit the inputs."""
        shape = jnp.shape(self.coefficients)
        size = shape[-1] if shape and not self.columns else self.size_for(len(self.columns or ()))
        if shape != (size,):
            labels = ", ".join(self.labels(size)[:12]) + (", …" if size > 12 else "")
            raise InputError(
                f"{self.title} has coefficients of shape {shape}: give {size:,} ({labels})."
            )

    def bind(self, sites: SiteInputs) -> Self:
        """The surface with its inputs found among these sites, unless it has met others before.

        Coefficients that are all 0 stand for none, and give way to those of a flat surface.
        """
        if self.extent is not None:
            return self
        columns = find_columns(self.names, sites)
        if not columns:
            raise InputError(f"The inputs of {self.title} have one class alone: leave them out.")
        bound = evolve(self, columns=columns)
        if not is_traced(sites) and len(sites.points):
            bound = evolve(bound, extent=Extent.of(bound.inputs(sites)))
        if not is_traced(self) and not self.coefficients.any():
            zeros = np.zeros(self.size_for(len(columns)))
            zeros[0] = self.linked.predictor(self.linked.neutral)
            bound = bound.with_coefficients(zeros)
        bound.check()
        return bound

    def inputs(self, sites: SiteInputs) -> Float[Any, "#replicates sites k"]:
        """Those of a bound surface at these sites."""
        return read_columns(self.columns or (), sites, self.extent)

    def measured(self, sites: SiteInputs) -> Self:
        """With an extent in any case: it has none if its sites were traced when it met them."""
        return self if self.extent else evolve(self, extent=Extent.of(self.inputs(sites)))

    def typical(self) -> Float[Array, ""]:
        """The value where the inputs are at their means."""
        return self(jnp.asarray(self.bounds.centre)[None])[0]

    def flat(self, value: Any) -> Float[np.ndarray, " coefficients"]:
        """The coefficients with which the parameter has this value at every site."""
        coefficients = np.zeros(len(self.coefficients))
        coefficients[0] = self.linked.predictor(value)
        return coefficients

    def centred(self, covariates: Mapping[str, float]) -> Self:
        """The surface as a fit holds it, of covariates from which these means were taken."""
        offsets = offsets_of(self.columns or (), covariates)
        return evolve(self, extent=self.bounds.moved(offsets))

    def centring_shift(self, coefficients: Parameter) -> Parameter:
        """What must be added to the coefficients, for `centred` to have the same values."""
        return 0 * coefficients

    @property
    def bounds(self) -> Extent:
        """The `extent` of a surface that must be bound."""
        if self.extent is None:
            raise InputError(f"{self.title} has met no sites yet: fit the model, or call model.at.")
        return self.extent

    def _start(self, names: tuple[Any, ...], link: str | None) -> None:
        """Sets the fields that all surfaces have, in a constructor."""
        listed = [name for each in names for name in as_list(each)]
        kind = type(self).__name__
        if not listed or not all(isinstance(name, str) for name in listed):
            raise InputError(
                f"{kind} takes the names of covariates or coordinates, such as 'elevation' or "
                f"'x', 'y', but got {names!r:.60}."
            )
        if link is not None and link not in LINKS:
            raise unknown_name("link", link, LINKS)
        self.names, self.link = as_names(listed, "input"), link
        self.parameter, self.columns, self.extent = Declaration(), None, None

    def __hash__(self) -> int:
        return hash_of(self)

    def __repr__(self) -> str:
        return self.title
