"""The margin and the moments of the skew-t field."""

import jax
import numpy as np
import pytest
from helpers import central_difference, error
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxsk.correlations import Exponential
from jaxsk.models import Sample, SkewT

pytestmark = pytest.mark.usefixtures("x64")


def field(skew, df):
    return SkewT(Exponential(), skew=skew, df=df)


@jax.jit
def margin(skew, df, z):
    return field(skew, df).logpdf(z), field(skew, df).cdf(z)


def density(z, skew, df):
    slanted = skew / np.sqrt(1 - skew**2) * z * np.sqrt((df + 1) / (df + z * z))
    return 2 * stats.t.pdf(z, df) * stats.t.cdf(slanted, df + 1)


@pytest.mark.parametrize("df", [2.01, 7.5, 300.0])
@pytest.mark.parametrize("skew", [-0.999, 0.0, 0.6, 0.999])
def test_margin_has_relative_accuracy(skew, df):
    for z in (-4.0, -0.3, -1e-5, 0.0, 2.0):
        ours = margin(skew, df, z)
        exact = integrate.tanhsinh(
            density, -np.inf, min(z, 0), args=(skew, df), rtol=1e-13
        ).integral
        exact += integrate.tanhsinh(density, 0, max(z, 0), args=(skew, df), rtol=1e-13).integral
        assert error(ours[0], np.log(density(z, skew, df))) < 1e-11
        assert ours[1] == pytest.approx(exact, rel=1e-9, abs=0)


def test_margin_tends_to_the_skew_normal_where_the_density_underflows():
    exact = stats.skewnorm.logpdf(-5.0, 0.999 / np.sqrt(1 - 0.999**2))
    assert error(margin(0.999, 1e14, -5.0)[0], exact) < 1e-9


def test_cdf_at_the_ends():
    assert [margin(0.5, 4.0, z)[1] for z in (-np.inf, -1e300, 1e300, np.inf)] == [0, 0, 1, 1]


def test_cdf_has_its_derivatives_at_no_skew_and_at_the_location():
    slopes = jax.jit(jax.grad(lambda v: field(v[0], v[1]).cdf(v[2])))
    for at in np.array([[0.0, 4.0, -1.0], [0.5, 4.0, 0.0], [-0.7, 9.0, 1.5]]):
        assert error(slopes(at), central_difference(lambda v: margin(*v.tolist())[1], at)) < 1e-8


quantile = jax.jit(lambda skew, df, p: field(skew, df).quantile(p))


@given(st.floats(-0.999, 0.999), st.floats(2.01, 1e6), st.floats(-40, -0.001))
def test_quantile_inverts_the_cdf(skew, df, log_p):
    z = float(quantile(skew, df, np.exp(log_p)))
    assert np.log(margin(skew, df, z)[1]) == pytest.approx(log_p, abs=1e-8)


@pytest.mark.parametrize("nugget_on", ["all", "base"])
def test_moments_match_the_construction(nugget_on):
    model = SkewT(Exponential(), scale=2, skew=-0.8, df=9, nugget=0.5, nugget_on=nugget_on)
    rng = np.random.default_rng(0)

    def pairs(r):
        return rng.multivariate_normal([0, 0], [[1, r], [r, 1]], 400_000)

    class Draw:
        def base(self):
            return pairs(model.base_correlation(0.3))

        def auxiliary(self):
            return pairs(model.auxiliary_correlation(0.3))

        def mean_square(self, df):
            return sum(self.auxiliary() ** 2 for _ in range(int(df))) / df

    z = np.asarray(model.construct(Draw()) - model.mean)
    draws = np.c_[z[:, 0], z[:, 0] ** 2, z[:, 0] * z[:, 1]]
    misses = draws.mean(axis=0) - np.array([0, model.variance, model.covariance(0.3)])
    assert np.all(np.abs(misses) < 4 * stats.sem(draws))


@pytest.mark.parametrize("skewness", [-30.0, 0.0, 0.5])
def test_starting_values_are_valid_and_skewed(skewness):
    for guess in field(0, 8).starting_values(Sample(1.0, 2.0, 1.0, 1.5, skewness, 3.0)):
        assert abs(field(0, 8).replace(**guess).skew) > 0.1


def test_advice_only_near_the_limit_of_the_skew():
    assert "take logs" in field(-0.9999, 5).advice({})[0]
    assert not field(0.9, 5).advice({})
