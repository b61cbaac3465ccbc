"""The correlation between two observations, in the one form that conditioning and draws take."""

import abc
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._backend.batches import map_entries
from jaxsk._backend.tuning import filtered_jit
from jaxsk._core.errors import InputError
from jaxsk.correlations import Correlation
from jaxsk.geometry import Space
from jaxsk.models import Model


class Kernel(eqx.Module):
    """The correlation of variables i and j at a distance or lag h. All three broadcast.

    `latent` is the correlation that tells which h that is, and `count` the number of variables.
    """

    count: int = eqx.field(default=1, static=True, kw_only=True)

    @abc.abstractmethod
    def __call__(self, h: Array, i: Any, j: Any) -> Array: ...

    @property
    @abc.abstractmethod
    def latent(self) -> Correlation: ...

    def entries(self, h: Any, i: Any, j: Any) -> Float[np.ndarray, "..."]:
        """The kernel itself, for any number of entries on the host."""
        return map_entries(_entries, self, h, i, j)

    def blocks(self, h: Any) -> Float[Array, "... variables variables"]:
        """The correlations of all pairs of variables."""
        i, j = np.triu_indices(self.count)
        position = np.zeros((self.count, self.count), int)
        position[i, j] = position[j, i] = np.arange(len(i))
        return self(h[..., None], i, j)[..., position]

    def table(self, h: Any) -> Float[np.ndarray, "... variables variables"]:
        """`blocks`, for any number of distances or lags on the host."""
        table = map_entries(_blocks, self, h)
        if not np.isfinite(table).all():
            raise not_a_correlation()
        return table.reshape(*h.shape, self.count, self.count)


_blocks = filtered_jit(Kernel.blocks)
_entries = filtered_jit(lambda kernel, h, i, j: kernel(h, i, j))
_LATENT: Any = property(lambda self: self.model.latent)


class LatentKernel(Kernel):
    """The latent correlation ρ. It holds no model, so that all families share its compilation."""

    correlation: Correlation
    latent = property(lambda self: self.correlation)

    def __call__(self, h: Array, i: Any, j: Any) -> Array:
        return self.latent(h)


class MultivariateKernel(Kernel):
    """The latent correlations of several variables, free of any nugget."""

    model: Any
    latent = _LATENT

    def __call__(self, h: Array, i: Any, j: Any) -> Array:
        factor, latent = self.model.latent_between((i, j))
        return factor * latent(h)


class FieldKernel(Kernel):
    """The model's own correlation of two different observations, which the nugget shrinks."""

    model: Any
    latent = _LATENT

    def __call__(self, h: Array, i: Any, j: Any) -> Array:
        arguments = {"components": (i, j)} if self.model.is_multivariate else {}
        shape = jnp.broadcast_shapes(h.shape, jnp.shape(i), jnp.shape(j))
        return jnp.broadcast_to(self.model.correlation(h, **arguments), shape)


class SignalKernel(Kernel):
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


class SquaredKernel(Kernel):
    """The square of a kernel, which is the correlation of the squares of its field."""

    kernel: Kernel
    latent = property(lambda self: self.kernel.latent)

    def __call__(self, h: Array, i: Any, j: Any) -> Array:
        return self.kernel(h, i, j) ** 2


class DependenceKernel(Kernel):
    """The `pair_dependence` of a standard max-stable field, which need be no correlation."""

    model: Any
    latent = _LATENT

    def __call__(self, h: Array, i: Any, j: Any) -> Array:
        return self.model.pair_dependence(h)

    def among(self, points: np.ndarray, space: Space) -> Float[np.ndarray, "*sets n n"]:
        """The table of each set of observations at these points."""
        h = self.latent.lag(points[..., None, :], points[..., None, :, :], space)
        table, each = self.entries(h, 0, 0), np.arange(points.shape[-2])
        table[..., each, each] = self.model.own_dependence
        return table


def latent_kernel(model: Model) -> Kernel:
    if model.is_multivariate:
        return MultivariateKernel(model, count=model.n_variables)
    return LatentKernel(model.latent)


def not_a_correlation() -> InputError:
    return InputError(
        "The model's correlation is not finite and positive definite at these sites, so no field "
        "has it: choose a correlation that is valid on their space."
    )
