"""Appell's fourth hypergeometric function of two variables.

The double series is summed along its diagonals m + n = k. With tₘₙ the terms, the sums
U = Σ tₘₙ, M = Σ m·tₘₙ and N = Σ n·tₘₙ of one diagonal give those of the next:

    Q = (x·N + y·M)/(k + c₁ + c₂ − 1)
    M′ = (a + k)(b + k)·(x·U + Q)/(k + c₁)
    N′ = (a + k)(b + k)·(y·U + Q)/(k + c₂)
    U′ = (M′ + N′)/(k + 1)

So a million diagonals cost a million steps, and for positive arguments nothing cancels.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsk.special.elementary import as_floats, is_double
from jaxsk.special.pointwise import pointwise, refuse_nan, tolerance

Diagonal = tuple[Array, Array, Array]  # U, M, N


class _Sum(NamedTuple):
    k: Int[Array, ""]
    diagonal: Diagonal
    bound: Diagonal  # the same with every factor positive
    total: Float[Array, "..."]
    size: Float[Array, "..."]  # the total without cancellation
    done: Bool[Array, "..."]


def appell_f4(
    a: Float[ArrayLike, "..."],
    b: Float[ArrayLike, "..."],
    c1: Float[ArrayLike, "..."],
    c2: Float[ArrayLike, "..."],
    x: Float[ArrayLike, "..."],
    y: Float[ArrayLike, "..."],
) -> Float[Array, "..."]:
    """Appell's function F₄ = Σ (a)ₘ₊ₙ(b)ₘ₊ₙ/((c₁)ₘ(c₂)ₙ) · xᵐyⁿ/(m!·n!).

    Outside its domain, within about 2e-5 of the domain's edge (2e-3 in float32), and where
    cancellation would leave an error above 1e-10·max(1, |F₄|), concrete input raises `InputError`
    and traced input gives NaN.

    Args:
        a, b: The upper parameters.
        c1, c2: The lower ones. None of c₁, c₂ and c₁ + c₂ may be 0 or a negative integer.
        x, y: The arguments, with √|x| + √|y| < 1.

    Returns:
        F₄, in the broadcast shape of the arguments and in the caller's precision.

    Example:
        >>> round(float(sk.special.appell_f4(1.0, 1.0, 1.0, 1.0, 0.2, 0.0)), 4)  # 1/(1 − x)
        1.25
    """
    message = (
        "appell_f4 needs √|x| + √|y| clearly below 1, none of c1, c2 and c1 + c2 equal to 0 or a "
        "negative integer, and arguments small enough that its terms do not cancel"
    )
    result = _appell_f4(*as_floats(a, b, c1, c2, x, y))
    return refuse_nan(result, message, a=a, b=b, c1=c1, c2=c2, x=x, y=y)


def _next_diagonal(diagonal: Diagonal, k: Array, factors: tuple[Array, ...]) -> Diagonal:
    u, m, n = diagonal
    rising, first, second, both, x, y = factors
    q = (x * n + y * m) / both
    m, n = rising / first * (x * u + q), rising / second * (y * u + q)
    return (m + n) / (k + 1), m, n


def _evaluate(a: Array, b: Array, c1: Array, c2: Array, x: Array, y: Array) -> Array:
    eps, most = jnp.finfo(x.dtype).eps, 2**21 if is_double(x) else 2**14
    limit = (jnp.sqrt(jnp.abs(x)) + jnp.sqrt(jnp.abs(y))) ** 2  # of the ratio of two diagonals
    inside = (limit < 1) & jnp.isfinite(a + b + c1 + c2)
    # Terms may grow again while a denominator is negative; derivatives at 0 need a few more.
    least = 8 - 2 * (jnp.minimum(c1, 0) + jnp.minimum(c2, 0))

    def add(state: _Sum) -> _Sum:
        k = state.k.astype(x.dtype)
        rest = (k + c1, k + c2, jnp.where(k == 0, 1, c1 + c2 + (k - 1)), x, y)
        diagonal = _next_diagonal(state.diagonal, k, ((a + k) * (b + k), *rest))
        # A factor of 0 ends the series but not its derivatives, so the bound counts it as ½.
        rising = jnp.maximum(jnp.abs(a + k), 0.5) * jnp.maximum(jnp.abs(b + k), 0.5)
        bound = lax.stop_gradient(_next_diagonal(state.bound, k, (rising, *map(jnp.abs, rest))))
        total = jnp.where(state.done, state.total, state.total + diagonal[0])
        added = (jnp.abs(diagonal[1]) + jnp.abs(diagonal[2])) / (k + 1)
        size = jnp.where(state.done, state.size, state.size + added)
        ratio = jnp.maximum(limit, bound[0] / state.bound[0])
        small = (bound[0] == 0) | (bound[0] < eps / 16 * (1 - ratio) * size)
        done = state.done | (small & (k > least)) | ~jnp.isfinite(total)
        return _Sum(state.k + 1, diagonal, bound, total, size, done)

    one, zero = jnp.ones(inside.shape, x.dtype), jnp.zeros(inside.shape, x.dtype)
    first = _Sum(jnp.int32(0), (one, zero, zero), (one, zero, zero), one, one, ~inside)
    last = lax.while_loop(lambda state: ~state.done.all() & (state.k < most), add, first)
    accurate = 2 * eps * last.size <= tolerance(x) * jnp.maximum(1, jnp.abs(last.total))
    positive = (a > 0) & (b > 0) & (c1 > 0) & (c2 > 0) & (x >= 0) & (y >= 0)
    good = inside & last.done & accurate & (positive | jnp.isfinite(last.total))
    return last.total * jnp.where(good, 1, jnp.nan)


_appell_f4 = jax.jit(pointwise(_evaluate))
