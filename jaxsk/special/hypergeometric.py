"""Gauss's hypergeometric function.

The series at 0 is summed as far out as it is accurate. From there, the differential equation

    x(1 − x)·F″ + (c − (a + b + 1)x)·F′ − ab·F = 0

is expanded again and again, in steps that shrink towards 1 and grow towards −∞. Whole values of
c − a − b are no special case. A second solution, fed with each step's rounding error, tells when
the result cannot be trusted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxsk.special.elementary import as_floats
from jaxsk.special.pointwise import pointwise, refuse_nan, tolerance

_SERIES_TERMS = 64
_STEP_TERMS = 26
_TABLE_STEPS = 512
_MOST_STEPS = 100_000
_LOWEST_C = -50  # below it, the terms at 0 may grow again after the last one that is summed

Parameters = tuple[Array, Array, Array]


class _Node(NamedTuple):
    """A point on the way. The first axis of `value` and `slope` holds F, then its error."""

    y: Float[Array, "..."]  # 1 − x, which stays exact next to 1
    value: Float[Array, "2 ..."]
    slope: Float[Array, "2 ..."]  # (1 − x)·F′, which stays in range


def hyp2f1(
    a: Float[ArrayLike, "..."],
    b: Float[ArrayLike, "..."],
    c: Float[ArrayLike, "..."],
    x: Float[ArrayLike, "..."],
) -> Float[Array, "..."]:
    """Gauss's hypergeometric function ₂F₁(a, b; c; x) = Σ (a)ₙ(b)ₙ/(c)ₙ · xⁿ/n!.

    A series that ends, since a or b is 0 or a negative integer, takes any x, and any c that does
    not divide by 0 before the end. Outside the domain, and where cancellation would leave an error
    above 1e-10·max(1, |F|), concrete input raises `InputError` and traced input gives NaN.

    Args:
        a, b: The upper parameters.
        c: Above −50, and not 0 or a negative integer.
        x: Any finite number up to 1. At 1 the result is infinite unless c > a + b.

    Returns:
        ₂F₁, in the broadcast shape of the arguments and in the caller's precision.

    Example:
        >>> round(float(sk.special.hyp2f1(1.0, 1.0, 2.0, 0.5)), 4)  # −log(1 − x)/x
        1.3863
    """
    message = (
        "hyp2f1 needs a finite x ≤ 1, a c above −50 that is not 0 or a negative integer, and "
        "parameters small enough that its terms do not cancel or overflow"
    )
    return refuse_nan(_hyp2f1(*as_floats(a, b, c, x)), message, a=a, b=b, c=c, x=x)


def _series(parameters: Parameters, side: Array) -> tuple[Array, Array]:
    """How far the series at 0 reaches on one side, and its terms at that point."""
    a, b, c = parameters
    n = jnp.arange(_SERIES_TERMS - 1, dtype=a.dtype).reshape(-1, *[1] * a.ndim)
    ratios = (a + n) / (n + 1) * ((b + n) / (c + n))
    # A factor of 0 ends the series but not its derivatives, so the bound counts it as ½.
    factors = jnp.maximum(jnp.abs(a + n), 0.5) * jnp.maximum(jnp.abs(b + n), 0.5)
    logs = jnp.cumsum(jnp.log(factors / jnp.abs((n + 1) * (c + n))), axis=0)
    converges = (jnp.log(jnp.finfo(a.dtype).eps / 1000) - logs[-1]) / (_SERIES_TERMS - 1)
    mixed_signs = (side * ratios < 0).any(axis=0)
    stays_small = jnp.min((jnp.where(mixed_signs, 2, 20) - logs) / (n + 1), axis=0)
    reach = jnp.exp(jnp.minimum(converges, stays_small))
    # Beyond −1, Euler's integral bounds the remainder by the first term left out.
    bounded = (side < 0) & (c > jnp.minimum(a, b)) & (jnp.minimum(a, b) > -_SERIES_TERMS)
    reach = jnp.where(bounded, reach, jnp.minimum(reach, 1))
    end = 1 - lax.optimization_barrier(lax.stop_gradient(1 - side * reach))  # 1 − end is exact
    _, terms = lax.scan(lambda t, ratio: (t * ratio, t * ratio), jnp.ones_like(a), ratios * end)
    return end, jnp.concatenate([jnp.ones_like(a)[None], terms])


def _node(y: Array, terms: Array, error: tuple[Array, Array], step: Array) -> _Node:
    """The node at the end of a step, with the step's rounding added to the error."""
    n = jnp.arange(len(terms), dtype=y.dtype).reshape(-1, *[1] * y.ndim)

    def with_error(terms: Array, error: Array) -> Array:
        rounding = jnp.finfo(y.dtype).eps * jnp.abs(terms).sum(axis=0)
        return jnp.stack([terms.sum(axis=0), error + jnp.where(error < 0, -rounding, rounding)])

    return _Node(y, with_error(terms, error[0]), with_error(n * terms, error[1]) * (y / step))


