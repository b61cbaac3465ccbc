"""What a declaration refuses, before any of it can broadcast into a wrong number."""

import jax
import numpy as np
import pytest
from jaxtyping import TypeCheckError

import jaxsk as sk
from jaxsk._core.parameters import Declaration

LATENT = sk.Exponential()
TWO = sk.MultivariateGaussian(LATENT, scale=[1, 2])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sk.SkewGaussian(LATENT, skew=[4, 5]), "give one skew"),
        (lambda: sk.MomentMatched(sk.StudentT(LATENT, df=[4, 5])), "give one df"),
        (lambda: sk.Gaussian(sk.Cauchy(decay=[1, 2])), "give one decay"),
        (lambda: sk.MultivariateGaussian(sk.Cauchy(decay=[1, 2])), "share decay"),
        (lambda: TWO.replace(cross=[[1, 0.5], [0.1, 1]]), "symmetric"),
        (lambda: TWO.replace(cross=[0.5, 0.1]), "symmetric"),
        (lambda: sk.StudentT(LATENT, df=None), "cannot be None"),
    ],
)
def test_a_parameter_of_the_wrong_shape_is_refused(make, cause):
    with pytest.raises(sk.InputError, match=cause):
        sk.simulate(make(), sk.Sites(x=[0.0, 1.0]), key=jax.random.key(0))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sk.Interval(0, 1, "left"), "lower, upper, both"),
        (lambda: sk.parameter(0.5, (0, 1)), "Interval"),
        (lambda: sk.parameter(0.5, sk.Interval(1, 0)), "rises"),
        (lambda: sk.parameter(0.5, units="values"), "Did you mean 'value'"),
    ],
)
def test_a_misspelt_declaration_is_refused(make, cause):
    with pytest.raises(sk.InputError, match=cause):
        make()


def test_no_skew_leaves_no_nan_at_infinity():
    assert np.all(sk.SkewGaussian(LATENT).logpdf(np.array([-np.inf, np.inf])) == -np.inf)


@pytest.mark.parametrize("variable", [-1, 2])
def test_a_margin_of_no_variable_is_refused(variable):
    with pytest.raises(sk.InputError, match="0 to 1"):
        sk.MultivariateGaussian(LATENT, loc=[1, 2]).marginal(variable)


def test_a_signed_distance_is_refused():
    with pytest.raises(sk.InputError, match="cannot be negative"):
        sk.Gaussian(LATENT).covariance(np.array([1.0, -1.0]))


@pytest.mark.parametrize(
    ("support", "value", "whole"),
    [
        (sk.Interval(2.0), 2.1, 3),
        (sk.Interval(1.0, closed="lower"), 1.2, 1),
        (sk.Interval(0.0, 5.0), 4.9, 4),
        (sk.Interval(), -3.6, -4),
    ],
)
def test_the_nearest_whole_value_is_in_the_support(support, value, whole):
    assert Declaration(support).nearest_whole(value) == whole


def test_these_tests_check_shapes():
    model = sk.Gaussian(sk.Exponential())
    with pytest.raises(TypeCheckError, match="z2"):
        model.pair_logpdf(np.zeros(2), np.zeros(3), 1.0)
    with pytest.raises(TypeCheckError):
        model.latent({"far": 1.0})
