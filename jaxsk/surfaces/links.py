"""The maps from the real line into a parameter's support."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError
from jaxsk._core.parameters import Interval

LINKS = ("identity", "log", "logit")
_INSIDE = 1e-3  # how far a value on the end of an interval moves in, as a share of its width


@dataclasses.dataclass(frozen=True)
class SurfaceLink:
    """The identity, the log of the distance from an end, or the logit of the place in `support`."""

    name: str
    support: Interval

    @classmethod
    def of(cls, support: Interval, name: str | None = None) -> Self:
        """That which suits the support, unless one is named."""
        own = LINKS[math.isfinite(support.lower) + math.isfinite(support.upper)]
        if name not in (None, "identity", own):
            raise InputError(
                f"link={name!r} does not suit a parameter in {support}: leave link out, or give "
                "link='identity'."
            )
        return cls(name or own, support)

    def value(self, predictor: Float[Array, "..."]) -> Float[Array, "..."]:
        """The parameter where the surface has this height. It is NaN outside the support."""
        lower, upper = self.support.lower, self.support.upper
        if self.name == "logit":
            return lower + (upper - lower) * jax.nn.sigmoid(predictor)
        if self.name == "log":
            return lower + jnp.exp(predictor) if upper == math.inf else upper - jnp.exp(predictor)
        return predictor + jnp.where(self.support.covers(predictor), 0.0, jnp.nan)

    def predictor(self, value: Any) -> float:
        """The inverse of `value`, on the host."""
        lower, upper = self.support.lower, self.support.upper
        if self.name == "logit":
            share = np.clip((value - lower) / (upper - lower), _INSIDE, 1 - _INSIDE)
            return float(np.log(share / (1 - share)))
        if self.name == "log":
            gap = value - lower if upper == math.inf else upper - value
            return float(np.log(gap if gap > 0 else _INSIDE))
        return float(value)

    @property
    def neutral(self) -> float:
        """The value that the support's own link gives at 0."""
        lower, upper = self.support.lower, self.support.upper
        if math.isfinite(upper - lower):
            return (lower + upper) / 2
        return float(np.clip(0.0, lower + 1, upper - 1))
