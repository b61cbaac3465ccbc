"""A parameter that is a smooth function of some inputs: a penalised cosine basis."""

import functools
import math
import numbers
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsk._core.arguments import as_count
from jaxsk._core.errors import InputError
from jaxsk._core.parameters import as_parameter
from jaxsk.special.elementary import materialize
from jaxsk.surfaces.surface import Surface

_KNOTS = (12, 8, 5, 3)  # by default, for one to four inputs
_MOST_COEFFICIENTS = 2**16
_BORDER = 0.15  # beyond each end of an input's range, so that the surface can slope at that end


def flat_note(name: str) -> str:
    """What a fit says of a parameter whose smooth surface it has held flat."""
    return f"{name} is flat: the data show no clear sign that it varies."


class Smooth(Surface):
    """A parameter that varies smoothly by site: a penalised spline of covariates or coordinates.

    It is a sum of products of cosines, one of each input. The cosines are the modes of a box a
    little larger than the inputs' range (Solin and Särkkä, 2020). Beyond that box the surface is
    level. The penalty is that of a thin plate, on the curvature, and leaves only a constant free.

    Args:
        names: One to four covariates or coordinates, as for `Linear`.
        knots: How many cosines each input has, so that two inputs have `knots`² coefficients. The
            default is 12 for one input, 8 for two, 5 for three and 3 for four.
        penalty: λ in λ/2·Σ |k|⁴·θₖ², which a fit takes from the log likelihood; θₖ is the
            coefficient of the mode with k half waves. By default a fit chooses it by held-out
            likelihood, and the fitted surface holds that choice.
        link, coefficients: As for `Linear`.

    Example:
        >>> model = sk.Gaussian(sk.Exponential(), scale=sk.Smooth("x", "y", knots=6))
        >>> model.params["scale"].shape
        (36,)
    """

    knots: int = eqx.field(static=True)
    penalty: float | None = eqx.field(static=True)

    def __init__(
        self,
        *names: str,
        knots: int | None = None,
        penalty: float | None = None,
        link: str | None = None,
        coefficients: Any = None,
    ) -> None:
        self._start(names, link)
        default = _KNOTS[min(len(self.names), len(_KNOTS)) - 1]
        self.knots = default if knots is None else as_count(knots, "knots", least=2)
        if not (penalty is None or (isinstance(penalty, numbers.Real) and 0 <= penalty < math.inf)):
            raise InputError(f"penalty is a finite number from 0 up, not {penalty!r}.")
        self.penalty = None if penalty is None else float(penalty)
        flat = np.zeros(self.size_for(len(self.names)))
        self.coefficients = as_parameter(flat if coefficients is None else coefficients)

    def predictor(self, inputs: Float[Array, "n k"]) -> Float[Array, " n"]:
        low, high = jnp.asarray(self.bounds.low), jnp.asarray(self.bounds.high)
        share = (inputs - low) / jnp.where(high > low, high - low, 1.0)
        angles = math.pi * jnp.clip((share + _BORDER) / (1 + 2 * _BORDER), 0, 1)
        first, *others = (self._modes(angle) for angle in angles.T)
        table = jnp.reshape(self.coefficients, (self.knots, -1))
        total = jnp.matmul(first, table, precision="highest")
        for modes in others:
            total = jnp.sum(total.reshape(len(inputs), self.knots, -1) * modes[..., None], axis=1)
        return total[:, 0]

    def _modes(self, angle: Float[Array, " n"]) -> Float[Array, "n knots"]:
        """cos(k·angle) for each k, by Chebyshev's recurrence."""
        cosine = materialize(jnp.cos(angle))

        def step(last: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            return (last[1], 2 * cosine * last[1] - last[0]), last[0]

        return lax.scan(step, (jnp.ones_like(cosine), cosine), length=self.knots)[1].T

    @property
    def roughness(self) -> Float[np.ndarray, " coefficients"]:
        """|k|⁴ of each mode."""
        squares = [np.arange(self.knots) ** 2.0] * len(self.columns or self.names)
        return functools.reduce(np.add.outer, squares).ravel() ** 2

    def size_for(self, n_columns: int) -> int:
        size = self.knots**n_columns
        if n_columns > len(_KNOTS) or size > _MOST_COEFFICIENTS:
            raise InputError(
                f"Smooth takes up to {len(_KNOTS)} inputs and {_MOST_COEFFICIENTS:,} coefficients, "
                f"but {self.knots} knots along each of {n_columns} inputs give {size:,}: use fewer "
                "knots or inputs, or a Network."
            )
        return size

    def labels(self, count: int) -> list[str]:
        return ["intercept", *map(str, range(1, count))]

    def strides(self, unit: float) -> Float[np.ndarray, " coefficients"]:
        return np.full(len(self.roughness), unit)
