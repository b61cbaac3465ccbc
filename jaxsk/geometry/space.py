"""The space that sites lie in, and distance in it."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsk._core.parameters import is_traced


@dataclasses.dataclass(frozen=True)
class Space:
    """Euclidean space of `dim` axes or, given a `radius`, the great-circle sphere inside it.

    Points are always Cartesian, so that one k-d tree serves every space. The sphere with chordal
    distance equals plain `Space(3)`.

    Attributes:
        timed: Whether points have their time in one more column, which no distance includes.
        carried: How many columns, between the position and any time, hold the local quantities of
            a non-stationary correlation.
        chordal: Whether the points lie on a sphere, although distance is the straight line.
    """

    dim: int
    radius: float | None = None
    timed: bool = False
    chordal: bool = dataclasses.field(default=False, compare=False)
    carried: int = 0

    @property
    def n_axes(self) -> int:
        """How many columns points have."""
        return self.dim + self.carried + self.timed

    @property
    def untimed(self) -> Self:
        return dataclasses.replace(self, timed=False)

    def distance(
        self, p: Float[Any, "*#batch axes"], q: Float[Any, "*#batch axes"]
    ) -> Float[Any, "*#batch"]:
        """The distance between points, which broadcast. In NumPy, unless they are traced."""
        xp: Any = jnp if is_traced((p, q)) else np
        chord = xp.sqrt(sum((p[..., k] - q[..., k]) ** 2 for k in range(self.dim)))
        if self.radius is None:
            return chord
        # Unlike an arcsine or an arccosine, this is accurate for near and for opposite points.
        across = xp.sqrt(sum((p[..., k] + q[..., k]) ** 2 for k in range(self.dim)))
        return 2 * self.radius * xp.arctan2(chord, across)

    def chord(self, distance: Float[Any, "..."]) -> Float[Any, "..."]:
        """The straight-line length that spans this distance."""
        if self.radius is None:
            return distance
        return 2 * self.radius * np.sin(np.minimum(distance / self.radius, np.pi) / 2)

    def arc(self, chord: Float[Any, "..."]) -> Float[Any, "..."]:
        """The distance that this straight-line length spans: the inverse of `chord`."""
        if self.radius is None:
            return chord
        xp: Any = jnp if is_traced(chord) else np
        return 2 * self.radius * xp.arcsin(xp.minimum(chord / self.radius / 2, 1))

    def __str__(self) -> str:
        if self.radius is not None:
            return "the sphere with great-circle distance"
        return {1: "a line", 2: "the plane"}.get(self.dim, f"{self.dim} dimensions")
