"""One step of a sampler: the latent values at a site, given its value and the sites before it.

Given those sites, each latent field is normal at this one. A step draws the latent values from
very nearly their law given the site's value, and returns a weight whose mean is exactly the
density of that value. So one function serves the neighbours, and gives the density at a target.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.special import ndtri_exp

from jaxsk.special.elementary import Batch, log, log_add, materialize, polynomial
from jaxsk.special.normal import mills_ratio, normal_logcdf, normal_logpdf

_FAR = 30.0  # beyond this many standard deviations, a normal tail is exponential to 1 in 1,000
_LEAST, _MOST = 38**-0.5, (2 * math.log(2)) ** -0.25  # the range of (−2·log p)^(−¼)


class Shape(NamedTuple):
    """What is known at a site: (slant·|X| + Y)/√W, or its size, or only the side of X."""

    skewed: bool = False  # there is an X
    mixed: bool = False  # there is a W
    folded: bool = False  # the sign is not known
    sided: bool = False  # the one field, held as Y, is known to lie above or below a threshold


class LatentPrior(NamedTuple):
    """The laws at a site, given the sites before it: Y ~ N(y, τ²), X ~ N(x, σ²), U ~ N(u, σ²·I).

    W is |U|²/df, and `length` is |u|/σ.
    """

    y: Any
    x: Any
    length: Any
    tau: Any
    sigma: Any
    slant: Any


class Radius(NamedTuple):
    """A draw of U = u + σ·(`along`·u/|u| + `across`·ε), for standard normal noise ε."""

    root: Batch  # √W
    along: Batch
    across: Batch
    log_weight: Batch


def log_density(shape: Shape, prior: LatentPrior, v: Batch) -> Batch:
    """The log density of slant·|X| + Y, or of |Y|, at v."""
    if shape.skewed:
        return _branches(prior, v)[0]
    near, far = (normal_logpdf((sign * v - prior.y) * (1 / prior.tau)) for sign in (1, -1))
    return (log_add(near, far) if shape.folded else near) - materialize(log(prior.tau))


def split(
    shape: Shape, prior: LatentPrior, v: Batch, log_uniforms: Float[Array, "2 ..."]
) -> tuple[Batch, Batch | None, Batch]:
    """Y and X drawn given v, and the log density of v."""
    choice, depth = log_uniforms[0], log_uniforms[1]
    if not shape.skewed:
        total = log_density(shape, prior, v)
        chance = (
            normal_logpdf((v - prior.y) * (1 / prior.tau)) - materialize(log(prior.tau)) - total
        )
        return jnp.where(choice < chance, v, -v) if shape.folded else v, None, total
    total, chance, *both = _branches(prior, v)
    positive = jnp.exp(choice) < chance
    reach, mass = (materialize(jnp.where(positive, pair[0], pair[1])) for pair in both)
    log_mass = materialize(log(mass) - jnp.minimum(reach, 0.0) ** 2 / 2)
    size = materialize(_excess(reach, log_mass, depth) * prior.sigma * prior.tau / _spread(prior))
    return v - prior.slant * size, jnp.where(positive, size, -size), total


def side(
    prior: LatentPrior, sign: Batch, threshold: Any, log_uniform: Batch
) -> tuple[Batch, Batch]:
    """The field drawn given sign·(field − threshold) > 0, and the log chance of that."""
    reach = sign * (prior.y - threshold) * (1 / prior.tau)
    log_mass = materialize(normal_logcdf(reach))
    return threshold + sign * prior.tau * _excess(reach, log_mass, log_uniform), log_mass


def radius(
    shape: Shape, prior: LatentPrior, z: Batch, df: Any, along: Batch, across: Batch
) -> Radius:
    """U given the value z, from the part of ε `along` u and the square of the part `across` it.

    With ρ = |U|/σ, the numerator is v = c·ρ. Where its law is N(m, s²), log ρ has the density
    ρ^(ν+1)·exp(−P·ρ²/2 + (κ + λ·cos θ)·ρ), for P = 1 + c²/s², κ = c·m/s² and λ = |u|/σ. A normal
    vector gives the angle θ to u. Its length has a density of the same kind, and a power of it
    matches mode and curvature. The weight lacks only the density of v.
    """
    unit, lam = prior.sigma / jnp.sqrt(df), prior.length
    c, typical = z * unit, jnp.sqrt(lam * lam + df)
    mean, variance = _normal_near(shape, prior, c * typical)
    precision, pull = materialize(1 + c * c / variance), c * mean / variance
    focus = lam * _mode(df + 1, precision, pull + lam * lam / typical)
    shift = focus / jnp.sqrt(df / 2 + jnp.sqrt(focus * focus + df * df / 4))
    drawn = jnp.sqrt((shift + along) ** 2 + across)
    cosine = (shift + along) / drawn
    old, new = _mode(df, 1.0, shift * cosine), _mode(df + 1, precision, pull + lam * cosine)
    power = jnp.sqrt((df + old * old) / (df + 1 + precision * new * new))
    rho = new * jnp.exp(power * log(drawn / old))
    ratio = rho / drawn
    energy = (rho * cosine - lam) ** 2 + (ratio * ratio - 1) * across - along * along
    log_weight = df * log(ratio) + log(power * rho * unit) - energy / 2
    return Radius(materialize(rho * unit), ratio * shift - lam, ratio, materialize(log_weight))


def _mode(power: Any, precision: Any, pull: Batch) -> Batch:
    """Where ρ^power·exp(−precision·ρ²/2 + pull·ρ) is largest, without cancellation."""
    total = jnp.abs(pull) + jnp.sqrt(pull * pull + 4 * power * precision)
    return jnp.where(pull > 0, total, 2 * power) / jnp.where(pull > 0, 2 * precision, total)


def _normal_near(shape: Shape, prior: LatentPrior, v: Batch) -> tuple[Batch, Batch]:
    """The mean and variance of a normal law that is like the numerator's near v."""
    if not shape.skewed:
        return jnp.abs(prior.y) if shape.folded else prior.y, prior.tau**2
    a, x, tau, wide = prior.slant, jnp.abs(prior.x), prior.tau, _spread(prior) ** 2
    short = tau**2 * x + a * prior.sigma**2 * (v - prior.y) < 0  # |X| is pressed against 0
    narrow = jnp.minimum(1.5 * tau**2, wide)
    return prior.y + jnp.where(short, 0.0, a * x), jnp.where(short, narrow, wide)


