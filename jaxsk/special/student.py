"""Student's t law with `df` > 0 degrees of freedom, up to and including ∞."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxsk.special.elementary import as_floats, is_double, log1p, polynomial, with_own_slope
from jaxsk.special.inverse import invert_cdf
from jaxsk.special.normal import LOG_2PI
from jaxsk.special.pointwise import pointwise

# (2¹⁻ⁿ − 2)·Bₙ / (n(n − 1)) for n = 2, 4, …, with Bₙ the Bernoulli numbers.
_STIRLING = (-1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432, 691 / 180224)
_SHIFT = 16


@jax.jit
def log_gamma_ratio(a: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """R(a) = log Γ(a + ½) − log Γ(a) − ½·log a, for a > 0.

    R(a) = R(a + 1) − ½·log(1 + 1/(4a(a + 1))) leads to Stirling's series, and nothing cancels.
    """
    (a,) = as_floats(a)
    return _log_gamma_ratio(a)


@with_own_slope
def _log_gamma_ratio(a: Float[Array, "..."]) -> Float[Array, "..."]:
    def multiply(k: Array, excess: Array) -> Array:
        """The product of the steps, less 1."""
        return excess + (1 + excess) * (0.5 / (a + k)) * (0.5 / (a + k + 1))

    excess, inverse = jax.lax.fori_loop(0, _SHIFT, multiply, jnp.zeros_like(a)), 1 / (a + _SHIFT)
    return inverse * polynomial(inverse * inverse, _STIRLING) - jnp.log1p(excess) / 2


@jax.jit
def student_logpdf(x: Float[ArrayLike, "..."], df: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """log t(x) = R(df/2) − ½·log 2π − ½(df + 1)·log(1 + u), with u = x²/df."""
    x, df = as_floats(x, df)
    inverse = 1 / df
    huge = jnp.abs(x) > 1e17 * jnp.sqrt(1 + df)  # x² may overflow, and 1 + u is u
    square = jnp.where(huge, 0, x) ** 2
    u = square * inverse
    finite_df = jnp.where(df < jnp.inf, df, 1)
    logarithm = log1p(jnp.where(huge, jnp.abs(x), u))
    logarithm = jnp.where(huge, 2 * logarithm - jnp.log(finite_df), logarithm)
    # For small u, the derivative of df·log(1 + u) in df cancels; that of its series does not.
    small = (u < 0.01) & ~huge
    series = polynomial(-jnp.where(small, u, 0), [1 / n for n in range(1, 9)])
    scaled = jnp.where(small, square * series, finite_df * logarithm)
    result = log_gamma_ratio(df / 2) - (LOG_2PI + logarithm + scaled) / 2
    return jnp.where(df > 0, jnp.where(square == jnp.inf, -jnp.inf, result), jnp.nan)


def _expansions(df: Array, x: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Whether x is central; x if it is, and the series there; else |x|, and the fraction there.

    With a = df/2, a series at the centre and Gauss's continued fraction in the tails:

        T(x) = ½ + x·t(x)·₂F₁(a + ½, 1; 3/2; x²/(df + x²))
        T(−|x|) = t(x)·(1/|x| + |x|/df)·₂F₁(½, 1; a + 1; −df/x²)

    All terms of both are positive, and both are written in 1/df.
    """
    e, infinite = 1 / df, jnp.isinf(x)
    central = x * x * (1 + 4 * e) < 4
    near, far = jnp.where(central, x, 0), jnp.where(central | infinite, 2, jnp.abs(x))
    y, z = near**2 / (1 + e * near**2), (1 / far) ** 2
    depth = 56 if is_double(x) else 24

    def deepen(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        series, fraction = sums
        n = (depth - 1 - i).astype(x.dtype)
        odd = (2 * n + 1) * (1 + 2 * n * e) / ((1 + 4 * n * e) * (1 + (4 * n + 2) * e))
        even = (2 * n + 2) * (1 + (2 * n + 1) * e) / ((1 + (4 * n + 2) * e) * (1 + (4 * n + 4) * e))
        series = 1 + (1 + (2 * n + 1) * e) / (2 * n + 3) * y * series
        return series, 1 + odd * z * (fraction / (fraction + even * z))

    series, fraction = lax.fori_loop(0, depth, deepen, (jnp.ones_like(y), jnp.ones_like(y)))
    return central, near, series, far, fraction


def student_tail_ratio(x: Array, df: Array) -> Array:
    """T(−x)/t(x)/(1 + x²/df) for finite x ≥ 0, which falls like 1/x."""
    central, near, series, far, fraction = _expansions(df, x)
    inner = 0.5 * jnp.exp(-student_logpdf(near, df)) - near * series
    return jnp.where(central, inner / (1 + near * near / df), 1 / (far * fraction))


def _pieces(df: Array, x: Array) -> tuple[Array, Array, Array]:
    """Whether x is central; T(x) if it is; and else log T(−|x|)."""
    (central, near, series, far, fraction), infinite = _expansions(df, x), jnp.isinf(x)
    # t(x) may underflow long before the tail does.
    log_factor = jnp.where(central, 0, jnp.log(far) + jnp.log((1 / far) ** 2 + 1 / df))
    log_density = student_logpdf(jnp.where(central, near, far), df) + log_factor
    log_tail = jnp.where(infinite, -jnp.inf, log_density - jnp.log(fraction))
    return central, 0.5 + near * jnp.exp(log_density) * series, log_tail


def _cdf(df: Array, x: Array) -> Array:
    central, middle, log_tail = _pieces(df, x)
    return jnp.where(central, middle, jnp.where(x < 0, jnp.exp(log_tail), 1 - jnp.exp(log_tail)))


def _logcdf(df: Array, x: Array) -> Array:
    central, middle, log_tail = _pieces(df, x)
    outer = jnp.where(x < 0, log_tail, jnp.log1p(-jnp.exp(log_tail)))
    return jnp.where(central, jnp.log(middle), outer)


_differentiable_cdf = pointwise(_cdf, lambda df, x: jnp.exp(student_logpdf(x, df)))
_differentiable_logcdf = pointwise(_logcdf)


@jax.jit
def student_cdf(x: Float[ArrayLike, "..."], df: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """T(x), with relative accuracy in the lower tail. The upper tail is T(−x)."""
    return _differentiable_cdf(*as_floats(df, x))


@jax.jit
def student_logcdf(x: Float[ArrayLike, "..."], df: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """log T(x), also where T(x) underflows."""
    return _differentiable_logcdf(*as_floats(df, x))


@jax.custom_jvp
def inline_student_logcdf(x: Array, df: Array) -> Array:
    """`student_logcdf` of finite arguments, in operations that a fit can compile as one kernel."""
    return _logcdf(df, x)


@inline_student_logcdf.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, df = primals
    value, by_df = jax.jvp(lambda df: _logcdf(df, x), (df,), (jnp.ones_like(df),))
    return value, jnp.exp(student_logpdf(x, df) - value) * tangents[0] + by_df * tangents[1]


@jax.jit
def student_quantile(
    p: Float[ArrayLike, "..."], df: Float[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """The x with T(x) = p."""
    p, df = as_floats(p, df)
    upper = p > 0.5
    tail = jnp.where(upper, 1 - p, p)
    x = invert_cdf(lambda x: student_cdf(x, df), lambda x: student_logpdf(x, df), tail)
    return jnp.where(upper, -x, x)
