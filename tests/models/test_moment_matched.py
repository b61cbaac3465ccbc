"""The Gaussian approximation of a field."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxsk._core.errors import InputError
from jaxsk.correlations import Exponential
from jaxsk.models import MomentMatched, MultivariateSkewGaussian, StudentT, TwoPieceTukeyH


def test_the_pair_is_normal_with_the_wrapped_moments(x64):
    field = MultivariateSkewGaussian(Exponential(), loc=[0, 1], skew=[1, -2], cross=0.5)
    model = MomentMatched(field)

    @jax.jit
    def both():
        moments = field.mean, field.variance, field.covariance(0.3, (0, 1))
        return model.pair_logpdf(0.4, -1.0, 0.3, (0, 1)), model.marginal(1).cdf(0.2), *moments

    density, chance, mean, (v1, v2), c = map(np.asarray, both())
    exact = stats.multivariate_normal(mean, [[v1, c], [c, v2]]).logpdf([0.4, -1.0])
    assert density == pytest.approx(exact, rel=1e-12)
    assert chance == pytest.approx(stats.norm(mean[1], np.sqrt(v2)).cdf(0.2), rel=1e-12)
    assert model.is_multivariate
    assert model.for_variables(2).scale.shape == (2,)


def test_the_wrapped_parameters_go_by_their_own_names():
    model = MomentMatched(TwoPieceTukeyH(Exponential(2.0), tail=0.2)).replace(skew=0.3, loc=1.0)
    assert (model.tail, model.skew, model.loc, model.params["lengthscale"]) == (0.2, 0.3, 1, 2)
    assert isinstance(model.source, TwoPieceTukeyH)
    assert model.is_gaussian
    assert not model.jumps_at_location
    assert not hasattr(model, "df")
    with pytest.raises(InputError, match="wraps a model"):
        MomentMatched(Exponential())


def test_near_and_coincident_sites_have_finite_gradients(x64):
    h = np.array([0, 1e-20, 1e-9, 1.0])
    total = jax.jit(jax.value_and_grad(lambda model: model.pair_logpdf(0.3, 0.5, h).sum()))
    for df in (2.5, 4.0, 9.0):
        found = total(MomentMatched(StudentT(Exponential(), df=df)))
        assert np.isfinite(jax.tree.leaves(found)).all()
