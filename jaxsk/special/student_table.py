"""Student's log distribution function for many values and one `df`, by a table made on the spot.

A continued fraction costs some hundred divisions for each value. With one `df` for all, it is
needed at a few dozen nodes alone: g = T(−x)/t(x)·(x + c)/(1 + x²/df) is a smooth function of
(x − c)/(x + c), and Chebyshev's series of it converges quickly.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsk.special.elementary import is_double, log, log1p, materialize
from jaxsk.special.student import student_logpdf, student_tail_ratio

Values = tuple[Float[Array, "..."], ...]


@jax.custom_jvp
def tabulated_student_logcdf(values: Values, df: Float[Array, ""]) -> Values:
    """log T of each of some arrays of finite values, for one finite `df` ≥ 1."""
    pivot = _pivot(df)
    series = _series(pivot, _ratios(df, pivot))
    return tuple(_from_tail(x, _log_tail(x, df, pivot, _sum(series, x, pivot))) for x in values)


@tabulated_student_logcdf.defjvp
def _(primals: tuple[Values, Array], tangents: tuple[Values, Array]) -> tuple[Values, Values]:
    """The slope in `df` has a series of its own, so that no row differentiates the table."""
    (values, df), (steps, change) = primals, tangents
    pivot, one = _pivot(df), jnp.ones_like(df)
    series, by_df = (
        _series(pivot, each) for each in jax.jvp(lambda df: _ratios(df, pivot), (df,), (one,))
    )
    found, slopes = [], []
    for x, step in zip(values, steps, strict=True):
        ratio, ratio_slope = (materialize(_sum(each, x, pivot)) for each in (series, by_df))
        tail, tail_slope = jax.jvp(
            lambda df, ratio, x=x: _log_tail(x, df, pivot, ratio), (df, ratio), (one, ratio_slope)
        )
        value = materialize(_from_tail(x, materialize(tail)))
        in_df = jnp.where(x < 0, 1.0, -jnp.exp(tail - value)) * tail_slope
        found.append(value)
        slopes.append(jnp.exp(student_logpdf(x, df) - value) * step + in_df * change)
    return tuple(found), tuple(slopes)


def _pivot(df: Array) -> Array:
    """c, which keeps the singularities at ±i·√df far from the nodes."""
    return lax.stop_gradient(5 * jnp.sqrt(df / (df + 16)))


def _angles(like: Array) -> np.ndarray:
    count = 32 if is_double(like) else 16
    return np.pi * (np.arange(count) + 0.5) / count


def _ratios(df: Array, pivot: Array) -> Float[Array, " nodes"]:
    """g at the nodes."""
    t = np.cos(_angles(df))
    x = pivot * ((1 + t) / (1 - t)).astype(df.dtype)
    return student_tail_ratio(x, df) * (x + pivot)


def _series(like: Array, at_nodes: Float[Array, " nodes"]) -> Float[Array, " terms"]:
    """Chebyshev's coefficients, by a loop that can stand inside one kernel."""
    angles = _angles(like)
    rows = np.cos(np.outer(angles, range(len(angles)))) * 2 / len(angles)
    rows[:, 0] /= 2

    def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        return total + row[0] * row[1], None

    return lax.scan(add, jnp.zeros_like(at_nodes), (rows.astype(like.dtype), at_nodes))[0]


def _sum(series: Float[Array, " terms"], x: Array, pivot: Array) -> Array:
    """The series at |x|, by Clenshaw's recurrence."""
    t = 1 - 2 * pivot / (jnp.abs(x) + pivot)
    last, before = jnp.zeros_like(t), jnp.zeros_like(t)
    for k in range(len(series) - 1, 0, -1):
        last, before = 2 * t * last - before + series[k], last
    return t * last - before + series[0]


def _log_tail(x: Array, df: Array, pivot: Array, ratio: Array) -> Array:
    """log T(−|x|), from g."""
    size = jnp.abs(x)
    return student_logpdf(x, df) + log(
        ratio * (1 / (size + pivot) + size / (size + pivot) * size / df)
    )


def _from_tail(x: Array, log_tail: Array) -> Array:
    return jnp.where(x < 0, log_tail, log1p(-jnp.exp(log_tail)))
