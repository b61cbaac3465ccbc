"""Between normal scores and the log of a standard exponential value, exact in both tails."""

import jax.numpy as jnp

from jaxsk.special.elementary import Batch, exprel, is_double, log, log1p_ratio
from jaxsk.special.normal import normal_logcdf, score_of_tail


def log_exponential_score(t: Batch) -> Batch:
    """Φ⁻¹(1 − exp(−eᵗ))."""
    is_upper = t > -0.5
    w = jnp.exp(jnp.minimum(t, 300.0 if is_double(t) else 40.0))
    return score_of_tail(jnp.where(is_upper, -w, t + log(exprel(-w))), is_upper)


def log_exponential_at(g: Batch) -> Batch:
    """The inverse of `log_exponential_score`: log(−log Φ(−g)), for finite g."""
    lower, upper = jnp.where(g < 0, g, 0.0), jnp.where(g < 0, 0.0, g)
    log_chance = normal_logcdf(lower)
    from_below = log_chance + log(log1p_ratio(-jnp.exp(log_chance)))
    return jnp.where(g < 0, from_below, log(-normal_logcdf(-upper)))
