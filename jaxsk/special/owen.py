"""The chances that two standard normal values fall on given sides of one threshold q.

With correlation r = cos 2θ, a given order of opposite sides has chance 2·T(q, tan θ), for Owen's

    2·T(q, tan θ) = (1/π)·∫₀^θ exp(−q²/(2·cos² t)) dt.

The same integral from θ to π/4 is what the correlation adds to the chance of equal sides. Each is
taken directly, so that nothing cancels for r ≥ 0, where the relative error is about 1e-10 for
|q| ≤ 5. A negative r with a large |q| loses digits.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool

from jaxsk.special.elementary import Batch, as_floats, is_double

_INDEPENDENT = math.tan(math.pi / 8)


@jax.custom_jvp
def central_quantile(share: Batch) -> Batch:
    """Φ⁻¹((1 + share)/2), from the smaller tail, whose chance has all its digits."""
    return -jnp.sign(share) * ndtri((1 - jnp.abs(share)) / 2)


central_quantile.defjvps(lambda dx, q, _: dx * (math.sqrt(math.pi / 2) * jnp.exp(q * q / 2)))


def _integrand(qq: Batch, u: Batch) -> tuple[Batch, Batch]:
    """Owen's integrand in u = tan(t/2), and its derivative in q²."""
    plus, minus = 1 + u * u, 1 - u * u
    inverse = 1 / (plus * minus)
    rate = -0.5 * (plus * plus * inverse) ** 2
    value = jnp.exp(rate * qq) * (minus * inverse) * (2 / math.pi)
    return value, rate * value


def _gauss_rule(qq: Batch, u: Batch, opposite: Bool[Array, "..."]) -> tuple[Batch, Batch]:
    """The integral below u, or above it, and its derivative in q²."""
    t, weight = np.polynomial.legendre.leggauss(10 if is_double(qq) else 6)
    start, width = jnp.where(opposite, 0.0, u), jnp.where(opposite, u, _INDEPENDENT - u)

    def add_node(sums: tuple[Batch, Batch], node: Batch) -> tuple[tuple[Batch, Batch], None]:
        value, slope = _integrand(qq, start + width * node[0])
        return (sums[0] + node[1] * value, sums[1] + node[1] * slope), None

    zero = jnp.zeros_like(qq * width)
    sums, _ = lax.scan(add_node, (zero, zero), jnp.asarray(np.c_[1 + t, weight] / 2, qq.dtype))
    return sums[0] * width, sums[1] * width


@jax.custom_jvp
def _integral(qq: Batch, u: Batch, opposite: Bool[Array, "..."]) -> Batch:
    return _gauss_rule(qq, u, opposite)[0]


@_integral.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Batch, Batch]:
    (qq, u, opposite), (dqq, du, _) = primals, tangents
    value, by_qq = _gauss_rule(qq, u, opposite)
    return value, by_qq * dqq + jnp.where(opposite, 1.0, -1.0) * _integrand(qq, u)[0] * du


@jax.jit
def owen_part(q: Batch, gap: Batch, opposite: Bool[Array, "..."] | bool) -> Batch:
    """2·T(q, tan θ) where `opposite`, and else Φ₂(q, q; r) − Φ(q)², for r = 1 − gap."""
    q, gap = as_floats(q, gap)
    u = jnp.sqrt(gap) * (1 / (jnp.sqrt(2 - gap) + math.sqrt(2)))
    return _integral(q * q, u, jnp.asarray(opposite))
