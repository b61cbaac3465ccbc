"""Real coordinates, free of all bounds, for the parameters that all days share."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from jaxsk._core.layout import Params
from jaxsk.bayes.priors import Prior

Vector: TypeAlias = Float[np.ndarray, " free"]
Shapes: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]


def unflatten(shapes: Shapes, flat: Float[Any, " n"]) -> Params:
    """The parameters by name, from all their numbers in one array."""
    params, start = {}, 0
    for name, shape in shapes:
        stop = start + math.prod(shape)
        params[name] = flat[start:stop].reshape(shape)
        start = stop
    return params


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """The map x = log(value − lower) − log(upper − value), without the term of an infinite end.

    Where both ends are infinite, x is the value itself.

    Attributes:
        shapes: The name and shape of every parameter, free or not, in the order of a flat array.
        free: Which entries of that array are drawn.
        lower, upper: The ends of their priors.
    """

    shapes: Shapes
    free: np.ndarray
    lower: Vector
    upper: Vector

    @classmethod
    def of(cls, params: Params, priors: Mapping[str, Prior]) -> Self:
        """`loc` and `beta` come first, as they are the only ones with units."""
        names = sorted(params, key=lambda name: (name != "loc", name != "beta", name))
        shapes = tuple((name, np.shape(params[name])) for name in names)
        free = np.repeat([name in priors for name in names], [np.size(params[n]) for n in names])
        drawn = [priors[name] for name in names if name in priors]
        lower = np.concatenate([np.ravel(prior.lower) for prior in drawn])
        upper = np.concatenate([np.ravel(prior.upper) for prior in drawn])
        return cls(shapes, free, lower, upper)

    def flatten(self, params: Mapping[str, Any]) -> Float[np.ndarray, " n"]:
        """All numbers in one array, with 0 for a parameter that is absent."""
        parts = [np.ravel(params.get(name, np.zeros(shape))) for name, shape in self.shapes]
        return np.concatenate(parts, dtype=float)

    def position(self, flat: Float[np.ndarray, " n"]) -> Vector:
        """The coordinates of the free entries."""
        values = flat[self.free]
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        above = np.log(np.where(has_lower, values - self.lower, 1))
        below = np.log(np.where(has_upper, self.upper - values, 1))
        return np.where(has_lower | has_upper, above - below, values)

    def slopes(self, params: Params) -> Vector:
        """The derivative of each free entry in its coordinate, at these parameters."""
        return self.values(self.position(self.flatten(params)))[1]

    def values(self, x: Vector) -> tuple[Vector, Vector, Vector]:
        """The free entries at x, their derivatives in x, and those of the logs of these."""
        lower, upper = self.lower, self.upper
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        kind = has_lower + 2 * has_upper
        logs = np.where(kind > 0, x, 0)
        share, rest, rising, falling = expit(x), expit(-x), np.exp(logs), np.exp(-logs)
        lower, upper = np.where(has_lower, lower, 0), np.where(has_upper, upper, 0)
        width = upper - lower
        values = np.choose(kind, [x, lower + rising, upper - falling, lower + width * share])
        slopes = np.choose(kind, [1.0, rising, falling, width * share * rest])
        return values, slopes, np.choose(kind, [0.0, 1.0, -1.0, rest - share])
