"""A parameter that a neural network, or any other Equinox module, computes from some inputs."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError
from jaxsk._core.parameters import is_traced
from jaxsk.surfaces.skeleton import Skeleton
from jaxsk.surfaces.surface import Surface

_USAGE = "Network(eqx.nn.MLP(2, 'scalar', 32, 2, key=key), 'x', 'y')"


class Network(Surface):
    """A parameter that varies by site, as a neural network or any other Equinox module computes it.

    Its value is intercept + gain·`module`(inputs), of inputs that are standardised to mean 0 and sd
    1. The intercept starts at 0 and the gain at 1. A fit sets them to suit the data's units, trains
    the weights, and stops when the likelihood of held-out sites no longer rises. `params` holds the
    intercept, the gain and then all the weights.

    Args:
        module: Takes a vector with an entry for each input, and gives one number.
        names: Covariates or coordinates, as for `Linear`.
        link: As for `Linear`.

    Example:
        >>> import equinox as eqx
        >>> mlp = eqx.nn.MLP(2, "scalar", 16, 1, key=jax.random.key(0))
        >>> sk.StudentT(sk.Exponential(), loc=sk.Network(mlp, "x", "y")).params["loc"].shape
        (67,)
    """

    skeleton: Skeleton = eqx.field(static=True, repr=False)

    is_linear: ClassVar[bool] = False

    def __init__(self, module: Any, *names: str, link: str | None = None) -> None:
        self.skeleton, weights = Skeleton.split(module, _USAGE)
        self._start(names, link)
        xp: Any = jnp if is_traced(weights) else np
        self.coefficients = xp.concatenate([xp.array([0.0, 1.0]), weights])

    @property
    def module(self) -> Any:
        """The module, with the weights that the surface now has."""
        return self.skeleton.module(self.coefficients[2:])

    def predictor(self, inputs: Float[Array, "n k"]) -> Float[Array, " n"]:
        centre, spread = jnp.asarray(self.bounds.centre), jnp.asarray(self.bounds.spread)
        outputs = self.skeleton.apply(self.coefficients[2:], (inputs - centre) / spread)
        if outputs.shape[1] != 1:
            raise InputError(
                f"The module of a Network gives {outputs.shape[1]} numbers, and must give one: "
                "use out_size='scalar', and a Network for each parameter."
            )
        return self.coefficients[0] + self.coefficients[1] * outputs[:, 0]

    def flat(self, value: Any) -> Float[np.ndarray, " coefficients"]:
        """With a gain of 0, and the weights as they are."""
        return np.concatenate([[self.linked.predictor(value), 0.0], self.coefficients[2:]])

    def woken(self, inputs: Float[np.ndarray, "n k"], unit: float, wiggle: float) -> np.ndarray:
        """The coefficients of a flat surface with a gain of up to one `unit`, and the same mean.

        The gain is so small that the predictor's sd over these inputs is at most `wiggle` units.
        """
        bare = self.with_coefficients(np.concatenate([[0.0, 1.0], self.coefficients[2:]]))
        outputs = np.asarray(jax.jit(Network.predictor)(bare, inputs))
        gain = unit * wiggle / max(outputs.std(), wiggle)
        return np.concatenate(
            [[self.coefficients[0] - gain * outputs.mean(), gain], self.coefficients[2:]]
        )

    def size_for(self, n_columns: int) -> int:
        return 2 + self.skeleton.size

    def labels(self, count: int) -> list[str]:
        return ["intercept", "gain", *map(str, range(count - 2))]

    def strides(self, unit: float) -> Float[np.ndarray, " coefficients"]:
        return np.concatenate([[unit, unit], np.ones(self.skeleton.size)])
