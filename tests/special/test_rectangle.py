"""Chances of intervals and rectangles, against quadrature in many digits."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from helpers import central_difference, error, quick_jit
from hypothesis import given
from hypothesis import strategies as st
from scipy import special as sp

import jaxsk as sk
from jaxsk.special import log_bvn_cdf, log_bvn_rectangle
from jaxsk.special.normal import normal_log_interval, score_of_tail

pytestmark = pytest.mark.usefixtures("x64")
INF = np.inf


def interval(low, high):
    return mp.ncdf(high) - mp.ncdf(low) if low + high < 0 else mp.ncdf(-low) - mp.ncdf(-high)


@mp.workdps(30)
def exact(a1, b1, a2, b2, r):
    """The integrand is log-concave: it is cut at its peak, at its bends and at rising distances."""
    a1, b1, a2, b2, r = map(mp.mpf, (max(a1, -200), min(b1, 200), max(a2, -1e4), min(b2, 1e4), r))
    s = mp.sqrt(1 - r * r)

    def log_f(x):
        return mp.log(mp.npdf(x) * interval((a2 - r * x) / s, (b2 - r * x) / s))

    peak = min(max(r * min(max(0, a2), b2), a1), b1)
    centres = [peak, a2 / r, b2 / r]
    steps = [0] + [sign * s * mp.mpf(4) ** k for k in range(-8, 7) for sign in (-1, 1)]
    cuts = sorted({a1, b1, *(c + d for c in centres for d in steps if a1 < c + d < b1)})
    heights = [log_f(x) for x in cuts]
    top, total = max(heights), 0
    nodes, weights = np.polynomial.legendre.leggauss(24)
    for k in range(len(cuts) - 1):
        if max(heights[k : k + 2]) > top - 40:
            half = (cuts[k + 1] - cuts[k]) / 2
            values = [mp.exp(log_f(cuts[k] + half * (1 + t)) - top) for t in nodes]
            total += half * mp.fdot(weights, values)
    return float(top + mp.log(total))


def random_rectangles(count, seed=0):
    rng = np.random.default_rng(seed)
    r = rng.choice([-1, 1, 1], count) * (1 - 10 ** rng.uniform(-5, 0, count))
    x = rng.normal(size=count) * rng.choice([1, 4, 15], count)
    y = r * x + rng.normal(size=count) * np.sqrt(1 - r * r) * rng.choice([1, 10], count)
    sides = []
    for centre in (x, y):
        width, kind = 10 ** rng.uniform(-6, 1, count), rng.random(count)
        width = np.where(rng.random(count) < 0.5, width, 10 ** rng.uniform(-2, 0.5, count))
        sides += [np.where(kind < 0.15, -INF, centre), np.where(kind > 0.85, INF, centre + width)]
    return np.array([*sides, r])


def test_rectangles_of_every_size_and_place():
    cases = random_rectangles(40)
    assert error(log_bvn_rectangle(*cases), [exact(*case) for case in cases.T]) < 1e-10


def test_a_quadrant_is_the_distribution_function():
    a, b, r = np.array([[-30.0, 0.3, 5.0], [-2.0, 0.0, -40.0], [0.9, -0.5, 0.2]])
    assert error(log_bvn_rectangle(-INF, a, -INF, b, r), log_bvn_cdf(a, b, r)) < 1e-14


def test_empty_whole_and_degenerate_rectangles():
    cases = [(1, 1, 0, 2, 0.5), (0, 1, 2, 3, 1), (1, 2, 1, 2, -1), (-INF, INF, -INF, INF, 0.3)]
    found = log_bvn_rectangle(*np.array([*cases, (0, 2, 1, 3, 1)], float).T)
    assert np.allclose(found, [-INF, -INF, -INF, 0, np.log(sp.ndtr(2) - sp.ndtr(1))], atol=1e-12)
    with pytest.raises(sk.InputError, match="correlation"):
        log_bvn_rectangle(0, 1, 0, 1, 1.5)


@given(st.integers(0, 10**6))
def test_two_halves_add_up(seed):
    a1, b1, a2, b2, r = random_rectangles(40, seed)
    cut = np.where(np.isinf(a1), b1 - 0.3, np.where(np.isinf(b1), a1 + 0.3, (a1 + b1) / 2))
    halves = log_bvn_rectangle(a1, cut, a2, b2, r), log_bvn_rectangle(a2, b2, cut, b1, r)
    assert error(np.logaddexp(*halves), log_bvn_rectangle(a1, b1, a2, b2, r)) < 1e-10


def test_gradients_and_hessians_agree_with_differences():
    def f(p):  # the widths by their logs, so that a step suits a narrow one
        return log_bvn_rectangle(p[0], p[0] + jnp.exp(p[1]), p[2], p[2] + jnp.exp(p[3]), p[4])

    value, gradient, hessian = map(quick_jit, (f, jax.grad(f), jax.hessian(f)))
    points = [
        (0.2, 0.0, -0.5, 0.4, 0.6),
        (0.0, -7.0, 0.1, -6.0, 0.9),
        (9.0, -1.0, -4.0, 1.0, -0.3),
        (-0.5, 0.0, -0.5, 0.0, 0.0),
    ]
    for point in map(np.array, points):
        assert error(gradient(point), central_difference(value, point)) < 1e-6
        assert error(hessian(point), central_difference(gradient, point)) < 1e-5


def test_single_precision_stays_finite_and_near():
    cases = np.array([(50, 51, 49, INF, 0.7), (-INF, -1, -INF, 0.5, 0.9), (1, 1.01, 0, 2, 0.5)]).T
    single = jnp.asarray(cases, jnp.float32)
    slopes = quick_jit(jax.grad(lambda p: log_bvn_rectangle(*p).sum()))(single)
    assert error(log_bvn_rectangle(*single), log_bvn_rectangle(*cases)) < 1e-5
    assert np.isfinite(slopes).all()


@mp.workdps(40)
def test_intervals_on_the_line():
    low = np.repeat([-60, -3, -0.02, -1e-9, 0, 0.7, 8, 300], 6)
    high = low + np.tile([1e-9, 1e-3, 0.04, 0.06, 1, 1e6], 8)
    theirs = [float(mp.log(interval(mp.mpf(a), mp.mpf(b)))) for a, b in zip(low, high, strict=True)]
    assert error(normal_log_interval(jnp.asarray(low), jnp.asarray(high)), theirs) < 1e-13


def test_a_score_inverts_either_tail():
    g = np.r_[-np.geomspace(1e-3, 1e6, 60), 0, np.geomspace(1e-3, 30, 30)]
    for sign in (1, -1):
        assert error(score_of_tail(jnp.asarray(sp.log_ndtr(g)), sign < 0), sign * g) < 1e-13
    assert score_of_tail(jnp.array([-INF, 0.0]), False).tolist() == [-INF, INF]
