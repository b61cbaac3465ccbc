"""A model's first two moments, as kriging on the host needs them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsk.correlations import Space
from jaxsk.data import Sites
from jaxsk.data.conform import covariate_effect
from jaxsk.errors import InputError
from jaxsk.models import Model

_BLOCK = 2**14  # distances in a call: with one size, a family is compiled once


class Moments:
    """Splits each variable, scaled to variance 1, into a continuous signal and white noise.

    Attributes:
        mean, sd: Those of each variable.
        at_site: The covariance matrix of the signals at one site.
        noise: The share of each variable's variance that two observations at a site do not share.
    """

    def __init__(self, model: Model, space: Space) -> None:
        self.model, self.space = model, space
        each = np.arange(model.n_variables)
        with jax.enable_x64():
            mean, variance = _margin(model)
        self.mean = np.broadcast_to(mean, each.shape)
        self.sd = np.sqrt(np.broadcast_to(variance, each.shape))
        if not np.all(np.isfinite(self.mean) & np.isfinite(self.sd) & (self.sd > 0)):
            raise InputError(
                f"Kriging needs a finite mean and variance, but this {type(model).__name__} has "
                f"{mean} and {variance}: give it lighter tails."
            )
        self.at_site = self.correlation(np.zeros((len(each), len(each))), each[:, None], each)
        noise = np.maximum(1 - np.diagonal(self.at_site), 0.0)
        self.noise = np.where((np.asarray(model.nugget) == 0) & (noise < 1e-8), 0.0, noise)
        self.at_site[each, each] = 1 - self.noise

    def trend(self, sites: Sites) -> Float[np.ndarray, "#replicates sites variables"]:
        """The mean at each site."""
        return covariate_effect(self.model, sites) + self.mean

    def correlation(
        self, h: Float[np.ndarray, "..."], i: Int[ArrayLike, "..."], j: Int[ArrayLike, "..."]
    ) -> Float[np.ndarray, "..."]:
        """The correlation of two different observations, of variables that broadcast to `h`."""
        columns = [h, i, j] if self.model.is_multivariate else [h]
        columns = [np.broadcast_to(column, h.shape).ravel() for column in columns]
        result = np.empty(h.size)
        with jax.enable_x64():
            for start in range(0, h.size, _BLOCK):
                part = slice(start, min(start + _BLOCK, h.size))
                block = _correlation(self.model, *(_filled(column[part]) for column in columns))
                result[part] = np.asarray(block)[: part.stop - start]
        return result.reshape(h.shape)


def _filled(column: np.ndarray) -> np.ndarray:
    return column if len(column) == _BLOCK else np.pad(column, (0, _BLOCK - len(column)), "edge")


@jax.jit
def _margin(model: Model) -> tuple[Array, Array]:
    return model.mean, model.variance


@jax.jit
def _correlation(model: Model, h: Float[Array, " n"], *components: Int[Array, " n"]) -> Array:
    arguments = {"components": components} if components else {}
    return jnp.broadcast_to(model.correlation(h, **arguments), h.shape)
