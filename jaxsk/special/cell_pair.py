"""The joint density of (α·|X| + Y)/√W at two sites that share X and W, or each have their own.

Y has correlation 1 − gap either way. Shared, the law is the bivariate skew-t. Apart, it is an
integral over √W = √p·(e^(s/2), e^(−s/2)), whose integrand is that of `skew_student_pair`:

    f ∝ ∫ (1 + M/ν)^(−ν−1) · E[exp(p·D)·Φ₂(√p·a, √p·b; r)] ds,   p ~ Gamma(ν + 1, rate ν + M).

M, D, a and b vary with s. D is the rate at which Φ₂ falls with p, and M includes it, so that the
mean is of a nearly constant function and five nodes are enough for it.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsk.special.bivariate_normal import log_wedge_chance
from jaxsk.special.elementary import (
    Batch,
    as_floats,
    is_double,
    log,
    log1p,
    materialize,
    one_minus_exp,
)
from jaxsk.special.log_sum import Scalar, log_sum
from jaxsk.special.normal import LOG_2PI
from jaxsk.special.skew_student_pair import (
    Forms,
    Pair,
    cosh_sinh,
    for_each_pair,
    forms_about,
    gamma_bend,
    hermite_rule,
    least_exponent,
    wedge_square,
)
from jaxsk.special.student import (
    inline_student_logcdf,
    log_gamma_ratio,
    student_logcdf,
    student_logpdf,
)

_NODES_P, _NODES_S = 5, 12  # the second on each side of the split
_DROP = 15.0  # of the log integrand, at either end of the rule
_STEPS = 5


@jax.jit
def shared_cell_logpdf(x: Batch, y: Batch, alpha: Batch, gap: Batch, df: Batch) -> Batch:
    """log of 2·t₂(x, y; Σ, ν)·T(m·√((ν + 2)/(ν + Q)); ν + 2), with Σ = Cov(Y) + α².

    Q is the quadratic form in Σ⁻¹, and m the mean of X given the values, over its spread.
    """
    x, y, alpha, gap, df = map(materialize, as_floats(x, y, alpha, gap, df))
    along = 2 - gap + 2 * alpha * alpha  # the eigenvalue of Σ for x + y; that for x − y is gap
    ratio = ((x + y) ** 2 / along + (x - y) ** 2 * (1 / gap)) / (2 * df)
    slanted = alpha * (x + y) * lax.rsqrt(along * (2 - gap) * (1 + ratio) / (1 + 2 / df))
    elliptical = -LOG_2PI - log(along * gap) / 2 - (df / 2 + 1) * log1p(ratio)
    return math.log(2) + elliptical + inline_student_logcdf(materialize(slanted), df + 2)


@jax.jit
def shared_cell_tail(alpha: Batch, gap: Batch, df: Batch) -> Batch:
    """The limit χ = E[min(U₁, U₂)₊^ν] / E[U₊^ν], for U = α·|X| + Y with one X.

    In polar coordinates of the sum and the difference, with tan θ = √(gap/(2 − gap + 2α²)),
    β = α/√(1 − gap/2) and u = √(ν + 1)·tan φ, it is an integral over φ > θ:

        χ = 2·∫ t(u; ν + 1)·T(β·√(ν + 2)·cos(φ − θ); ν + 2) du / T(α·√(ν + 1); ν + 1).
    """
    alpha, gap, df = (each[..., None] for each in as_floats(alpha, gap, df))
    t, step = np.linspace(-3.1, 3.1, 249, retstep=True)
    offset = np.exp(2 * np.sinh(t))
    offset, weight = (each.astype(df.dtype) for each in (offset, 2 * step * np.cosh(t) * offset))
    root, theta = jnp.sqrt(df + 1), jnp.arctan(jnp.sqrt(gap / (2 - gap + 2 * alpha * alpha)))
    u = root * jnp.tan(theta) + offset
    slanted = alpha * jnp.sqrt((df + 2) / (1 - gap / 2)) * jnp.cos(jnp.arctan(u / root) - theta)
    ratio = student_logcdf(slanted, df + 2) - student_logcdf(alpha * root, df + 1)
    return jnp.minimum(2 * jnp.sum(weight * jnp.exp(student_logpdf(u, df + 1) + ratio), -1), 1)


@jax.jit
def separate_cells_logpdf(x: Batch, y: Batch, alpha: Batch, gap: Batch, df: Batch) -> Batch:
    """log f(x, y), where X and W are independent between the two sites."""
    x, y, alpha, gap, df = as_floats(x, y, alpha, gap, df)
    floor = 1e-14 if is_double(x) else 1e-6  # below it, rounding hides the mode
    integral = for_each_pair(_over_s, x, y, alpha, jnp.where(gap < floor, floor, gap), df)
    return integral + math.log(2) + log_gamma_ratio(df / 2) + (log(df / (df + 1)) - LOG_2PI) / 2


def _exponent(forms: Forms, S: Scalar) -> tuple[Scalar, ...]:
    """M, D, a and b, where S is the sinh of half the distance from the mode."""
    C = jnp.sqrt(1 + S * S)
    a, b = forms.a_c * C + forms.a_s * S, forms.b_c * C + forms.b_s * S
    D = wedge_square(a, b, (b - forms.r * a) / forms.root, forms.r) / 2
    return forms.level + S * (forms.cross * C + forms.square * S) + D, D, a, b


def _reaches(forms: Forms, df: Scalar) -> Batch:
    """The S to the left and the right at which the log integrand has dropped by ½ and by _DROP.

    M rises like a power of S between 1 and 2, so each step at least halves the error.
    """
    least = _exponent(forms, jnp.zeros_like(df))[0]

    def reach(_: None, goal: Any) -> tuple[None, Scalar]:
        rise = (df + least) * -one_minus_exp(-goal[0] / (df + 1))

        def step(S: Scalar, _: None) -> tuple[Scalar, None]:
            return S * lax.rsqrt(jnp.maximum((_exponent(forms, S)[0] - least) / rise, 1e-4)), None

        return None, lax.scan(step, goal[1] * jnp.sqrt(rise / forms.square), length=_STEPS)[0]

    goals = np.array([[0.5, -1], [0.5, 1], [_DROP, -1], [_DROP, 1]], df.dtype)
    return lax.scan(reach, None, goals)[1]


def _frame(forms: Forms, pair: Pair, s: Scalar) -> tuple[Scalar, tuple[Scalar, ...]]:
    """The width w of S = w·sinh u, and the u at which the rule starts, is split and ends.

    At near sites the integrand has a kink where x·√W₁ = y·√W₂, so the split goes towards that.
    """
    left, right, first, last = _reaches(forms, pair.df)
    width = jnp.minimum(2 * jnp.minimum(-left, right), 0.6)
    ratio = jnp.where(pair.x * pair.y > 0, jnp.clip(pair.y / pair.x, 1e-9, 1e9), jnp.exp(s))
    kink = cosh_sinh((log(ratio) - s) / 2)[1]
    first, kink, last = (_asinh(S / width) for S in (first, kink, last))
    return width, (first, jnp.clip(kink, first / 4, last / 4), last)


def _asinh(x: Scalar) -> Scalar:
    return jnp.sign(x) * log(jnp.abs(x) + jnp.sqrt(1 + x * x))


def _gamma_node(node: tuple, root: Scalar) -> tuple[Scalar, Scalar]:
    """log(γ/k) for γ ~ Gamma(k), with root = 1/√k, and its log weight up to a constant."""
    shift, stretch = gamma_bend(node[0] * root)
    return shift, node[1] + log(stretch) + (shift + one_minus_exp(-shift)) / (root * root)


def _at_p(node: tuple, _: None, *values: Scalar) -> Scalar:
    root, D, a, b, r, s = values
    shift, log_weight = _gamma_node(node, root)
    size = materialize(jnp.exp(shift / 2))
    return log_weight + size * size * D + log_wedge_chance(size * a, size * b, r, s, rough=True)


def _at_s(node: Batch, frame: tuple, df: Scalar, root: Scalar, *values: Scalar) -> Scalar:
    """The log integrand at one node, times √(ν + 1).

    The rule narrows with `root`, as the integrand does. Were it held still, its small error would
    swamp the derivative in a large ν.
    """
    (width, (first, split, last)), forms = frame, Forms(*values)
    length = jnp.where(node[0] < 0, split - first, last - split)
    cosh, sinh = cosh_sinh(split + length * node[0])
    S = root * width * sinh
    M, D, a, b = map(materialize, _exponent(forms, S))
    p = (df + 1) / (df + M)
    scaled = map(materialize, (p * D, jnp.sqrt(p) * a, jnp.sqrt(p) * b))
    mean = log_sum(_at_p, hermite_rule(_NODES_P, df), None, root, *scaled, forms.r, forms.root)
    step = 2 * node[1] * length * width * cosh * lax.rsqrt(1 + S * S)
    return log(step) - (df + 1) * log1p(M / df) + mean


def _over_s(x: Scalar, y: Scalar, alpha: Scalar, gap: Scalar, df: Scalar) -> Scalar:
    one, root = jnp.ones_like(x), lax.rsqrt(df + 1)
    pair = Pair(x, y, alpha, one, gap, df)
    s = least_exponent(lax.stop_gradient(pair), one)[1]
    forms, factor = forms_about(pair, one, s)
    forms = Forms(*map(materialize, forms))
    width, ends = _frame(*lax.stop_gradient((forms, pair)), s)
    t, weight = np.polynomial.legendre.leggauss(_NODES_S)
    nodes = (np.c_[np.r_[t - 1, t + 1], np.r_[weight, weight]] / 2).astype(x.dtype)
    frame = jax.tree.map(materialize, (width / lax.stop_gradient(root), ends))
    rule = hermite_rule(_NODES_P, x)
    total_weight = log_sum(lambda node, _, root: _gamma_node(node, root)[1], rule, None, root)
    return factor + log_sum(_at_s, nodes, frame, df, root, *forms) - total_weight
