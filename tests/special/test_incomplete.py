"""The normal scores of the gamma and beta distributions, against mpmath."""

import itertools

import jax
import mpmath as mp
import numpy as np
import pytest
from helpers import error
from scipy import special as sp

from jaxsk.special.incomplete import beta_score, gamma_score

pytestmark = pytest.mark.usefixtures("x64")


def score(lower, upper):
    tail = mp.log(min(lower, upper))
    root = mp.findroot(lambda g: mp.log(mp.ncdf(g)) - tail, sp.ndtri_exp(float(tail)))
    return root if lower < upper else -root


def of_gamma(a, x):
    return score(mp.gammainc(a, 0, x, regularized=True), mp.gammainc(a, x, mp.inf, True))


def of_beta(a, b, x):
    return score(mp.betainc(a, b, 0, x, True), mp.betainc(b, a, 0, 1 - mp.mpf(x), True))


@mp.workdps(40)
def test_gamma_in_both_tails():
    shapes, ratios = [0.01, 0.5, 1, 2, 7.3, 40, 3000], [1e-30, 1e-3, 0.5, 0.99, 1.05, 2, 120]
    cases = [(a, a * t) for a in shapes for t in ratios]
    assert error(gamma_score(*np.transpose(cases)), [of_gamma(*c) for c in cases]) < 1e-12


@mp.workdps(40)
def test_beta_in_both_tails():
    shapes, points = [0.03, 1, 2.5, 60, 900], [1e-40, 1e-3, 0.3, 0.5, 0.96, 1 - 2**-30]
    cases = list(itertools.product(shapes, shapes, points))
    a, b, x = np.transpose(cases)
    assert error(beta_score(a, b, x, 1 - x), [of_beta(*c) for c in cases]) < 1e-12


def test_shapes_in_the_millions():
    a = np.array([1e6, 1e6, 1e9, 1e9])
    x = a + np.sqrt(a) * np.array([-2.0, 0.001, -0.01, 3.0])
    assert error(gamma_score(a, x), sp.ndtri(sp.gammainc(a, x))) < 1e-9
    y = np.array([2.0, 5.0, 3.0, 9.0]) / a
    assert error(beta_score(a, 4.0, 1 - y, y), sp.ndtri(sp.betaincc(4.0, a, y))) < 1e-9


@mp.workdps(40)
def test_derivatives_in_the_shapes_hold_where_a_whole_shape_ends_the_fraction():
    first = jax.jit(jax.grad(gamma_score))
    second = jax.jit(jax.grad(first))
    for a, x in [(1.0, 3.0), (2.0, 3.5), (2.0, 0.4), (0.3, 50.0)]:
        theirs = [mp.diff(lambda a, x=x: of_gamma(a, x), a, n, h=1e-10) for n in (1, 2)]
        assert error([first(a, x), second(a, x)], theirs) < 1e-11
    by_b = jax.jit(jax.grad(beta_score, 1))
    for a, b, x in [(3.0, 1.0, 0.5), (2.0, 2.0, 0.9), (0.5, 3.0, 0.1)]:
        theirs = mp.diff(lambda b, a=a, x=x: of_beta(a, b, x), b, h=1e-10)
        assert error(by_b(a, b, x, 1 - x), theirs) < 1e-11
