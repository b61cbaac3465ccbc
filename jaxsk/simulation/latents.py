"""The latent Gaussian fields that a model's `construct` asks for."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsk._backend.batches import batches
from jaxsk._core.errors import InputError
from jaxsk._core.parameters import Parameter
from jaxsk.conditioning.kernels import Kernel, SquaredKernel
from jaxsk.geometry import Space
from jaxsk.geometry.neighbors import first_equal
from jaxsk.simulation.methods import make_sampler

_BATCH = 2**22  # random numbers held at once
_LARGEST_SUM = 200  # the largest df for which W is summed from its definition


class GaussianFields:
    """Standard Gaussian fields with one kernel. Sites at one place differ by their nugget alone."""

    def __init__(
        self,
        kernel: Kernel,
        points: Float[np.ndarray, "sites dim"],
        space: Space,
        method: str,
        neighbors: int,
    ) -> None:
        self._kernel, self._setting = kernel, (points, space, method, neighbors)
        self.points = points[:, : space.dim]
        self._place, self.shape = None, (len(points), kernel.count)
        first = first_equal(points)
        if first is not None:
            distinct, self._place = np.unique(first, return_inverse=True)
            points = points[distinct]
        self.sampler = make_sampler(kernel, points, space, method, neighbors)
        self.batch = max(1, _BATCH // max(1, self.sampler.size, self.shape[0] * kernel.count))

    @functools.cached_property
    def squared(self) -> "GaussianFields":
        """Fields whose correlation is the square of these fields'."""
        return GaussianFields(SquaredKernel(self._kernel, count=self._kernel.count), *self._setting)

    def draw(
        self, rng: np.random.Generator, count: int, nugget: Parameter
    ) -> Float[np.ndarray, "count sites variables"]:
        fields = self.sampler(rng.standard_normal((count, self.sampler.size)))
        if self._place is not None:
            fields = fields[:, self._place]
        if np.any(nugget):
            fields *= np.sqrt(1 - nugget)
            fields += np.sqrt(nugget) * rng.standard_normal(fields.shape)
        return fields


@dataclasses.dataclass(frozen=True)
class Draw:
    """`Latents` shaped (count, sites), with a last axis of variables if there are several."""

    fields: GaussianFields
    rng: np.random.Generator
    count: int
    base_nugget: Parameter
    auxiliary_nugget: Parameter

    @property
    def points(self) -> Float[np.ndarray, "sites dim"]:
        return self.fields.points

    def base(self) -> Float[Array, "..."]:
        return _handed(self.fields.draw(self.rng, self.count, self.base_nugget))

    def auxiliary(self) -> Float[Array, "..."]:
        return _handed(self.fields.draw(self.rng, self.count, self.auxiliary_nugget))

    def mean_square(self, df: Parameter) -> Float[Array, "..."]:
        whole = _whole(df)
        return _handed(self._summed(whole) if whole <= _LARGEST_SUM else self._matched(whole))

    def _summed(self, df: int) -> np.ndarray:
        total = np.zeros((self.count, *self.fields.shape))
        step = max(1, self.fields.batch // self.count)
        for part in batches(df, step):
            terms = part.stop - part.start
            x = self.fields.draw(self.rng, terms * self.count, self.auxiliary_nugget)
            total += np.square(x, out=x).reshape(terms, *total.shape).sum(axis=0)
        return total / df

    def _matched(self, df: int) -> np.ndarray:
        """W = (1 − a + √a·Z)³ with a = 2/(9·df), for one field Z with W's correlation r².

        The cube root of a gamma variable is nearly normal (Wilson and Hilferty, 1931).
        """
        z = self.fields.squared.draw(self.rng, self.count, 1 - (1 - self.auxiliary_nugget) ** 2)
        a = 2 / (9 * df)
        return (1 - a + np.sqrt(a) * z) ** 3


def _handed(fields: Float[np.ndarray, "count sites variables"]) -> Array:
    return jax.device_put(fields if fields.shape[-1] > 1 else fields[..., 0])


def _whole(df: Parameter) -> int:
    if np.ptp(df) > 0:
        raise InputError(f"df={np.asarray(df).tolist()} differs by variable: give all one df.")
    value = float(np.max(df))
    nearest = max(1, round(value))
    if abs(value - nearest) > 1e-12 * nearest:
        raise InputError(
            f"The field exists for whole df only, so df={value:.13g} cannot be simulated: give "
            f"a whole number, as in model.replace(df={max(3, nearest)}), or fit with "
            "integer_df=True."
        )
    return nearest
