"""A user's margin whose tail has no moments, or outruns its cdf, is not met in silence."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from margin_examples import LogLogistic
from scipy import stats

import jaxsk as sk
from jaxsk.fitting.margin_advice import on_rounded_chances
from jaxsk.margins.tails import SCORES, lacks_moment

DATA = sk.Data([1.0, 3.0, 0.5], sk.Sites(x=[0.0, 1.0, 2.0]))


@pytest.mark.parametrize(
    ("law", "without_mean", "without_variance"),
    [
        (stats.norm(5, 2), (False, False), (False, False)),
        (stats.lognorm(6.0), (False, False), (False, False)),
        (stats.weibull_min(0.2), (False, False), (False, False)),
        (stats.uniform(), (False, False), (False, False)),
        (stats.t(2.1), (False, False), (False, False)),
        (stats.t(2), (False, False), (True, True)),
        (stats.cauchy(3), (True, True), (True, True)),
        (stats.genextreme(-0.7), (False, False), (False, True)),
        (stats.levy_l(), (True, False), (True, False)),
    ],
)
def test_which_moments_exist(law, without_mean, without_variance):
    values = np.where(SCORES < 0, law.ppf(stats.norm.cdf(SCORES)), law.isf(stats.norm.sf(SCORES)))
    assert lacks_moment(values, 1) == without_mean
    assert lacks_moment(values, 2) == without_variance


def test_a_moment_that_does_not_exist_is_infinite(x64):
    moments = jax.jit(lambda margin: jnp.stack([margin.mean, margin.variance]))
    for scale in 0.2, 0.6, 2.0:
        found = moments(LogLogistic(scale=jnp.asarray(scale)))
        expected = np.nan_to_num(stats.fisk(1 / scale).stats(), nan=np.inf, posinf=np.inf)
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize(("scale", "lacking"), [(0.3, []), (0.6, ["variance"]), (2.0, ["mean"])])
def test_a_prediction_says_so(scale, lacking):
    model = sk.Copula(sk.Exponential(2.0), LogLogistic(scale=scale))
    with warnings.catch_warnings(record=True, action="always") as said:
        sk.predict(model, DATA, sk.Sites(x=[2.5]))
    texts = [str(each.message) for each in said if each.category is sk.InputWarning]
    assert [text.split("has no ")[1].split(".")[0] for text in texts] == lacking


def test_a_cdf_that_has_run_out_of_digits_is_named():
    model = sk.Copula(sk.Exponential(2.0), LogLogistic(scale=0.3))
    far = sk.Data([1.0, 3.0, 5000.0], DATA.sites)
    assert not on_rounded_chances(model, DATA)
    assert "LogLogistic.cdf is so near 1 at 1 value" in on_rounded_chances(model, far)
    assert not on_rounded_chances(sk.Copula(sk.Exponential(), sk.margins.Gamma()), far)