def _advance(parameters: Parameters, node: _Node, side: Array) -> tuple[_Node, Array]:
    """The next node, and the Taylor terms of F that lead to it."""
    a, b, c = parameters
    x, y = 1 - node.y, node.y
    drift = (c - a - b - 1) / x + (a + b + 1) * (y / x)  # (c − (a + b + 1)x)/x
    # Solutions change at this rate at most. A longer step would amplify the one that dies out.
    rate = jnp.abs(drift) + jnp.sqrt(jnp.abs(a * b * (y / x)))
    share = 1 / (4 * jnp.maximum(1, jnp.abs(y / x)) + rate / 2)
    following = lax.stop_gradient(y * (1 - side * share))
    step = y - following
    u, v = step / y, step / x

    def term(last: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        before = (a + n) * (b + n) * u * v / ((n + 1) * (n + 2))
        now = (n * (u - v) - drift * u) / (n + 2)
        return (last[1], before * last[0] + now * last[1]), last[0]

    n = jnp.arange(_STEP_TERMS, dtype=y.dtype)
    _, both = lax.scan(term, (node.value, node.slope * u), n)
    terms, errors = both[:, 0], both[:, 1]
    node = _node(following, terms, (errors.sum(axis=0), jnp.tensordot(n, errors, 1)), step)
    size = jnp.maximum(1, jnp.abs(terms).sum(axis=0))
    lost = jnp.abs(errors).sum(axis=0) > tolerance(y) / 2 * size
    return node, terms * jnp.where(lost, jnp.nan, 1)


def _horner(terms: Array, t: Array, row: Array | None = None) -> Array:
    """Σ termsₙ·tⁿ. With `row`, each t has its own row of a table of terms."""

    def add(total: Array, term: Array) -> tuple[Array, None]:
        return total * t + (term if row is None else term.at[row].get(mode="clip")), None

    return lax.scan(add, jnp.zeros_like(t), terms, reverse=True)[0]


def _one_step(
    parameters: Parameters, node: _Node, side: Array, y: Array, goal: Array
) -> tuple[_Node, Array]:
    """The next node, and F at those 1 − x = y that lie on the way."""
    following, terms = _advance(parameters, node, side)
    values = _horner(terms, (node.y - y) / (node.y - following.y))
    return _unless_past(goal, side, node, following), values


def _many_steps(
    parameters: Parameters, node: _Node, side: Array, y: Array, goal: Array
) -> tuple[_Node, Array]:
    """`_one_step` for scalar parameters: a table of steps, then one pass over the points."""

    def fill(state: tuple) -> tuple:
        k, node, ends, table = state
        node, terms = _advance(parameters, node, side)
        return k + 1, node, ends.at[k + 1].set(node.y), table.at[:, k].set(terms)

    def unfinished(state: tuple) -> Array:
        return (state[0] < _TABLE_STEPS) & _is_before(goal, side, state[1])

    ends = jnp.full(_TABLE_STEPS + 1, -side * jnp.inf).at[0].set(node.y)
    table = jnp.zeros((_STEP_TERMS, _TABLE_STEPS), y.dtype)
    _, node, ends, table = lax.while_loop(unfinished, fill, (0, node, ends, table))
    row = jnp.searchsorted(-side * ends[1:-1], -side * y)
    return node, _horner(table, (ends[row] - y) / (ends[row] - ends[row + 1]), row)


def _is_before(goal: Array, side: Array, node: _Node) -> Array:
    return (side * node.y > side * goal) & jnp.isfinite(node.value[0])


def _unless_past(goal: Array, side: Array, node: _Node, following: _Node) -> _Node:
    going = _is_before(goal, side, node)
    return jax.tree.map(lambda new, old: jnp.where(going, new, old), following, node)


def _one_side(parameters: Parameters, x: Array, side: Array) -> Array:
    """F at those x whose sign is `side`."""
    a, b, c = parameters
    end, terms = _series(parameters, side)
    summed = side * x <= side * end
    # x = 1 is approached until F is A + B·(1 − x)^(c − a − b), and then F(1) = A.
    y = jnp.where(x == 1, jnp.finfo(x.dtype).eps / 4096, 1 - x)
    goal = jnp.where(summed, side * jnp.inf, y)
    tabulated = a.ndim == 0 and x.ndim > 0
    if tabulated:
        goal = side * jnp.min(side * goal, initial=jnp.inf)
    walk, stride = (_many_steps, _TABLE_STEPS) if tabulated else (_one_step, 1)

    def proceed(state: tuple) -> tuple:
        count, node, result = state
        following, values = walk(parameters, node, side, y, goal)
        passed = ~summed & (side * y < side * node.y) & (side * y >= side * following.y)
        return count + stride, following, jnp.where(passed, values, result)

    def unfinished(state: tuple) -> Array:
        return (state[0] < _MOST_STEPS) & _is_before(goal, side, state[1]).any()

    first = _node(1 - end, terms, (jnp.zeros_like(a), -jnp.zeros_like(a)), end)
    result = jnp.where(summed, _horner(terms, jnp.where(x == 0, 0, x / end)), jnp.nan)
    _, last, result = lax.while_loop(unfinished, proceed, (0, first, result))
    s = c - a - b
    limit = jnp.where(s > 0, last.value[0] + last.slope[0] / s, last.slope[0] * jnp.inf)
    result = jnp.where((x == 1) & ~summed & (~jnp.isnan(result) | (s <= 0)), limit, result)
    overflowed = jnp.isnan(result) & (side > 0) & (a > 0) & (b > 0) & (c > 0)
    return jnp.where(overflowed & ~jnp.isfinite(last.value[0]), jnp.inf, result)


def _continued(a: Array, b: Array, c: Array, x: Array) -> Array:
    """F by the series at 0 and the differential equation."""
    valid = jnp.isfinite(a + b + c) & (c > _LOWEST_C) & ~_ends_series(c)
    inside = valid & (x <= 1) & (x > -jnp.inf)
    shape = inside.shape if valid.ndim else ()
    a, b, c = (jnp.broadcast_to(jnp.where(valid, v, 1), shape) for v in (a, b, c))
    x = jnp.where(inside, x, 0)

    def add(result: Array, side: Array) -> tuple[Array, None]:
        here = inside & ((x < 0) == (side < 0))

        def filled() -> Array:
            return jnp.where(here, _one_side((a, b, c), x, side), result)

        return lax.cond(here.any(), filled, lambda: result), None

    return lax.scan(add, jnp.full_like(x, jnp.nan), jnp.array([1, -1], x.dtype))[0]


def _ends_series(a: Array) -> Array:
    return (a <= 0) & (a == jnp.round(a))


def _degree(a: Array, b: Array) -> Array:
    """The degree of the series, which is ∞ unless a or b ends it."""
    return jnp.minimum(*(jnp.where(_ends_series(v), -v, jnp.inf) for v in (a, b)))


def _polynomial(degree: Array, b: Array, c: Array, x: Array) -> tuple[Array, Array]:
    """Fₙ = ₂F₁(−n, b; c; x) and its error, by Gauss's relation in the differences Dₙ = Fₙ − Fₙ₋₁:

    (c + n)·Dₙ₊₁ = n(1 − x)·Dₙ − b·x·Fₙ.
    """

    def raise_degree(n: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        value, difference = state
        kept, added = n * (1 - x) / (c + n) * difference, b * x / (c + n) * value
        rounding = jnp.finfo(x.dtype).eps * (jnp.abs(kept[0]) + jnp.abs(added[0]))
        difference = kept - added
        difference = difference.at[1].add(jnp.where(difference[1] < 0, -rounding, rounding))
        return jnp.where(n < degree, value + difference, value), difference

    zeros = jnp.zeros((2, *jnp.broadcast_shapes(degree.shape, x.shape)), x.dtype)
    highest = jnp.max(degree, initial=0).astype(jnp.int32)
    (value, error), _ = lax.fori_loop(0, highest, raise_degree, (zeros.at[0].set(1), zeros))
    return value, jnp.abs(error)


@jax.custom_jvp
def _while_whole(polynomial: Array, general: Array, degree: Array) -> Array:
    """`polynomial`, except in derivatives that move its degree off the integers."""
    return polynomial


@_while_whole.defjvp
def _while_whole_jvp(primals: Parameters, tangents: Parameters) -> tuple[Array, Array]:
    # Not linear in the tangents, which is sound since `pointwise` moves one argument at a time.
    slope = _while_whole(tangents[0], tangents[1], primals[2])
    return _while_whole(*primals), jnp.where(tangents[2] == 0, slope, tangents[1])


def _evaluate(a: Array, b: Array, c: Array, x: Array) -> Array:
    """F. The equation would lose a polynomial under its other solution, so those are summed.

    That includes the polynomials in Euler's F = (1 − x)^(c − a − b)·₂F₁(c − a, c − b; c; x).
    """
    general = _continued(a, b, c, x)
    euler = (_degree(c - a, c - b) < _degree(a, b)) & (x < 1) & ~_ends_series(c)
    p, q = jnp.where(euler, c - a, a), jnp.where(euler, c - b, b)
    swap = -p != _degree(p, q)
    p, q = jnp.where(swap, q, p), jnp.where(swap, p, q)
    ends = _ends_series(p) & (p > -_MOST_STEPS) & ~(_ends_series(c) & (c > p))

    def mended() -> Array:
        value, error = _polynomial(jnp.where(ends, -p, 0), q, c, x)
        factor = jnp.where(euler, 1 - x, 1) ** jnp.where(euler, c - a - b, 0)
        accurate = error < tolerance(x) / 100 * jnp.abs(value)
        passable = error * factor < tolerance(x) * jnp.maximum(1, jnp.abs(value * factor))
        better = accurate | (passable & jnp.isnan(general))
        return jnp.where(ends & better, _while_whole(value * factor, general, p), general)

    return lax.cond(ends.any(), mended, lambda: general)


def _slope(a: Array, b: Array, c: Array, x: Array) -> Array:
    """F′ = ab/c·₂F₁(a + 1, b + 1; c + 1; x)."""
    shifted = _hyp2f1(a + 1, b + 1, c + 1, x)
    return a * b / c * jnp.where((a * b == 0) & ~jnp.isfinite(shifted), 0, shifted)


_hyp2f1 = jax.jit(pointwise(_evaluate, _slope))
