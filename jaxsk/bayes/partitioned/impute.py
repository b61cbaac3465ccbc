"""Censored and missing values: one site after another, on all days at once."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsk.bayes.partitioned.state import (
    CensoredData,
    Grid,
    State,
    SweepNoise,
    accepts,
    restore,
    standardize,
)

_MIRROR = -0.85  # Adler's over-relaxation; 0 would be a plain Gibbs draw
_NEAR = 0.3  # a bound below this cuts off too much for a mirrored step


def impute(observed: CensoredData, state: State, noise: SweepNoise) -> Grid:
    """New values. Given the rest, gᵢ is normal with mean gᵢ − (Qg)ᵢ/Qᵢᵢ and variance 1/Qᵢᵢ."""
    bounds = jnp.where(observed.censored, standardize(observed.level, observed, state), jnp.inf)

    def update(g: Grid, site: tuple) -> tuple[Grid, None]:
        i, row, bound, seen, noise = site
        root = jnp.sqrt(row[i])
        x = (row @ g) / root
        step = _normal_below(x, x + (bound - g[i]) * root, noise) - x
        return g.at[i].add(jnp.where(seen, 0, step / root), mode="promise_in_bounds"), None

    sites = jnp.arange(len(bounds), dtype=jnp.uint32), state.precision, bounds, observed.seen, noise
    g, _ = jax.lax.scan(update, standardize(state.values, observed, state), sites)
    return restore(g, observed, state)


def _normal_below(x: Array, bound: Array, noise: SweepNoise) -> Array:
    """A step from x that keeps the standard normal law, cut off above `bound`.

    Over-relaxation (Adler, 1981) moves a correlated field many times faster than independent
    draws. Near the bound, Robert's (1995) exponential proposal takes over, at any depth.
    """
    mirrored = _MIRROR * x + (1 - _MIRROR**2) ** 0.5 * noise.normal
    rate = (jnp.sqrt(bound**2 + 4) - bound) / 2
    fresh = bound - noise.exponential[0] / rate
    take = accepts(((x + rate) ** 2 - (fresh + rate) ** 2) / 2, noise.exponential[1])
    near = jnp.where(take, fresh, x)
    return jnp.where(bound < _NEAR, near, jnp.where(mirrored < bound, mirrored, x))
