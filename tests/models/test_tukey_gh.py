"""The g-and-h field against mpmath, and at the end of its support."""

import jax
import mpmath as mp
import numpy as np
import pytest
from helpers import error, quick_jit
from scipy import stats

import jaxsk as sk
from jaxsk._core.modules import with_values

pytestmark = pytest.mark.usefixtures("x64")
MODEL = sk.TukeyGH(sk.Exponential())


def exact_pair(z1, z2, skew, tail):
    """At distance ½, by bisection and numerical differentiation of the definition."""

    def transform(g):
        return (mp.expm1(skew * g) / skew if skew else g) * mp.exp(tail * g * g / 2)

    def inverse(z):
        low, high = mp.mpf(-1e5), mp.mpf(1e5)
        for _ in range(130):
            middle = (low + high) / 2
            low, high = (middle, high) if transform(middle) < z else (low, middle)
        return low

    x, y, r = inverse(z1), inverse(z2), mp.exp(-0.5)
    form = (x * x - 2 * r * x * y + y * y) / (1 - r * r)
    slopes = mp.diff(transform, x) * mp.diff(transform, y)
    return -form / 2 - mp.log(2 * mp.pi * mp.sqrt(1 - r * r) * slopes)


def test_the_pair_density_and_its_slopes_match_mpmath():
    cases = [
        (0.3, -1.2, 0.5, 0.1), (50, -50, 0.5, 0.1), (50, -50, -3.0, 0.45), (0, 2, 0, 0.2),
        (1.5, -0.7, 1e-9, 1e-9), (-0.999, 50, 1.0, 0), (-1, -1.01, 1.0, 1e-6), (3, -2, 0, 0),
    ]  # fmt: skip

    def density(z1, z2, skew, tail):
        return with_values(MODEL, {"skew": skew, "tail": tail}).pair_logpdf(z1, z2, 0.5)

    values, slopes = quick_jit(jax.vmap(jax.value_and_grad(density, (0, 2, 3))))(*np.array(cases).T)
    with mp.workdps(40):
        for k, case in enumerate(mp.matrix(cases).tolist()):
            exact, step = exact_pair(*case), mp.mpf(1e-18)
            assert error(values[k], exact) < 1e-11
            for slope, axis in zip(slopes, (0, 2, 3), strict=True):
                moved = [x + step * (j == axis) for j, x in enumerate(case)]
                assert error(slope[k], (exact_pair(*moved) - exact) / step) < 1e-9


def test_the_inverse_holds_for_any_skew_tail_and_value():
    rng, n = np.random.default_rng(0), 20_000
    skew, tail = rng.uniform(-5, 5, n), 10 ** rng.uniform(-12, -0.31, n)
    offset = rng.choice([-1, 1], n) * 10 ** rng.uniform(-16, 12, n)
    t = np.where(rng.random(n) < 0.5, offset, (offset - 1) / skew)  # half are near the end
    g = np.asarray(with_values(MODEL, {"skew": skew, "tail": tail}).inverse(t))
    tail += 1e-20
    np.testing.assert_allclose(np.expm1(skew * g) / skew * np.exp(tail * g * g / 2), t, rtol=1e-13)


def test_with_no_tail_it_is_log_gaussian():
    model, law = MODEL.replace(skew=0.8, tail=0.0), stats.lognorm(0.8, -1.25, 1.25)
    z, p = np.array([-50.0, -1.26, -1.2, 0.0, 9.0]), np.array([0.0, 0.2, 1.0])
    logpdf, *found = quick_jit(
        lambda m: (m.logpdf(z), m.cdf(z), m.quantile(p), m.mean, m.variance, m.correlation(0.5))
    )(model)
    correlation = np.expm1(0.64 * np.exp(-0.5)) / np.expm1(0.64)
    exact = law.pdf(z), law.cdf(z), law.ppf(p), law.mean(), law.var(), correlation
    for ours, theirs in zip((np.exp(logpdf), *found), exact, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11)


@pytest.mark.parametrize("skew", [1.0, -2.0])
def test_a_fit_reaches_the_bounded_case_from_a_start_that_excludes_data(skew):
    rng = np.random.default_rng(1)
    g = np.convolve(rng.standard_normal(2001), [0.8, 0.6], "valid")
    data = sk.Data(np.expm1(skew * g) / skew, sk.Sites(x=np.arange(2000)))
    result = sk.fit(MODEL.replace(skew=-skew, tail=0.0), data, sk.Nearest(2))
    assert result.converged
    assert result.params["skew"] == pytest.approx(skew, abs=0.15)
    assert result.params["tail"] < 0.01
