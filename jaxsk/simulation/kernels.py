"""The correlations, free of any nugget, of the Gaussian fields that are drawn."""

import abc
from typing import Any, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError
from jaxsk.correlations import Correlation
from jaxsk.geometry import Space
from jaxsk.models import Model

_CHUNK = 2**15  # distances a call: one size, so that one compilation serves all sets of sites


class FieldSampler(Protocol):
    """A linear map from `size` independent standard normals to a field with a kernel's law."""

    method: str
    size: int

    def __call__(
        self, noise: Float[np.ndarray, "fields size"]
    ) -> Float[np.ndarray, "fields places variables"]: ...


class Kernel(eqx.Module):
    """The correlation of variables i and j at a distance or lag h, which is 1 for i = j and h = 0.

    `latent` is the correlation that tells which h that is.
    """

    count: int = eqx.field(default=1, static=True, kw_only=True)

    @abc.abstractmethod
    def __call__(self, h: Array, i: Any, j: Any) -> Array: ...

    @property
    @abc.abstractmethod
    def latent(self) -> Correlation: ...

    def blocks(self, h: Any) -> Float[Array, "... variables variables"]:
        """The correlations of all pairs of variables."""
        i, j = np.triu_indices(self.count)
        position = np.zeros((self.count, self.count), int)
        position[i, j] = position[j, i] = np.arange(len(i))
        return self(h[..., None], i, j)[..., position]

    def table(self, h: Any) -> Float[np.ndarray, "... variables variables"]:
        """`blocks`, for any number of distances or lags on the host."""
        flat = jax.tree.map(np.ravel, h)
        table = np.empty((len(flat), self.count, self.count))
        for start in range(0, len(flat), _CHUNK):
            part = flat[start : start + _CHUNK]
            padded = jax.tree.map(lambda column: np.pad(column, (0, _CHUNK - len(column))), part)
            table[start : start + _CHUNK] = np.asarray(_blocks(self, padded))[: len(part)]
        if not np.isfinite(table).all():
            raise not_a_correlation()
        return table.reshape(*h.shape, self.count, self.count)


_blocks = eqx.filter_jit(Kernel.blocks)
_LATENT: Any = property(lambda self: self.model.latent)


class Single(Kernel):
    """ρ. It holds no model, so that all families share its compilation."""

    correlation: Correlation
    latent = property(lambda self: self.correlation)

    def __call__(self, h: Array, i: Any, j: Any) -> Array:
        return self.latent(h)


class Joint(Kernel):
    """The latent correlations of several variables."""

    model: Any
    latent = _LATENT

    def __call__(self, h: Array, i: Any, j: Any) -> Array:
        factor, latent = self.model.latent_between((i, j))
        return factor * latent(h)


class Observed(Kernel):
    """The model's own covariance over `sill`, each variable's variance less its nugget."""

    model: Any
    sill: Float[np.ndarray, " variables"]
    latent = _LATENT

    @classmethod
    def of(cls, model: Model, space: Space) -> Self:
        count, origin = model.n_variables, np.zeros(space.n_axes)
        at_zero = cls(model, np.ones(count), count=count).table(
            model.latent.lag(origin, origin, space)
        )
        return cls(model, at_zero.diagonal(), count=count)

    def __call__(self, h: Array, i: Any, j: Any) -> Array:
        components = [(i, j)] if self.model.is_multivariate else []
        return self.model.covariance(h, *components) / jnp.sqrt(self.sill[i] * self.sill[j])


class Squared(Kernel):
    """The square of a kernel, which is the correlation of the squares of its field."""

    kernel: Kernel
    latent = property(lambda self: self.kernel.latent)

    def __call__(self, h: Array, i: Any, j: Any) -> Array:
        return self.kernel(h, i, j) ** 2


def latent_kernel(model: Model) -> Kernel:
    if model.is_multivariate:
        return Joint(model, count=model.n_variables)
    return Single(model.latent)


def not_a_correlation() -> InputError:
    return InputError(
        "The model's correlation is not finite and positive definite at these sites, so no field "
        "has it: choose a correlation that is valid on their space."
    )
