"""The joint-distribution test, with censoring, gaps, three knots and the AR(1)."""

import jax
import pytest

from benchmarks.extremes.geweke import Experiment
from jaxsk.bayes.partitioned import cell_moves, impute

# Of some 40 statistics with 29 degrees of freedom, one exceeds this in 1 test of 250.
LIMIT = 4.5


@pytest.fixture(scope="module")
def experiment():
    with jax.enable_x64():
        return Experiment("autoregressive")


def worst(experiment, runs, sweeps):
    return max(map(abs, experiment.t_values(runs, sweeps).values()))


def test_sweeps_keep_the_joint_law(experiment, x64):
    assert worst(experiment, 30, 20) < LIMIT


def test_a_broken_conditional_of_z_is_found(experiment, x64, monkeypatch):
    right, move = cell_moves.positive_normal, cell_moves.update_cells
    monkeypatch.setattr(cell_moves, "positive_normal", lambda m, sd, e: right(m, 1.5 * sd, e))
    monkeypatch.setattr(cell_moves, "update_cells", lambda *all: move(*all))  # compiled anew
    assert worst(experiment, 30, 20) > LIMIT


def test_an_imputation_that_forgets_the_threshold_is_found(experiment, x64, monkeypatch):
    move = impute.impute

    def broken(observed, *rest):
        return move(observed._replace(censored=observed.censored & False), *rest)

    monkeypatch.setattr(impute, "impute", broken)
    assert worst(experiment, 30, 5) > LIMIT
