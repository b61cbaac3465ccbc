"""Logarithms and relatives, written in arithmetic that vectorises.

On a CPU, XLA calls the C library once for each element of a float64 logarithm, and that also
keeps the loop around it scalar. These are good to a few units in the last place.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Float

Batch: TypeAlias = Float[Array, "..."]


def as_floats(*values: Any) -> tuple[Float[Array, "..."], ...]:
    """The arguments as arrays of one floating type, in the caller's precision."""
    arrays = [jnp.asarray(value) for value in values]
    dtype = jnp.result_type(*arrays, float)
    return tuple(array.astype(dtype) for array in arrays)


def is_double(x: Float[Array, "..."]) -> bool:
    return x.dtype == jnp.float64


def polynomial(x: Float[Array, "..."], coefficients: Sequence[float]) -> Float[Array, "..."]:
    """Horner's rule; the constant term comes first."""
    *rest, last = map(float, coefficients)
    return functools.reduce(lambda total, c: total * x + c, reversed(rest), jnp.full_like(x, last))


def materialize(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """x itself, computed once and kept, and likewise its derivative in either mode.

    XLA's CPU backend repeats any chain of cheap operations inside each of its users, and drops
    optimisation barriers first. It does not repeat a division, so this divides by 1.
    """
    return x / jnp.where(jnp.isnan(x), 2, 1).astype(x.dtype)


def with_own_slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """An elementwise function whose derivative is found beside its value.

    For a function of a parameter alone, reverse mode would retrace all its steps for every pair.
    """

    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, slope = jax.jvp(function, primals, (jnp.ones_like(primals[0]),))
        return value, slope * tangents[0]

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(rule)
    return wrapped


def _log_series(x: Float[Array, "..."], shift: float) -> Float[Array, "..."]:
    """log u = k·log 2 + 2·atanh((u − 2ᵏ)/(u + 2ᵏ)) for u = x + shift, with 2ᵏ nearest to u."""
    u = x + shift
    bits = lax.bitcast_convert_type(u * math.sqrt(0.5), jnp.int64)
    exponent = lax.shift_right_logical(bits, jnp.int64(52))
    half = lax.bitcast_convert_type(exponent << 52, jnp.float64)  # 2ᵏ⁻¹, which cannot overflow
    s = (x / 2 - (half - shift / 2)) / (u / 2 + half)
    series = s * polynomial(s * s, [2 / (2 * n + 1) for n in range(10)])
    return (exponent - 1022).astype(jnp.float64) * math.log(2) + series


def _by_series(x: Float[Array, "..."], *, shift: float, guarded: bool) -> Float[Array, "..."]:
    return _with_edges(_log_series(x, shift), x + shift) if guarded else _log_series(x, shift)


def _by_device(x: Float[Array, "..."], *, shift: float, guarded: bool) -> Float[Array, "..."]:
    value = jnp.log1p(x) if shift else jnp.log(x)
    return _with_edges(value, x + shift) if guarded else value


def _with_edges(value: Float[Array, "..."], u: Float[Array, "..."]) -> Float[Array, "..."]:
    edge = jnp.where(u > 1, jnp.inf, jnp.where(u >= 0, -jnp.inf, jnp.nan))
    return jnp.where((u > 1e-307) & (u < jnp.inf), value, edge)


def _eagerly(x: Float[Array, "..."], **options: Any) -> Float[Array, "..."]:
    return (_by_series if jax.default_backend() == "cpu" else _by_device)(x, **options)


# log(x + shift) in float64. As a primitive it is traced in one step, and each device gets its own
# form: an accelerator has a quick logarithm, and a TPU cannot read the bits of a float64.
_log = Primitive("shifted_log")
_log.def_impl(_eagerly)
_log.def_abstract_eval(lambda x, **_: x)
mlir.register_lowering(_log, mlir.lower_fun(_by_device, multiple_results=False))
mlir.register_lowering(_log, mlir.lower_fun(_by_series, multiple_results=False), "cpu")
ad.defjvp(_log, lambda dx, x, shift, **_: dx * (1 / (shift + x if shift else x)))
batching.defvectorized(_log)


def log(x: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """log x. Arguments below 1e-307 count as 0."""
    (x,) = as_floats(x)
    return _log.bind(x, shift=0.0, guarded=True) if is_double(x) else jnp.log(x)


def log1p(x: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """log(1 + x), with relative accuracy near 0."""
    (x,) = as_floats(x)
    return _log.bind(x, shift=1.0, guarded=True) if is_double(x) else jnp.log1p(x)


def log1p_nonnegative(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`log1p` for inner loops, where x is known to be finite and not negative."""
    return _log.bind(x, shift=1.0, guarded=False) if is_double(x) else jnp.log1p(x)


@jax.custom_jvp
def one_minus_exp(x: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """1 − exp(−x), with relative accuracy near 0."""
    (x,) = as_floats(x)
    series = x * polynomial(-x, [1 / math.factorial(n + 1) for n in range(9)])
    return jnp.where(jnp.abs(x) < 0.0625, series, 1 - jnp.exp(-x))


one_minus_exp.defjvps(lambda dx, _, x: dx * jnp.exp(-x))


def exprel(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """(eˣ − 1)/x, which is smooth through 0."""
    is_small = jnp.abs(x) < 0.125
    small, large = jnp.where(is_small, x, 0.0), jnp.where(is_small, 1.0, x)
    series = polynomial(small, [1 / math.factorial(n + 1) for n in range(12)])
    return jnp.where(is_small, series, (jnp.exp(large) - 1) / large)


def log1p_ratio(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(1 + x)/x for x > −1, which is smooth through 0."""
    is_small = jnp.abs(x) < 0.03
    small, large = jnp.where(is_small, x, 0.0), jnp.where(is_small, 1.0, x)
    series = polynomial(-small, [1 / (n + 1) for n in range(12)])
    return jnp.where(is_small, series, log1p(large) / large)


def within_range(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """A positive number, kept from underflow and overflow by enough to take its logarithm."""
    limits = jnp.finfo(x.dtype)
    return jnp.clip(x, 1e3 * limits.tiny, 1e-3 * limits.max)


def log_add(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(eᵃ + eᵇ), with exact derivatives where a = b too."""
    high, low = jnp.where(a > b, a, b), jnp.where(a > b, b, a)
    return high + log1p(jnp.exp(low - high))
