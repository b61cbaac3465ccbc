"""A check of a margin that a user wrote: its density and its distribution function must agree."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array

from jaxsk._backend.settings import own_settings
from jaxsk._core.errors import InputError
from jaxsk._core.parameters import is_traced
from jaxsk.margins.exact import ExactMargin
from jaxsk.margins.margin import Margin
from jaxsk.surfaces.evaluation import stationary

_CHANCES = np.array([0.2, 0.5, 0.8])
_CHECKED: set[Any] = set()


def check_margin(margin: Margin) -> None:
    """Refuses a class whose `logpdf` is not the slope, or for counts the step, of its `cdf`."""
    margin = getattr(margin, "margin", margin)
    if isinstance(margin, ExactMargin) or is_traced(margin) or type(margin) in _CHECKED:
        return
    with own_settings():
        z, from_cdf, density = map(np.asarray, _probe(stationary(margin)))
    is_judged = np.isfinite(z) & (z != 0 if margin.has_zeros else True)
    if not np.allclose(density[is_judged], from_cdf[is_judged], rtol=0.02, atol=0):
        raise InputError(
            f"{margin.title}.logpdf and its cdf disagree: at {np.round(z, 4).tolist()} they give "
            f"the densities {np.round(density, 4).tolist()} and {np.round(from_cdf, 4).tolist()}. "
            "Write both for the same distribution, with every constant; for counts, set "
            "is_discrete = True."
        )
    _CHECKED.add(type(margin))


@eqx.filter_jit
def _probe(margin: Margin) -> tuple[Array, Array, Array]:
    z = margin.quantile(_CHANCES)
    if margin.is_discrete:
        from_cdf = ndtr(margin.normal_score(z)) - ndtr(margin.normal_score(z - 1))
    else:
        from_cdf = jax.jvp(lambda z: margin.cdf(z), (z,), (jnp.ones_like(z),))[1]
    return z, from_cdf, jnp.exp(margin.logpdf(z))
