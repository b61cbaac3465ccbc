"""A weighted sum of correlations, for a field with several scales."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError
from jaxsk._core.modules import (
    holding,
    in_units,
    parts_of,
    values_of,
    with_parts,
    with_values,
)
from jaxsk._core.parameters import (
    Interval,
    Parameter,
    Simplex,
    Varying,
    as_parameter,
    is_traced,
    parameter,
)
from jaxsk.correlations.composite import Composite, check_part
from jaxsk.correlations.correlation import Correlation
from jaxsk.geometry.lag import Separation
from jaxsk.geometry.space import Space

_USAGE = "Nested(Exponential(), Matern())"
_SPREADS = (6.0, 40.0)  # of the longest lengthscale over the shortest, in a fit's guesses


class Nested(Composite):
    """A weighted sum of correlations, ρ = Σ `weights`ₖ·ρₖ, for a field with several scales.

    The parameters of part k have its number, from 1: `lengthscale_1`, `lengthscale_2`, …. Where
    parts could trade places, a fit keeps the order of their given lengthscales, or else rising.

    Args:
        parts: The correlations, which may be anisotropic or depend on time.
        weights: One a part, with a sum of 1. They are equal by default. The last is computed as
            what the others leave, so that a derivative in another is at the last one's expense.

    Example:
        >>> both = sk.Nested(sk.Spherical(2.0), sk.Exponential(50.0), weights=[0.3, 0.7])
        >>> list(sk.Gaussian(both).params)
        ['loc', 'scale', 'nugget', 'weights', 'lengthscale_1', 'lengthscale_2']
    """

    parts: tuple[Correlation, ...] = holding()
    weights: Parameter = parameter(
        None, Interval(0.0, 1.0, "both"), note="the last part has the rest", chart=Simplex()
    )

    def __init__(self, *parts: Correlation, weights: Any = None) -> None:
        for part in parts:
            check_part(part, _USAGE)
        if len(parts) < 2:
            raise InputError(f"Nested takes two or more correlations, as in {_USAGE}.")
        self.parts = parts
        equal = np.full(len(parts), 1 / len(parts))
        self.weights = as_parameter(equal if weights is None else weights)
        if not isinstance(weights, Varying):  # which is refused for its own reason
            self._check_shapes()

    def __call__(self, h: Separation) -> Float[Array, "..."]:
        return self._mean([part(h) for part in self.parts])

    def complement(self, h: Separation) -> Float[Array, "..."]:
        return self._mean([part.complement(h) for part in self.parts])

    def _mean(self, values: list[Array]) -> Array:
        *others, last = values
        weights = [self.weights[k] for k in range(len(others))]
        terms = (weight * value for weight, value in zip(weights, others, strict=True))
        return sum(terms, (1 - sum(weights)) * last)

    @property
    def title(self) -> str:
        return f"nested ({' + '.join(part.title for part in self.parts)})"

    def starting_values(self, distance: Any, time: float) -> list[dict[str, Any]]:
        """Parts at unequal scales, since equal ones would never move apart."""
        steps = np.argsort(_order(self.parts)) / (len(self.parts) - 1) - 0.5
        guesses = []
        for spread in _SPREADS:
            each = [
                [role.named(guess) for guess in part.starting_values(x * distance, x * time)]
                for (part, role), x in zip(parts_of(self), spread**steps, strict=True)
            ]
            for k in range(max(map(len, each))):
                guess = {name: x for own in each for name, x in own[k % len(own)].items()}
                guesses.append(guess | {"weights": np.full(len(each), 1 / len(each))})
        return guesses

    def _check_own(self, space: Space) -> None:
        self._check_shapes()
        if not is_traced(self.weights) and np.sum(self.weights[:-1]) > 1 + 1e-6:
            raise InputError(f"weights={self.weights.tolist()} has a sum above 1: scale them.")

    def _check_shapes(self) -> None:
        if jnp.shape(self.weights) != (len(self.parts),):
            raise InputError(f"weights takes one number for each of the {len(self.parts)} parts.")

    def _own_canonical(self, free: Self, given: Self) -> Self:
        """Parts of one kind that are equally free take the order that they were given in."""
        if not np.all(free.weights):
            return self
        kinds = [_kind(*each) for each in zip(self.parts, free.parts, strict=True)]
        source = np.arange(len(kinds))
        for kind in set(kinds):
            alike = np.flatnonzero([each == kind for each in kinds])
            wanted, found = (_order([x.parts[k] for k in alike]) for x in (given, self))
            source[alike[wanted]] = alike[found]
        moved = with_parts(self, [self.parts[k] for k in source])
        return with_values(moved, {"weights": self.weights[source]})


def _order(parts: Any) -> np.ndarray:
    """From the shortest range to the longest. Equal ones stay as they are."""
    sizes = [max(map(np.max, in_units(part, "distance").values()), default=0) for part in parts]
    return np.argsort(sizes, kind="stable")


def _kind(part: Correlation, free: Correlation) -> tuple:
    """The classes, the settings and the fixed values."""
    values = values_of(part)
    fixed = [name for name, is_free in values_of(free).items() if not is_free]
    return jax.tree.structure(part), *((name, *np.ravel(values[name])) for name in fixed)
