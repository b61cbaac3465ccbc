"""What the max-stable models share: GEV margins on a standard max-stable field."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._core.errors import InputError
from jaxsk._core.modules import evolve
from jaxsk._core.parameters import is_traced
from jaxsk.geometry.lag import Separation
from jaxsk.margins import GEV
from jaxsk.models.max_stable.standard import StandardMaxStable
from jaxsk.models.model import SiteView
from jaxsk.models.with_margin import WithMargin


class MaxStable(WithMargin):  # type: ignore[misc]
    """A field of block maxima, with years or other blocks as its replicates."""

    is_max_stable: ClassVar[bool] = True
    # The class of its standard field.
    standard: ClassVar[type[StandardMaxStable]]

    def _set(self, field: StandardMaxStable, margin: GEV, beta: Any) -> None:
        self._field, self.margin, self.beta = evolve(field, loc=None, scale=None), margin, beta

    def extremal_coefficient(self, h: Separation) -> Float[Array, "..."]:
        """θ(h): how many independent sites two are worth, from 1 to 2.

        Both stay below their own p-quantiles with the chance p^θ.
        """
        field: Any = self.field
        return field.extremal_coefficient(h)

    def return_level(self, period: Any, sites: SiteView | None = None) -> Float[Any, "..."]:
        """The level that a block's maximum exceeds with the chance 1/`period`.

        Args:
            period: A number of blocks above 1, or a list of them, which adds a first axis.
            sites: With the covariates that the margins use. Constant margins need none.

        Returns:
            An array with an entry for each site, as `at` gives.
        """
        return gev_return_level(self, period, sites)

    @property
    def title(self) -> str:
        return f"{self._field.title}, and GEV margins"


def gev_return_level(model: Any, period: Any, sites: SiteView | None) -> Float[Any, "..."]:
    """`return_level` of any model that has a GEV margin."""
    try:
        periods = np.asarray(period, float)
    except (TypeError, ValueError):
        periods = np.zeros(())
    if not np.all((periods > 1) & (periods < np.inf)):
        raise InputError(f"period is a number of blocks above 1, such as 100, not {period!r:.60}.")
    if sites is None and model.beta is not None:
        raise InputError("The margins depend on covariates: give the sites.")
    values = vars(model.margin) if sites is None else model.at(sites)
    xp: Any = jnp if is_traced((model, sites)) else np
    loc, scale, tail = (xp.asarray(values[name]) for name in ("loc", "scale", "tail"))
    rank = max(loc.ndim, scale.ndim, tail.ndim)
    gumbel = -np.log(-np.log1p(-1 / periods)).reshape(periods.shape + (1,) * rank)
    is_gumbel = xp.abs(tail) < 1e-8
    curved = xp.expm1(tail * gumbel) / xp.where(is_gumbel, 1.0, tail)
    return loc + scale * xp.where(is_gumbel, gumbel * (1 + tail * gumbel / 2), curved)
