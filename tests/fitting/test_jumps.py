"""Fits whose likelihood jumps in `loc` and `beta`."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtri

from jaxsk import fit, loglik
from jaxsk._backend.devices import Devices
from jaxsk._core.errors import InputWarning
from jaxsk.correlations import Exponential
from jaxsk.data import Data, Sites
from jaxsk.fitting.discontinuous import search
from jaxsk.fitting.discontinuous.line_search import Band
from jaxsk.fitting.problem import Problem, Settings
from jaxsk.models import Field, TwoPieceGaussian
from jaxsk.pairs import Nearest
from jaxsk.special.normal import bvn_logpdf

BLANK = TwoPieceGaussian(Exponential())
TRUTH = TwoPieceGaussian(Exponential(0.15), loc=2.0, beta=[1.0, -1.0], nugget=0.1, skew=0.4)


def draw(seed, n, replicates=1):
    """Places, two covariates, and the true field less its location, from the definition."""
    rng = np.random.default_rng(seed)
    x, y = rng.random((2, n))
    matrix = 0.9 * np.exp(-np.hypot(x - x[:, None], y - y[:, None]) / 0.15) + 0.1 * np.eye(n)
    g, signs = rng.normal(size=(2, replicates, n)) @ np.linalg.cholesky(matrix).T
    field = np.abs(g) * np.where(signs < ndtri(0.3), 0.6, -1.4)
    return x, y, np.c_[rng.normal(size=n), 3 * x], field


def with_trend(seed, n=250):
    x, y, table, field = draw(seed, n)
    return Data(2 + table @ TRUTH.beta + field[0], Sites(x=x, y=y, covariates=table))


def recomputed(result):
    return float(loglik(result.model, result.data, result.pairs))


def problem_of(model, result):
    settings = Settings((), result.kind, None, np.float64, Devices.of(None))
    return Problem(model, result.data, result.pairs, settings)


def best_over_data_values(result):
    """The profile likelihood on both sides of every value, at its highest."""
    with jax.enable_x64():
        problem = problem_of(result.model, result)
        values = np.unique(result.data.values[~np.isnan(result.data.values)])
        starts = [result.model.params | {"loc": z} for z in np.r_[values - 1e-9, values + 1e-9]]
        return max(problem.maximize(p, hold=["loc"], tolerance=3e-3).loglik for p in starts)


def test_a_line_has_the_jumps_of_each_of_its_cells():
    rng = np.random.default_rng(0)
    offset, normal = rng.normal(size=30), rng.normal(size=(30, 3))
    single, links, joint = rng.normal(size=30), rng.integers(30, size=(2, 90)), rng.normal(size=90)
    band = Band(offset, normal, np.full(30, 1e-9), single, links, joint, Devices.of(None))
    at, direction = rng.normal(size=(2, 4, 3))
    low, high, found, _ = band.along(at, direction)
    points = at[:, None] + ((low + high) / 2)[:, 1:-1, None] * direction[:, None]
    s = offset >= points @ normal.T
    np.testing.assert_allclose(found[:, 1:-1], s @ single + s[..., links].all(axis=2) @ joint)


def test_a_poor_start_does_not_mislead_the_sweep():
    """At this start the pairs are nearly independent, and so the jumps nearly 0."""
    for seed in range(4):
        x, y, _, field = draw(seed, 250)
        result = fit(BLANK, Data(field[0], Sites(x=x, y=y)))
        with jax.enable_x64():
            start = result.model.replace(loc=result.params["loc"] + 0.1, nugget=0.95).params
            optimum = search.maximize_over_jumps(problem_of(result.model, result), start)
        assert optimum.loglik == pytest.approx(result.loglik, abs=0.01)


def test_brute_force_finds_nothing_better():
    x, y, _, field = draw(0, 40)
    result = fit(BLANK, Data(field[0], Sites(x=x, y=y)))
    assert result.converged
    assert result.loglik >= best_over_data_values(result) - 1e-3


def test_ties_replicates_gaps_weights_and_the_conditional_likelihood():
    x, y, _, field = draw(1, 60, replicates=3)
    field[0, :9] = np.nan
    data = Data(np.round(4 * field) / 4, Sites(x=x, y=y))
    pairs = Nearest(6).select(data).with_weights(lambda h: np.exp(-5 * h))
    result = fit(BLANK, data, pairs, likelihood="conditional")
    assert result.converged
    assert result.loglik >= best_over_data_values(result) - 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_covariates_reach_what_a_search_from_the_truth_does(x64, seed):
    result = fit(BLANK, with_trend(seed))
    problem = problem_of(TRUTH, result)
    assert result.converged
    assert result.loglik >= search.maximize_over_jumps(problem, problem.model.params).loglik - 0.05
    assert result.loglik == pytest.approx(recomputed(result), abs=1e-7)


def test_units_shifts_and_order_change_nothing(x64):
    data, order = with_trend(3), np.random.default_rng(0).permutation(250)
    x, y = data.sites.points[order].T
    sites = Sites(x=x, y=y, covariates=data.sites.covariates[order] * 10 + 2000)
    plain, moved = fit(BLANK, data), fit(BLANK, Data(data.values[order] * 1e3 + 1e8, sites))
    np.testing.assert_allclose(moved.params["beta"], 100 * plain.params["beta"], rtol=1e-6)
    assert moved.params["skew"] == pytest.approx(plain.params["skew"], abs=1e-6)
    assert moved.loglik == pytest.approx(recomputed(moved), abs=1e-4)


@pytest.mark.parametrize("name", ["loc", "beta"])
def test_a_held_parameter_stays_and_the_other_moves(x64, name):
    problem = problem_of(TRUTH, fit(BLANK, with_trend(4)))
    start = problem.model.params
    optimum = search.maximize_over_jumps(problem, start, hold=(name,))
    np.testing.assert_array_equal(optimum.params[name], start[name])
    assert optimum.loglik > problem.maximize(start, hold=["loc", "beta"]).loglik


def test_an_interrupt_returns_the_best_so_far(x64, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(search, "explore", interrupt)
    with pytest.warns(InputWarning, match="interrupted"):
        result = fit(BLANK, with_trend(0))
    assert not result.converged
    assert result.loglik == pytest.approx(recomputed(result), abs=1e-7)


def test_binary_values_end_the_search_and_get_a_note():
    data = with_trend(0, n=60)
    with pytest.warns(InputWarning, match="did not converge"):
        result = fit(BLANK, data.with_values(data.values > np.quantile(data.values, 0.8)))
    assert result.steps < 1000 and np.isfinite(result.loglik)
    assert "80% of the values of 'value' equal 0" in result.notes[-1]


class Stepped(Field):
    """A normal pair, reweighted by 3 for each value that is above its location."""

    jumps_at_location: ClassVar[bool] = True

    def pair_logpdf(self, z1, z2, h):
        x, y = self.standardize(z1), self.standardize(z2)
        steps = (jnp.where(x > 0, 1.0, 0.0) + jnp.where(y > 0, 1.0, 0.0)) * np.log(3)
        return steps + bvn_logpdf(x, y, self.base_gap(h)) - 2 * jnp.log(self.scale)


def test_a_family_of_the_user_gets_the_same_search():
    rng = np.random.default_rng(0)
    values = np.abs(rng.normal(size=40)) * np.where(rng.random(40) < 0.75, 1, -1)
    result = fit(Stepped(Exponential()), Data(values, Sites(x=np.arange(40.0))))
    assert result.converged
    assert result.loglik >= best_over_data_values(result) - 1e-3
