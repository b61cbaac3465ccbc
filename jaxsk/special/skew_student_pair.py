"""The joint density of (α·|X| + Y)/√W at two sites.

Given (W₁, W₂) the pair is skew-Gaussian, a sum of one term for each sign of X's correlation. Each
term is integrated against Kibble's density over log p and s, where √W = √p·(e^(s/2), e^(−s/2)),
by a product of Gauss-Hermite rules that is centred and scaled on that term's own integrand.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxsk.special.bivariate_normal import log_wedge_chance
from jaxsk.special.elementary import as_floats, is_double, log, materialize, one_minus_exp
from jaxsk.special.kibble import log_constant, ridge_logpdf, ridge_mode
from jaxsk.special.log_sum import Scalar, log_sum
from jaxsk.special.skew_normal import pair_term

_NODES_P, _NODES_S = 14, 12  # in float64; float32 takes two thirds of each
_NEWTON_STEPS = 3
_SPACING_P, _SPACING_S = 0.3, 1.0  # of their differences, in standard deviations
_REACH = 4.5
_CHUNK = 2048  # pairs at a time, which keeps the memory of a large array flat


class Pair(NamedTuple):
    x: Scalar
    y: Scalar
    alpha: Scalar
    gap_x: Scalar
    gap_y: Scalar
    df: Scalar

    @property
    def det(self) -> Scalar:
        return self.gap_x * (2 - self.gap_x)


class _Frame(NamedTuple):
    """The mode of an integrand, and its standard deviations there."""

    log_p: Scalar
    s: Scalar
    width_p: Scalar
    width_s: Scalar


class Forms(NamedTuple):
    """The part of an integrand that varies with s, at p = 1.

    With C and S the cosh and sinh of half the distance from a given s, it is
    exp(−level − cross·C·S − square·S²)·Φ₂(a_c·C + a_s·S, b_c·C + b_s·S; r), and root is √(1 − r²).
    """

    level: Scalar
    cross: Scalar
    square: Scalar
    a_c: Scalar
    a_s: Scalar
    b_c: Scalar
    b_s: Scalar
    r: Scalar
    root: Scalar

    def at(self, log_p: Scalar) -> "Forms":
        p, size = jnp.exp(log_p), jnp.exp(log_p / 2)
        scaled = [p * q for q in self[:3]] + [size * c for c in self[3:7]]
        return Forms._make([*scaled, self.r, self.root])

    def log_value(self, shift: Scalar) -> Scalar:
        C, S = cosh_sinh(shift / 2)
        a, b = self.a_c * C + self.a_s * S, self.b_c * C + self.b_s * S
        exponent = self.level + S * (self.cross * C + self.square * S)
        return log_wedge_chance(a, b, self.r, self.root, rough=True) - exponent


def cosh_sinh(u: Scalar) -> tuple[Scalar, Scalar]:
    sinh = materialize(one_minus_exp(u) * (jnp.exp(u) + 1) / 2)
    return jnp.exp(u) - sinh, sinh


def _linear(pair: Pair, sign: Scalar, roots: tuple[Scalar, Scalar], step: Scalar) -> tuple:
    """The skew-Gaussian term at √W = `roots`, and the three numbers whose squares it pays for."""
    x, y, alpha, gap_x, gap_y, df = pair
    term = pair_term(x * roots[0], y * roots[1], alpha, alpha, gap_x, gap_y, sign)
    term = jax.tree.map(materialize, term)
    return term, (term.e1, term.e2, step * jnp.sqrt(df) * lax.rsqrt(pair.det))


def _dot(u: tuple, v: tuple) -> Scalar:
    return sum((i * j for i, j in zip(u[1:], v[1:], strict=True)), u[0] * v[0])


def forms_about(pair: Pair, sign: Scalar, s: Scalar) -> tuple[Forms, Scalar]:
    """The forms about s, and the log of the term's constant factor.

    Near sites have a narrow integrand. Taking the difference of the two values once, here, keeps
    its rounding the same at every node.
    """
    (cosh, sinh), up, down = cosh_sinh(s / 2), jnp.exp(s / 2), jnp.exp(-s / 2)
    even, c = _linear(pair, sign, (up, down), 2 * sinh)
    odd, d = _linear(pair, sign, (up, -down), 2 * cosh)
    quadratic = _dot(c, c) / 2, _dot(c, d), (_dot(c, c) + _dot(d, d)) / 2
    forms = Forms(*quadratic, even.a, odd.a, even.b, odd.b, even.r, even.s)
    return forms, log(even.over / math.pi)


def wedge_square(a: Scalar, b: Scalar, height: Scalar, r: Scalar) -> Scalar:
    """The squared distance to the wedge of Φ₂(a, b; r), where height = (b − r·a)/√(1 − r²)."""
    corner, edge = (height < 0) & (a < r * b), jnp.minimum(jnp.minimum(a, b), 0)
    return jnp.where(corner, a * a + height * height, edge * edge)


def least_exponent(pair: Pair, sign: Scalar) -> tuple[Scalar, Scalar]:
    """The least exponent at p = 1, and its s, if −2·log Φ₂ is the squared distance to a wedge.

    The nearest point is inside, on either edge or at the corner. In each case the exponent is a
    quadratic form in √W, whose minimum has a closed form, and one of these four is the true one.
    """
    one, zero = jnp.ones_like(pair.x), jnp.zeros_like(pair.x)

    def parts(up: Scalar, down: Scalar) -> tuple[Scalar, ...]:
        term, e = _linear(pair, sign, (up, down), up - down)
        return _dot(e, e), term.a, term.b, (term.b - term.r * term.a) / term.s, term.r

    def consider(best: tuple, case: Array) -> tuple[tuple, None]:
        first, second = (
            free + case[0] * a * a + case[1] * b * b + case[2] * height * height
            for free, a, b, height, _ in (parts(one, zero), parts(zero, one))
        )
        up = jnp.sqrt(jnp.sqrt(second / first))
        free, a, b, height, r = parts(up, 1 / up)
        rate = (free + wedge_square(a, b, height, r)) / 2
        return (jnp.minimum(rate, best[0]), jnp.where(rate < best[0], up, best[1])), None

    cases = jnp.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 0, 1]], one.dtype)
    rate, up = lax.scan(consider, (one * jnp.inf, one), cases)[0]
    return rate, 2 * log(up)


def _frame(forms: Forms, rate: Scalar, det: Scalar, df: Scalar) -> _Frame:
    """Newton's steps, with differences as wide as the integrand, so that no kink misleads them.

    The two axes are nearly uncorrelated at the mode.
    """
    stencil = np.array([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]]) * [_SPACING_P, _SPACING_S]

    def improve(frame: _Frame, _: None) -> tuple[_Frame, None]:
        def look(_: None, offset: Array) -> tuple[None, Scalar]:
            log_p = frame.log_p + offset[0] * frame.width_p
            value = forms.at(log_p).log_value(frame.s + offset[1] * frame.width_s)
            # A factor p from the density of the pair, and 1/√p for the width in s.
            return None, value + log_p / 2 + ridge_logpdf(log_p, log(det), df, rough=True)

        values = lax.scan(look, None, stencil.astype(df.dtype))[1]
        move_p, width_p = _parabola(values[1], values[0], values[2], _SPACING_P, frame.width_p)
        move_s, width_s = _parabola(values[3], values[0], values[4], _SPACING_S, frame.width_s)
        width_p = jnp.minimum(width_p, lax.rsqrt(df / 2))  # that of log W, which is the widest
        return _Frame(frame.log_p + move_p, frame.s + move_s, width_p, width_s), None

    p = ridge_mode(rate, det, df)
    first = _Frame(log(p), jnp.zeros_like(p), lax.rsqrt(df), lax.rsqrt(p * forms.square / 2))
    return lax.scan(improve, first, length=_NEWTON_STEPS)[0]


def _parabola(
    left: Scalar, middle: Scalar, right: Scalar, spacing: float, width: Scalar
) -> tuple[Scalar, Scalar]:
    """The way to the top of a log integrand, and its width, from values spacing·width apart."""
    # Rounding can spoil the differences in float32, so a step may only do so much.
    curve = jnp.clip((2 * middle - left - right) / spacing**2, 0.25, 100)
    return width * jnp.clip((right - left) / (2 * spacing * curve), -2, 2), width * lax.rsqrt(curve)


def hermite_rule(count: int, like: Scalar) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and log weights for an integrand that brings its own factor exp(−t²/2)."""
    t, weight = np.polynomial.hermite_e.hermegauss(count)
    return t.astype(like.dtype), (np.log(weight) + t * t / 2).astype(like.dtype)


