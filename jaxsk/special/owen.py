"""The chances that two standard normal values fall on given sides of one threshold q.

With correlation r = cos 2θ, a given order of opposite sides has chance 2·T(q, tan θ), for Owen's

    2·T(q, tan θ) = (1/π)·∫₀^θ exp(−q²/(2·cos² t)) dt.

The same integral from θ to π/4 is what the correlation adds to the chance of equal sides. Each is
taken directly, so that nothing cancels for r ≥ 0.
"""

import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsk.special.elementary import as_floats, is_double

Batch: TypeAlias = Float[Array, "..."]
_INDEPENDENT = math.tan(math.pi / 8)


def _integrand(qq: Batch, u: Batch) -> tuple[Batch, Batch]:
    """Owen's integrand in u = tan(t/2), and its derivative in q²."""
    plus, minus = 1 + u * u, 1 - u * u
    inverse = 1 / (plus * minus)
    rate = -0.5 * (plus * plus * inverse) ** 2
    value = jnp.exp(rate * qq) * (minus * inverse) * (2 / math.pi)
    return value, rate * value


def _gauss_rule(qq: Batch, start: Batch, end: Batch) -> tuple[Batch, Batch]:
    t, weight = np.polynomial.legendre.leggauss(14 if is_double(qq) else 8)
    width = end - start

    def add_node(sums: tuple[Batch, Batch], node: Batch) -> tuple[tuple[Batch, Batch], None]:
        value, slope = _integrand(qq, start + width * node[0])
        return (sums[0] + node[1] * value, sums[1] + node[1] * slope), None

    zero = jnp.zeros_like(qq * width)
    sums, _ = lax.scan(add_node, (zero, zero), jnp.asarray(np.c_[1 + t, weight] / 2, qq.dtype))
    return sums[0] * width, sums[1] * width


@jax.custom_jvp
def _integral(qq: Batch, start: Batch, end: Batch) -> Batch:
    return _gauss_rule(qq, start, end)[0]


@_integral.defjvp
def _(primals: tuple[Batch, ...], tangents: tuple[Batch, ...]) -> tuple[Batch, Batch]:
    (qq, start, end), (dqq, dstart, dend) = primals, tangents
    value, by_qq = _gauss_rule(qq, start, end)
    return value, by_qq * dqq + _integrand(qq, end)[0] * dend - _integrand(qq, start)[0] * dstart


@jax.jit
def owen_part(q: Batch, gap: Batch, opposite: Bool[Array, "..."] | bool) -> Batch:
    """2·T(q, tan θ) where `opposite`, and else Φ₂(q, q; r) − Φ(q)², for r = 1 − gap."""
    q, gap = as_floats(q, gap)
    u = jnp.sqrt(gap) * (1 / (jnp.sqrt(2 - gap) + math.sqrt(2)))
    return _integral(q * q, jnp.where(opposite, 0.0, u), jnp.where(opposite, u, _INDEPENDENT))
