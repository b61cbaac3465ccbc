"""The moments of a function of a Gaussian field, from its expansion in Hermite's polynomials."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.special.elementary import as_floats

_TERMS = 40


class HermiteExpansion(NamedTuple):
    """a₀, and aₖ² for k ≥ 1, where aₖ = E[T(G)·Heₖ(G)]/√k!.

    The last term takes all the variance that is left, so that the covariance is valid and meets
    the variance at r = 1.
    """

    mean: Float[Array, ""]
    squares: Float[Array, " terms"]

    @classmethod
    def of(cls, transform: Callable[[Array], Array], has_steps: bool = False) -> Self:
        """That of T. One that `has_steps` or kinks gets more nodes, and about three digits."""
        nodes, basis = as_floats(*_basis(*((14, 8001) if has_steps else (18, 721))))
        weighted = transform(nodes) * basis[0]
        a = basis @ weighted
        rest = jnp.sum((weighted - a @ basis) ** 2)
        return cls(a[0], jnp.append(a[1:] ** 2, rest))

    @property
    def variance(self) -> Float[Array, ""]:
        return self.squares.sum()

    def covariance(self, r: Float[Array, "..."]) -> Float[Array, "..."]:
        """Σ aₖ²·rᵏ over k ≥ 1, by Mehler's formula."""
        return jnp.asarray(
            functools.reduce(lambda total, a: (total + a) * r, self.squares[::-1], 0.0)
        )


@functools.cache
def _basis(
    reach: float, count: int
) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, "terms nodes"]]:
    """Nodes, and Heₖ/√k! at them times the root of their weights.

    The trapezoidal rule converges faster than Gauss's for a T with singularities near the axis.
    """
    nodes, step = np.linspace(-reach, reach, count, retstep=True)
    roots = np.sqrt(step / math.sqrt(2 * math.pi)) * np.exp(-(nodes**2) / 4)
    norms = np.sqrt([float(math.factorial(k)) for k in range(_TERMS)])
    return nodes, (np.polynomial.hermite_e.hermevander(nodes, _TERMS - 1) / norms).T * roots
