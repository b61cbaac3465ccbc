"""What a likelihood needs of each observation alone, with its derivatives in the parameters."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk._backend.batches import batches, map_batches, padded
from jaxsk._backend.tuning import tuned_jit
from jaxsk._core.layout import Layout, Params
from jaxsk._core.modules import values_of
from jaxsk.correlations import Exponential
from jaxsk.models import Model
from jaxsk.models.model import with_latent

# From a model's `location_rule`, the covariates' effect and other columns, to some quantities.
SiteFunction: TypeAlias = Callable[..., tuple[Array, ...]]


class SiteTerms:
    """Evaluates a function for every observation, in blocks of one size and on every core.

    Args:
        model, layout: The bound model, and which of its parameters are free.
        function: What to evaluate. It must be hashable, and blind to the correlation.
        design: What multiplies each of the covariates' coefficients, if the model has any.
        block: How many observations one call takes.

    Attributes:
        entries: Where the parameters that act on it lie among the free entries of the fit.
    """

    def __init__(
        self,
        model: Model,
        layout: Layout,
        function: SiteFunction,
        design: Float[np.ndarray, "observations coefficients"] | None,
        block: int,
    ) -> None:
        rule = model.location_rule
        self._function, self._design, self._block = function, design, block
        self._coefficients = rule.coefficients
        idle = {"nugget", rule.coefficients, *values_of(model.latent)}
        plain = rule.without_covariates()
        if model.has_margin:  # so that one program serves every correlation
            plain = with_latent(plain, Exponential())
        self._layout = Layout.with_free(plain, {*layout.free} - idle)
        self._unused = values_of(plain.latent) if model.has_margin else {}
        linear = [rule.coefficients] if rule.coefficients in layout.free else []
        self.entries = layout.positions([*self._layout.free, *linear])

    def __call__(self, params: Params, *columns: Any) -> Float[np.ndarray, "n quantities 1+q"]:
        """The last axis holds a quantity, and then its derivatives in `entries`."""
        flat = self._layout.flatten(params | self._unused)
        design, count = self._design, len(columns[0])
        effect = np.zeros(count) if design is None else design @ params[self._coefficients].ravel()
        own = 1 + self._layout.size
        static = self._function, self._layout, len(self.entries) >= own

        def of_block(part: slice) -> np.ndarray:
            inputs = jax.tree.map(lambda c: padded(c[part], self._block), (effect, *columns))
            found = np.asarray(_with_slopes(*static, flat, *inputs))
            found = np.moveaxis(found[..., : part.stop - part.start], -1, 0)
            if design is None or found.shape[-1] == own:
                return found
            return np.concatenate([found[..., :own], found[..., own:] * design[part, None]], -1)

        return np.concatenate(list(map_batches(of_block, batches(count, self._block))))


@tuned_jit(static=3, effort="hasty")
def _with_slopes(
    function: SiteFunction,
    layout: Layout,
    by_effect: bool,
    flat: Array,
    effect: Float[Array, " n"],
    *columns: Any,
) -> Float[Array, "quantities 1+slopes n"]:
    """The quantities, with their slopes in the free entries and, if asked, in the effect."""
    params = layout.unflatten(flat)

    def moved(step: Array) -> tuple[Array, Array]:
        model = layout.model(params | layout.unpack(layout.vector(params) + step[: layout.size]))
        moved_effect = effect + step[-1] if by_effect else effect
        found = jnp.stack(function(model.location_rule, moved_effect, *columns))
        return found, found

    if not layout.size + by_effect:
        return moved(jnp.zeros(0))[0][:, None]
    slopes, found = jax.jacfwd(moved, has_aux=True)(jnp.zeros(layout.size + by_effect))
    return jnp.concatenate([found[:, None], slopes.mT], axis=1)
