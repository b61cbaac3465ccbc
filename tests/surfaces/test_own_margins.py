"""A user's margin with surfaces, also where that is the first use of its class."""

import jax
import numpy as np
import pytest
from margin_examples import LogLogistic
from nonstationary import linear, sites_of
from scipy import stats

import jaxsk as sk
from jaxsk.margins import ZeroInflated, checks


@pytest.fixture(autouse=True)
def _as_in_a_new_process(monkeypatch):
    monkeypatch.setattr(checks, "_CHECKED", set())


def test_with_extra_zeros_it_has_scipys_likelihood_and_a_finite_gradient(x64):
    sites = sites_of(40)
    margin = ZeroInflated(LogLogistic(scale=linear(-1.0, 0.5)), zero=0.3)
    model = sk.Copula(sk.Exponential(1e-6), margin)
    law = stats.fisk(np.exp(1.0 - 0.5 * sites.points[:, 0]))
    z = law.rvs(random_state=0) * (np.arange(40) % 3 > 0)
    data = sk.Data(z, sites)
    pairs = sk.Nearest(2).select(data)
    each = np.where(z == 0, np.log(0.3), np.log(0.7) + law.logpdf(z))
    assert float(sk.loglik(model, data, pairs)) == pytest.approx(sum(each[pairs.i] + each[pairs.j]))
    gradient = jax.grad(sk.loglik)(model, data, pairs)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_a_cdf_that_disagrees_is_still_found():
    class Wrong(LogLogistic):
        def logpdf(self, z):
            return super().logpdf(z) + 0.5

    model = sk.Copula(sk.Exponential(), Wrong(scale=sk.Linear("x")))
    with pytest.raises(sk.InputError, match="disagree"):
        sk.fit(model, sk.Data(np.arange(1.0, 41), sites_of(40)))
