"""A parameter that is linear in some inputs, on the scale of its link."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.modules import evolve
from jaxsk._core.parameters import Parameter, as_parameter
from jaxsk.surfaces.inputs import offsets_of
from jaxsk.surfaces.surface import Surface


class Linear(Surface):
    """A parameter that varies by site: an intercept and a slope for each input, in its own units.

    Args:
        names: Covariates, or the coordinates `"x"`, `"y"`, `"z"`, `"lon"`, `"lat"` and `"time"`. A
            covariate of classes has a slope for each level but the first.
        link: By default the identity on the real line, the log on a half line, and the logit on an
            interval. `"identity"` overrides that.
        coefficients: The intercept and then the slopes, which `params` holds under the name of the
            parameter. By default the surface is flat.

    Example:
        >>> model = sk.Gaussian(sk.Exponential(), scale=sk.Linear("x", coefficients=[0.0, 0.5]))
        >>> model.at(sk.Sites(x=[0.0, 2.0]))["scale"].round(3).tolist()
        [1.0, 2.718]
    """

    # Whether the intercept is the predictor at the inputs' means, as within a fit, and not at 0.
    _is_centred: bool = eqx.field(static=True, repr=False)

    is_parametric: ClassVar[bool] = True

    def __init__(self, *names: str, link: str | None = None, coefficients: Any = None) -> None:
        self._start(names, link)
        flat = np.zeros(self.size_for(len(self.names)))
        self.coefficients = as_parameter(flat if coefficients is None else coefficients)
        self._is_centred = False

    def predictor(self, inputs: Float[Array, "n k"]) -> Float[Array, " n"]:
        origin = self.bounds.centre if self._is_centred else [0.0] * inputs.shape[1]
        terms = (self.coefficients[1 + k] * (inputs[:, k] - at) for k, at in enumerate(origin))
        return sum(terms, jnp.asarray(self.coefficients[0]))

    def size_for(self, n_columns: int) -> int:
        return 1 + n_columns

    def labels(self, count: int) -> list[str]:
        return ["intercept", *([c.label for c in self.columns] if self.columns else self.names)]

    def strides(self, unit: float) -> Float[np.ndarray, " coefficients"]:
        return unit / np.append(1.0, self.bounds.spread)

    def centred(self, covariates: Mapping[str, float]) -> Self:
        extent = self.bounds.moved(offsets_of(self.columns or (), covariates))
        return evolve(self, extent=extent, _is_centred=True)

    def centring_shift(self, coefficients: Parameter) -> Parameter:
        if self._is_centred:
            return 0 * coefficients
        return np.eye(len(coefficients))[0] * (coefficients[1:] @ self.bounds.centre)
