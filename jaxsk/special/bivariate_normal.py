"""The bivariate normal distribution function, with relative accuracy far into the tails.

In independent coordinates the event is a wedge, and the ray from the origin through its corner
cuts it in two (Owen, 1956). Each part is taken directly, as a multiple of the density at the
corner, and never as the difference of Owen's T from a normal tail.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxsk._core.errors import InputError
from jaxsk._core.parameters import is_traced
from jaxsk.special.elementary import Batch, as_floats, is_double, log, materialize
from jaxsk.special.normal import LOG_2PI, mills_ratio

_ROOT_2PI = math.sqrt(2 * math.pi)


def _rules(nodes: int) -> np.ndarray:
    """Rows of a Gauss-Laguerre node and weight, and a squared Gauss-Legendre node and weight."""
    t, weight = np.polynomial.legendre.leggauss(2 * nodes)
    return np.c_[*np.polynomial.laguerre.laggauss(nodes), t[nodes:] ** 2, weight[nodes:]]


def _wedge(h: Batch, q: Batch, mills_h: Batch, mills_q: Batch, rough: bool) -> Batch:
    """G(h, q), the chance of X > h, Y > (q/h)·X over the density at (h, q), for h, q ≥ 0.

    With M the Mills ratio, G(h, q) + G(q, h) = M(h)·M(q). For l ≤ u and a = l/u,

        G(l, u) = l·∫₀^∞ exp(−w) / ((l² + u² + 2w)·√(u² + 2w)) dw,  used for large u;
        G(u, l) = √(π/2)·M(u)·exp(l²/2) − a·∫₀¹ exp(l²(1 − t²)/2) / (1 + a²t²) dt,  for small u.
    """
    nodes, switch = ((7, 2.8) if rough else (13, 3.25)) if is_double(h) else (7, 2.0)
    low, high = jnp.minimum(h, q), jnp.maximum(h, q)
    far, a = high > switch, low / high
    half_square = jnp.minimum(low, switch) ** 2 / 2

    def add_node(total: Batch, rule: Batch) -> tuple[Batch, None]:
        w, laguerre, tt, legendre = rule
        above = jnp.where(far, laguerre, legendre * jnp.exp(half_square * (1 - tt)))
        uu = high * high + 2 * w
        return total + above / jnp.where(far, (low * low + uu) * jnp.sqrt(uu), 1 + a * a * tt), None

    rules = jnp.asarray(_rules(nodes), h.dtype)
    total, _ = lax.scan(add_node, jnp.zeros_like(h), rules, unroll=rough)
    near = _ROOT_2PI / 2 * jnp.where(h > q, mills_h, mills_q) * jnp.exp(half_square) - a * total
    part = jnp.where(far, low * total, near)
    return jnp.where(far != (h > q), part, mills_h * mills_q - part)


def _heights(a: Batch, b: Batch, r: Batch, s: Batch) -> tuple[Batch, Batch]:
    """(r·a − b)/s and (r·b − a)/s, without the cancellation as |r| → 1."""
    sign = jnp.where(r < 0, -1.0, 1.0)
    lean, inverse = sign * s / (1 + sign * r), 1 / s
    return (sign * a - b) * inverse - lean * a, (sign * b - a) * inverse - lean * b


def _quadrature(rough: bool, a: Batch, b: Batch, r: Batch, s: Batch) -> tuple[Batch, ...]:
    """log Φ₂, and its derivatives in a, in b and in arcsin r."""
    # The ray through the corner needs a direction, also when the corner is the origin.
    tiny = 1e-100 if is_double(a) else 1e-12
    a, b = (jnp.where(jnp.abs(x) < tiny, -tiny, x) for x in (a, b))
    qa, qb = _heights(a, b, r, s)
    corner = (a * a + qa * qa) / 2

    # Everything is scaled by exp(shift), the density at the point of the wedge nearest to 0.
    inside = (a > 0) & (b > 0)
    edges = [jnp.where(q < 0, x * x / 2, corner) for x, q in ((a, qa), (b, qb))]
    shift = jnp.where(inside, 0.0, jnp.minimum(*edges))
    # The compiler may round `corner` in two ways, which at a huge bound would overflow.
    at_corner = jnp.exp(jnp.minimum(shift - corner, 0.0))

    def side(x: Batch, q: Batch) -> tuple[Batch, Batch]:
        mills_x, mills_q = mills_ratio(jnp.abs(x)), mills_ratio(jnp.abs(q))
        part = at_corner * _wedge(jnp.abs(x), jnp.abs(q), mills_x, mills_q, rough)
        at_edge = _ROOT_2PI * jnp.exp(jnp.minimum(shift - x * x / 2, 0.0))
        part = jnp.where(q < 0, at_edge * mills_x - part, part)
        slope = jnp.where(q < 0, at_edge - at_corner * mills_q, at_corner * mills_q)
        return jnp.where(x > 0, -part, part), slope

    (part_a, slope_a), (part_b, slope_b) = side(a, qa), side(b, qb)
    total = jnp.where(inside, 2 * math.pi, 0.0) + (part_a + part_b)
    # A wedge thinner than the rounding of its two parts must not come out negative.
    rounding = jnp.finfo(a.dtype).eps * (jnp.abs(part_a) + jnp.abs(part_b))
    total = materialize(jnp.maximum(total, rounding + 16 * jnp.finfo(a.dtype).tiny))
    value = jnp.minimum(log(total) - LOG_2PI - shift, 0.0)
    return materialize(value), slope_a / total, slope_b / total, at_corner / total


def _changes(primals: tuple, tangents: tuple, outputs: tuple) -> tuple[Batch, ...]:
    """The slopes' own derivatives are closed forms in them, so no order touches the quadrature."""
    (a, b, r, s), (da, db, dr, ds), (_, by_a, by_b, by_angle) = primals, tangents, outputs
    (qa, _), (dqa, dqb) = jax.jvp(_heights, primals, tangents)
    dlog = by_a * da + by_b * db + by_angle * (s * dr - r * ds)
    return (
        dlog,
        -by_a * (a * da + dlog) - by_angle * dqa,
        -by_b * (b * db + dlog) - by_angle * dqb,
        -by_angle * (a * da + qa * dqa + dlog),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_cdf_and_slopes(rough: bool, *primals: Batch) -> tuple[Batch, ...]:
    if not rough:
        return _quadrature(rough, *primals)
    # A second derivative of nested loops loses the rule below. Adding 0 along the tangent gives
    # the body the same derivatives, where those of the quadrature fail at the origin.
    fixed = lax.stop_gradient(primals)
    outputs = _quadrature(rough, *fixed)
    zeros = tuple(map(jnp.subtract, primals, fixed))
    return tuple(map(jnp.add, outputs, _changes(fixed, zeros, outputs)))


@_log_cdf_and_slopes.defjvp
def _(rough: bool, primals: tuple[Batch, ...], tangents: tuple[Batch, ...]) -> tuple[tuple, tuple]:
    outputs = _log_cdf_and_slopes(rough, *primals)
    return outputs, _changes(primals, tangents, outputs)


@functools.partial(jax.jit, static_argnames="rough")
def log_wedge_chance(a: Batch, b: Batch, r: Batch, s: Batch, rough: bool = False) -> Batch:
    """log Φ₂(a, b; r) for finite a and b, given s = √(1 − r²) > 0 with all its digits.

    `rough` gives about eight digits, sooner, for use at the nodes of another quadrature.
    """
    return _log_cdf_and_slopes(rough, *map(materialize, jnp.broadcast_arrays(a, b, r, s)))[0]


@jax.jit
def _log_bvn_cdf(a: Batch, b: Batch, r: Batch) -> Batch:
    huge, tiny = (1e50, 1e-40) if is_double(a) else (1e8, 1e-10)
    empty = (jnp.minimum(a, b) == -jnp.inf) | ((r == -1) & (a + b <= 0))
    a, b = (jnp.where(empty, 1.0, jnp.clip(x, -huge, huge)) for x in (a, b))
    s = jnp.sqrt(jnp.where(jnp.abs(r) == 1, tiny**2, (1 - r) * (1 + r)))
    return jnp.where(empty, -jnp.inf, log_wedge_chance(a, b, r, s))


def check_correlation(r: Float[ArrayLike, "..."]) -> None:
    if not is_traced(r) and np.any(np.abs(r) > 1):
        raise InputError(f"A correlation lies in [-1, 1], but r reaches {np.abs(r).max():g}.")


def log_bvn_cdf(
    a: Float[ArrayLike, "..."], b: Float[ArrayLike, "..."], r: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """log P(X ≤ a, Y ≤ b) for standard normal X and Y, which keeps its digits far in the tails.

    Args:
        a, b: The upper ends, which may be infinite.
        r: The correlation of X and Y, in [−1, 1].

    Returns:
        The log of the chance, in the broadcast shape of the arguments and in the caller's
        precision.

    Example:
        >>> round(float(sk.special.log_bvn_cdf(-20.0, -20.0, 0.0)), 1)
        -407.8
    """
    check_correlation(r)
    return _log_bvn_cdf(*as_floats(a, b, r))


def bvn_cdf(
    a: Float[ArrayLike, "..."], b: Float[ArrayLike, "..."], r: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """The bivariate normal distribution function, P(X ≤ a, Y ≤ b) for standard normal X and Y.

    Args:
        a, b: The upper ends, which may be infinite.
        r: The correlation of X and Y, in [−1, 1].

    Returns:
        The chance, in the broadcast shape of the arguments and in the caller's precision.

    Example:
        >>> round(float(sk.special.bvn_cdf(0.0, 0.0, 0.5)), 4)
        0.3333
    """
    return jnp.exp(log_bvn_cdf(a, b, r))
