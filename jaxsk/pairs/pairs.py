"""The pairs of observations that a pairwise likelihood sums over."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import as_count, counted
from jaxsk._core.errors import InputError
from jaxsk._core.modules import evolve
from jaxsk._core.parameters import is_traced
from jaxsk.data.arrays import as_numbers, as_selection, select


class Pairs(eqx.Module):
    """The unordered pairs of observations that a composite likelihood sums over.

    A rule such as `Nearest` selects them, or you give your own. Each serves every replicate. The
    arguments are kept as attributes.

    Args:
        i, j: The positions of the two sites in `data.sites`.
        distance: The distance between them.
        weight: Each pair's weight in the likelihood, 1 by default. Equal weights take no memory.
        components: For several variables, the variable at site `i` and that at site `j`.
        n_sites: How many sites the data had from which the pairs were chosen, if that is known.

    Example:
        >>> pairs = sk.Pairs([0, 1], [1, 2], distance=[1.0, 1.5])
        >>> pairs.with_weights(lambda h: 1 - h / 2).weight.tolist()
        [0.5, 0.25]
    """

    i: Int[np.ndarray, " pairs"]
    j: Int[np.ndarray, " pairs"]
    distance: Float[np.ndarray, " pairs"]
    weight: Float[np.ndarray, " pairs"]
    components: tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]] | None
    n_sites: int | None = eqx.field(static=True)

    def __init__(
        self,
        i: Any,
        j: Any,
        distance: Any,
        weight: Any = None,
        components: Any = None,
        n_sites: int | None = None,
    ) -> None:
        self.n_sites = None if n_sites is None else as_count(n_sites, "n_sites")
        self.distance = np.atleast_1d(as_numbers(distance, "distance"))
        if self.distance.ndim > 1 or not np.all(self.distance >= 0):
            raise InputError("distance takes one number a pair, and none is negative or missing.")
        n, limit = len(self.distance), self.n_sites or 2**31
        self.i = _as_positions(i, "i", n, limit).astype(np.int32)
        self.j = _as_positions(j, "j", n, limit).astype(np.int32)
        self.components = None if components is None else _as_components(components, n)
        self.weight = _as_weights(1.0 if weight is None else weight, self.distance)
        itself = self.i == self.j
        if self.components is not None:
            itself &= self.components[0] == self.components[1]
        if itself.any():
            raise InputError(f"Pair {itself.argmax()} joins an observation to itself: remove it.")

    def with_weights(self, weight: Any | Callable[[np.ndarray], Any]) -> Self:
        """The same pairs with other weights: one a pair, or a function of the distances."""
        return evolve(self, weight=_as_weights(weight, self.distance))

    def __len__(self) -> int:
        return self.i.shape[-1]

    def __getitem__(self, index: Any) -> Self:
        index = as_selection(index, len(self))
        is_constant = isinstance(self.weight, np.ndarray) and self.weight.strides == (0,)
        if is_traced(index) or not is_constant:
            return jax.tree.map(lambda array: select(array, index), self)
        subset = jax.tree.map(lambda array: array[index], evolve(self, weight=None))
        return evolve(subset, weight=np.broadcast_to(self.weight[:1], len(subset)))

    def __repr__(self) -> str:
        if not isinstance(self.distance, np.ndarray) or not len(self):
            return f"Pairs(distance={self.distance!r})"
        among = "" if self.n_sites is None else f" among {counted(self.n_sites, 'site')}"
        span = f"{self.distance.min():.4g} to {self.distance.max():.4g}"
        return f"Pairs({counted(len(self), 'pair')}{among}, at distances {span})"


def unchecked_pairs(
    i: np.ndarray, j: np.ndarray, distance: np.ndarray, components: Any, n_sites: int
) -> Pairs:
    """Pairs of weight 1 that take over these arrays, which a search has just made."""
    fields = {"i": i, "j": j, "distance": distance, "components": components, "n_sites": n_sites}
    return evolve(object.__new__(Pairs), weight=np.broadcast_to(1.0, len(i)), **fields)


def component_type(n_variables: int) -> type:
    """The smallest integers in which `a * n_variables + b` does not overflow."""
    return np.int8 if n_variables <= 11 else np.int32


def _as_positions(values: Any, name: str, n: int, limit: int) -> np.ndarray:
    positions = np.atleast_1d(as_numbers(values, name))
    if positions.shape != (n,):
        raise InputError(f"{name} has shape {positions.shape}: give one entry a distance, {n:,}.")
    valid = (positions >= 0) & (positions < limit) & (positions == np.floor(positions))
    if not valid.all():
        raise InputError(
            f"{name} is {positions[valid.argmin()]:g} in pair {valid.argmin()}: "
            f"give whole numbers from 0 to {limit - 1:,}."
        )
    return positions


def _as_components(components: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    if not hasattr(components, "__len__") or len(components) != 2:
        raise InputError("components takes two arrays: the variables at the sites i, and at j.")
    a, b = (_as_positions(each, "components", n, 2**15) for each in components)
    dtype = component_type(int(max(a.max(initial=0), b.max(initial=0))) + 1)
    return a.astype(dtype), b.astype(dtype)


def _as_weights(weight: Any, distance: np.ndarray) -> Any:
    if callable(weight) and is_traced(distance):
        weight = weight(distance)
    elif callable(weight):
        with own_settings():  # the function may be written in JAX
            weight = weight(distance.copy())
    if is_traced(weight):
        return jnp.broadcast_to(weight * 1.0, distance.shape)
    weight = as_numbers(weight, "weight")
    if weight.shape not in [(), distance.shape]:
        raise InputError(f"weight has shape {weight.shape}: give one a pair, {len(distance):,}.")
    if not np.all(weight >= 0):
        raise InputError("A weight is negative or missing: give finite weights of at least 0.")
    if weight.size and not weight.any():
        raise InputError("Every weight is 0, which leaves no likelihood: give some pair a weight.")
    return weight if weight.ndim else np.broadcast_to(weight, distance.shape)
