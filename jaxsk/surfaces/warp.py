"""The map of a `Warped` correlation, from points to points."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.surfaces.inputs import SiteInputs
from jaxsk.surfaces.skeleton import Skeleton
from jaxsk.surfaces.surface import Surface

_USAGE = "Warped(Exponential(), eqx.nn.MLP(2, 2, 32, 2, key=key))"


class Warp(Surface):
    """A module of the sites' Cartesian positions, as they are. Its coefficients are its weights."""

    skeleton: Skeleton = eqx.field(static=True, repr=False)

    is_linear: ClassVar[bool] = False
    gives_points: ClassVar[bool] = True

    def __init__(self, module: Any) -> None:
        self.skeleton, self.coefficients = Skeleton.split(module, _USAGE)
        self._start(("position",), None)

    @property
    def module(self) -> Any:
        return self.skeleton.module(self.coefficients)

    def predictor(self, inputs: Float[Array, "n k"]) -> Float[Array, "n outputs"]:
        return self.skeleton.apply(self.coefficients, inputs)

    def n_outputs(self, dim: int) -> int:
        """The dimension of the space into which it maps positions with `dim` axes."""
        return _n_outputs(self.skeleton, dim)

    def bind(self, sites: SiteInputs) -> Self:
        return self

    def measured(self, sites: SiteInputs) -> Self:
        return self

    def centred(self, covariates: Mapping[str, float]) -> Self:
        return self

    def inputs(self, sites: SiteInputs) -> Float[Any, "1 sites dim"]:
        return sites.positions[None]

    def check(self) -> None:
        """Its module fixes its size."""

    def size_for(self, n_columns: int) -> int:
        return self.skeleton.size

    def labels(self, count: int) -> list[str]:
        return list(map(str, range(count)))

    def strides(self, unit: float) -> Float[np.ndarray, " coefficients"]:
        return np.ones(self.skeleton.size)


@functools.lru_cache(maxsize=64)
def _n_outputs(skeleton: Skeleton, dim: int) -> int:
    inputs = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in [(skeleton.size,), (1, dim)])
    return jax.eval_shape(skeleton.apply, *inputs).shape[1]
