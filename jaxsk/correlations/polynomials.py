"""Polynomials whose coefficients may be traced."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float
from scipy.special import rgamma

from jaxsk.special.elementary import is_double


@jax.custom_jvp
@jax.jit
def polynomial_at(coefficients: Float[Array, "... terms"], x: Array) -> Array:
    """Estrin's scheme, which keeps a CPU busy where Horner's would wait on each step."""
    terms = list(jnp.unstack(coefficients, axis=-1))
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def slope_at(coefficients: Float[Array, "... terms"], x: Array) -> Array:
    """The polynomial's derivative."""
    powers = np.arange(1, coefficients.shape[-1], dtype=coefficients.dtype)
    return polynomial_at(coefficients[..., 1:] * powers, x)


@functools.partial(polynomial_at.defjvp, symbolic_zeros=True)
def _polynomial_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Derivatives are polynomials of their own, so that no partial sum has to be stored."""
    (c, x), (dc, dx) = primals, tangents
    changes = [] if isinstance(dc, SymbolicZero) else [polynomial_at(dc, x)]
    if not isinstance(dx, SymbolicZero):
        changes.append(slope_at(c, x) * dx)
    return polynomial_at(c, x), sum(changes[1:], changes[0])


def exprel(z: Array) -> tuple[Array, Array, Array]:
    """exp z, (exp z − 1)/z and the derivative of the latter, all smooth through z = 0."""
    power, small = jnp.exp(z), jnp.abs(z) < 0.125
    near, inverse = jnp.where(small, z, 0.0), 1 / jnp.where(small, 1.0, z)
    taylor = jnp.asarray(rgamma(np.arange(2, 12 if is_double(z) else 8)), z.dtype)
    quotient = (power - 1) * inverse
    return (
        power,
        jnp.where(small, polynomial_at(taylor, near), quotient),
        jnp.where(small, slope_at(taylor, near), (power - quotient) * inverse),
    )