def _hermite(count: int, like: Scalar) -> tuple[np.ndarray, np.ndarray]:
    return hermite_rule(count if is_double(like) else count * 2 // 3, like)


def gamma_bend(u: Scalar) -> tuple[Scalar, Scalar]:
    """u − u²/6 + …, which makes the log of a gamma variable nearly normal, and its slope."""
    bent = materialize(one_minus_exp(4 / 9 * u))
    return u / 4 + 27 / 16 * bent, 1 - 0.75 * bent


def _at_node(node: tuple[Scalar, Scalar], line: tuple[Scalar, Scalar], *forms: Scalar) -> Scalar:
    return node[1] + Forms(*forms).log_value(line[0] + line[1] * node[0])


def _over_s(
    node: tuple[Scalar, Scalar], frame: _Frame, log_det: Scalar, df: Scalar, *forms: Scalar
) -> Scalar:
    """The integral over s at one node in p."""
    shift, slope = gamma_bend(frame.width_p * node[0])
    log_p, stretch = frame.log_p + shift, frame.width_p * slope

    # In s the integrand is like exp(−κ·cosh s), which meets the rule's normal curve at _REACH.
    z = _REACH / 2 * frame.width_s * jnp.exp(-shift / 2)
    width_s = 2 / _REACH * jnp.arcsinh(z)
    inner = log_sum(_at_node, _hermite(_NODES_S, df), (frame.s, width_s), *Forms(*forms).at(log_p))
    return node[1] + log(stretch * width_s) + ridge_logpdf(log_p, log_det, df) + log_p + inner


def _over_p(sign: Scalar, _: None, *values: Scalar) -> Scalar:
    """The whole integral for one sign of X's correlation."""
    pair = Pair(*values)
    rate, s = least_exponent(lax.stop_gradient(pair), sign)
    forms, factor = forms_about(pair, sign, s)
    frame = _frame(*lax.stop_gradient((forms, rate, pair.det, pair.df)))
    return factor + log_sum(
        _over_s,
        _hermite(_NODES_P, sign),
        frame,
        materialize(log(pair.det)),
        pair.df,
        *map(materialize, forms),
    )


@jax.jit
def skew_student_pair_logpdf(
    x: Float[ArrayLike, "..."],
    y: Float[ArrayLike, "..."],
    alpha: Float[ArrayLike, "..."],
    gap_x: Float[ArrayLike, "..."],
    gap_y: Float[ArrayLike, "..."],
    df: Float[ArrayLike, "..."],
) -> Float[Array, "..."]:
    """log f(x, y), where X and the fields in W have correlation 1 − gap_x, and Y has 1 − gap_y."""
    x, y, alpha, gap_x, gap_y, df = as_floats(x, y, alpha, gap_x, gap_y, df)
    # Here the density has reached its limit at gap_x = 0, and below it rounding hides the mode.
    floor = (1e-14 if is_double(x) else 1e-7) * gap_y
    values = x, y, alpha, jnp.where(gap_x < floor, floor, gap_x), gap_y, df
    signs = np.array([1, -1], values[0].dtype)
    integrals = for_each_pair(lambda *pair: log_sum(_over_p, signs, None, *pair), *values)
    return integrals + log_constant(values[-1])


def for_each_pair(function: Callable[..., Scalar], *values: Array) -> Array:
    """A function of numbers, broadcast over arrays a chunk at a time."""
    integral, shape = jnp.vectorize(function), jnp.broadcast_shapes(*map(jnp.shape, values))
    size = math.prod(shape)
    if size <= _CHUNK:
        return integral(*values)
    # The last chunk is filled with copies, so that the loop's body is compiled once.
    columns = (jnp.broadcast_to(value, shape).ravel() for value in values)
    chunks = [jnp.pad(c, (0, -size % _CHUNK), "edge").reshape(-1, _CHUNK) for c in columns]
    integrals = lax.map(lambda chunk: integral(*chunk), chunks)
    return integrals.ravel()[:size].reshape(shape)
