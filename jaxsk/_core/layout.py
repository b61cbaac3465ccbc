"""Between a model and flat vectors of its numbers."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsk._core.modules import declarations_of, with_values
from jaxsk._core.parameters import Declaration, Parameter, is_traced

Params: TypeAlias = dict[str, Parameter]


@dataclasses.dataclass(frozen=True)
class Layout:
    """A model without its numbers, and which of them are free. Compiled code is keyed on this.

    Attributes:
        structure: The model's classes and settings.
        shapes: The name and shape of each parameter.
        free: The names of those that are estimated or differentiated.
        constants: Fixed values that the code is compiled for, so that it can use closed forms.
    """

    structure: Any
    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    free: tuple[str, ...]
    constants: tuple[tuple[str, float], ...]

    @classmethod
    def of(cls, model: Any, fixed: Collection[str] = ()) -> Self:
        params, declared = model.params, declarations_of(model)
        constants = tuple(
            (name, float(value))
            for name, value in params.items()
            if name in fixed and declared[name].specialize and _is_half_integer(value)
        )
        shapes = tuple((name, jnp.shape(value)) for name, value in params.items())
        free = tuple(name for name in params if name not in fixed)
        return cls(jax.tree.structure(model), shapes, free, constants)

    @classmethod
    def with_free(cls, model: Any, free: Collection[str]) -> Self:
        """The model's layout with only these parameters free."""
        return cls.of(model, [name for name in model.params if name not in free])

    @property
    def fixed(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.shapes if name not in self.free)

    def positions(self, names: Iterable[str]) -> Int[np.ndarray, " n"]:
        """Where these parameters lie among the free entries."""
        return np.array([k for name in names for k in range(self.size)[self.slices[name]]], int)

    def model(self, params: Mapping[str, Parameter]) -> Any:
        """The model with these values of all its parameters. Nothing is checked."""
        constants = {name: np.array(value) for name, value in self.constants}
        return with_values(self._blank, {**params, **constants})

    @functools.cached_property
    def _blank(self) -> Any:
        return jax.tree.unflatten(self.structure, [0.0] * self.structure.num_leaves)

    @functools.cached_property
    def declarations(self) -> dict[str, Declaration]:
        return declarations_of(self._blank)

    @functools.cached_property
    def entries(self) -> dict[str, Int[np.ndarray, " n"]]:
        """The flat positions of each free parameter's own entries.

        Those of `cross` are its upper half, and those of `weights` all but the last.
        """
        shapes = dict(self.shapes)

        def own(name: str) -> np.ndarray:
            positions = np.arange(math.prod(shapes[name]))
            if self.declarations[name].is_simplex:
                return positions[:-1]
            if not self._is_symmetric(name):
                return positions
            return positions.reshape(shapes[name])[np.triu_indices(shapes[name][0], 1)]

        return {name: own(name) for name in self.free}

    @functools.cached_property
    def slices(self) -> dict[str, slice]:
        """Where each free parameter lies in the vector of free entries."""
        ends = np.cumsum([0, *map(len, self.entries.values())]).tolist()
        return {name: slice(*ends[k : k + 2]) for k, name in enumerate(self.free)}

    @property
    def size(self) -> int:
        return sum(map(len, self.entries.values()))

    def vector(self, params: Mapping[str, Any]) -> Float[Any, "size ..."]:
        """The free entries in one vector. Axes beyond a parameter's own shape are kept."""
        xp: Any = jnp if is_traced(params) else np
        shapes = dict(self.shapes)
        parts = [
            xp.reshape(params[name], (-1, *xp.shape(params[name])[len(shapes[name]) :]))[entries]
            for name, entries in self.entries.items()
        ]
        return xp.concatenate(parts) if parts else xp.zeros(0)

    def unpack(self, vector: Float[Any, " size"], diagonal: float = 1.0) -> Params:
        """The free parameters by name: the inverse of `vector`."""
        xp: Any = jnp if is_traced(vector) else np
        shapes, params = dict(self.shapes), {}
        for name, where in self.slices.items():
            if self._is_symmetric(name):
                params[name] = symmetric(vector[where], diagonal)
            elif self.declarations[name].is_simplex:
                rest = xp.maximum(1 - xp.sum(vector[where]), 0.0)
                params[name] = xp.append(vector[where], rest)
            else:
                params[name] = xp.reshape(vector[where], shapes[name])
        return params

    def flatten(self, params: Mapping[str, Parameter]) -> Float[np.ndarray, " n"]:
        """Every number, free or not, in one array: each argument of a compiled call takes time."""
        return np.concatenate([np.ravel(params[name]) for name, _ in self.shapes])

    def unflatten(self, flat: Float[Any, " n"]) -> Params:
        ends = np.cumsum([0, *(math.prod(shape) for _, shape in self.shapes)])
        return {
            name: flat[ends[k] : ends[k + 1]].reshape(shape)
            for k, (name, shape) in enumerate(self.shapes)
        }

    def labels(self, covariates: Sequence[str], variables: Sequence[str] | None) -> list[str]:
        """A name for each free entry, such as `scale`, `beta[altitude]` or `skew[tmax]`."""
        labels = []
        for name, entries in self.entries.items():
            shape, surface = dict(self.shapes)[name], self.declarations[name].surface
            if surface is not None:
                labels += [f"{name}[{label}]" for label in surface.labels(len(entries))]
                continue
            axes = [covariates if name == "beta" else variables, variables]
            if self.declarations[name].is_simplex:  # counted like the parts, from 1
                axes[0] = list(map(str, entries + 1))
            for entry in entries:
                index = map(int, np.unravel_index(entry, shape))
                words = [(axis or range(9999))[k] for axis, k in zip(axes, index, strict=False)]
                labels.append(f"{name}[{', '.join(map(str, words))}]" if shape else name)
        return labels

    def _is_symmetric(self, name: str) -> bool:
        return self.declarations[name].chart is not None and len(dict(self.shapes)[name]) == 2


def _is_half_integer(value: Parameter) -> bool:
    return not is_traced(value) and np.ndim(value) == 0 and (2 * float(value)).is_integer()


def symmetric(entries: Float[Any, " n"], diagonal: float = 1.0) -> Float[Any, "p p"]:
    """The matrix with these entries above its diagonal, row by row, and again below it."""
    xp: Any = jnp if is_traced(entries) else np
    size = round((1 + (1 + 8 * len(entries)) ** 0.5) / 2)
    index = np.zeros((size, size), int)
    index[np.triu_indices(size, 1)] = np.arange(1, len(entries) + 1)
    return xp.concatenate([xp.full(1, diagonal), xp.asarray(entries)])[index + index.T]


def as_scalars(params: Params, names: Collection[str]) -> dict[str, tuple[Any, ...]]:
    """The entries of these parameters, each a number of its own.

    A gradient in them that is mapped over rows has one plain column for each, which vectorises.
    """
    return {name: tuple(params[name].ravel()) for name in names}


def stack_scalars(scalars: Mapping[str, Sequence[Any]], params: Params) -> Params:
    """The inverse of `as_scalars`. Axes that the entries have gained come last."""
    return {
        name: jnp.stack(entries).reshape(jnp.shape(params[name]) + jnp.shape(entries[0]))
        for name, entries in scalars.items()
    }


def along(
    function: Callable[[Params], Any], layout: Layout, params: Params, direction: Float[Any, " p"]
) -> tuple[Any, Any]:
    """A function of the parameters, and its derivative as the free entries move that way."""
    return jax.jvp(
        lambda vector: function(params | layout.unpack(vector)),
        (layout.vector(params),),
        (direction,),
    )