def _spread(prior: LatentPrior) -> Batch:
    return jnp.sqrt((prior.slant * prior.sigma) ** 2 + prior.tau**2)


def _branches(prior: LatentPrior, v: Batch) -> tuple[Batch, Batch, Batch, Batch]:
    """The log density of v and the chance, given v, that X is positive.

    Then, for each sign, the mean r of sign·X given v in standard deviations, and
    Φ(r)·exp(min(r, 0)²/2). With the exponent kept apart, one logarithm does the work of five.
    """
    x, rest = jnp.stack([prior.x, -prior.x]), v - prior.y
    a, spread = prior.slant, _spread(prior)
    slopes = prior.tau / (prior.sigma * spread), a * prior.sigma / (prior.tau * spread)
    reach = slopes[0] * x + slopes[1] * rest
    tail = mills_ratio(jnp.abs(reach)) * (2 * math.pi) ** -0.5
    mass = materialize(jnp.where(reach < 0, tail, 1 - tail * jnp.exp(-reach * reach / 2)))
    exponent = normal_logpdf((rest - a * x) * (1 / spread)) - jnp.minimum(reach, 0.0) ** 2 / 2
    first, smaller = exponent[0] > exponent[1], jnp.exp(-jnp.abs(exponent[0] - exponent[1]))
    plus = mass[0] * jnp.where(first, 1.0, smaller)
    total = (plus + mass[1] * jnp.where(first, smaller, 1.0)) / spread
    density = jnp.maximum(exponent[0], exponent[1]) + log(total)
    return density, plus / (total * spread), reach, mass


def _excess(reach: Batch, log_mass: Batch, log_uniform: Batch) -> Batch:
    """A draw of N(reach, 1) above 0, by inverting its distribution function."""
    log_p = log_uniform + log_mass
    upper = log_p > -math.log(2)
    log_tail = jnp.where(upper, materialize(log(jnp.maximum(1 - jnp.exp(log_p), 1e-16))), log_p)
    s = jnp.sqrt(-2 * log_tail)
    t = (jnp.maximum(lax.rsqrt(s), _LEAST) - _LEAST) * (2 / (_MOST - _LEAST)) - 1
    quantile = polynomial(t, _quantile_coefficients()) - s
    exact = jnp.maximum(reach - jnp.where(upper, -quantile, quantile), 0.0)
    return jnp.where(reach < -_FAR, log_uniform / reach, exact)


@functools.cache
def _quantile_coefficients() -> list[float]:
    """Φ⁻¹(p) + s for s = √(−2·log p), as a polynomial in 1/√s, which is good to 1e-7."""

    def rest(t: Any) -> Any:
        s = (_LEAST + (_MOST - _LEAST) * (t + 1) / 2) ** -2
        return ndtri_exp(-s * s / 2) + s

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(rest, 13)).tolist()
