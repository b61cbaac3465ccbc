"""A costly fit climbs on a sample of its pairs first, and ends where the long way ends."""

import importlib

import jax
import numpy as np
import pytest
from helpers import error

import jaxsk as sk
from jaxsk.likelihoods.pairwise_objective import PairwiseObjective

FIT = importlib.import_module("jaxsk.fitting.fit")
SITES = sk.Sites(x=(XY := np.random.default_rng(0).uniform(0, 80, (2, 6400)))[0], y=XY[1])


def both_ways(family, data, monkeypatch):
    """For the short way and the long: the result, and how many pairs were evaluated in all."""
    rows, call = [], PairwiseObjective.__call__
    monkeypatch.setattr(
        PairwiseObjective, "__call__", lambda self, at: rows.append(self.n_rows) or call(self, at)
    )
    for _ in range(2):
        rows.clear()
        yield sk.fit(family(sk.Exponential()), data), sum(rows)
        monkeypatch.setattr(FIT, "scouted_optimum", lambda problem, bar: None)


def numbers(result):
    return np.array([*result.params.values(), result.loglik])


def test_a_clear_fit_takes_less_work(monkeypatch):
    truth = sk.SkewGaussian(sk.Exponential(2.0), skew=-2.0, nugget=0.1)
    data = sk.simulate(truth, SITES, key=jax.random.key(0))
    (short, work), (long, more) = both_ways(sk.SkewGaussian, data, monkeypatch)
    assert short.converged
    assert error(numbers(short), numbers(long)) < 1e-7
    assert work < 0.6 * more


@pytest.mark.parametrize("family", [sk.SkewGaussian, sk.StudentT])
def test_a_sample_that_cannot_tell_the_shape_has_no_say(family, monkeypatch):
    data = sk.simulate(sk.Gaussian(sk.Exponential(2.0)), SITES, key=jax.random.key(0))
    (short, _), (long, _) = both_ways(family, data, monkeypatch)
    assert np.array_equal(numbers(short), numbers(long))


@pytest.mark.parametrize("family", [sk.SkewGaussian, sk.StudentT])
def test_with_nothing_free_a_fit_gives_the_likelihood_of_its_model(family):
    model = family(sk.Exponential(2.0), nugget=0.1)
    data = sk.simulate(model, SITES, key=jax.random.key(0))
    result = sk.fit(model, data, fixed=list(model.params))
    with jax.enable_x64():
        assert error(result.loglik, sk.loglik(model, data, result.pairs)) < 1e-10
