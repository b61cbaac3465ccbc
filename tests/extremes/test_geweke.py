"""The joint-distribution test, with censoring, gaps, three knots and the AR(1)."""

import jax
import numpy as np
import pytest

from benchmarks.extremes.geweke import Experiment
from jaxsk.bayes.partitioned import chain, partition_step

# Of some 40 statistics with 29 degrees of freedom, one exceeds this in 1 test of 250.
LIMIT = 4.5


@pytest.fixture(scope="module")
def experiment():
    with jax.enable_x64():
        return Experiment("autoregressive")


def worst(experiment, runs, sweeps):
    return max(map(abs, experiment.t_values(runs, sweeps).values()))


def test_sweeps_keep_the_joint_law(experiment, x64):
    assert worst(experiment, 30, 5) < LIMIT


def test_a_broken_step_of_z_is_found(experiment, x64, monkeypatch):
    """Steps that only ever raise z are not symmetric."""
    right = partition_step.draw_proposals

    def broken(*arguments):
        proposals = right(*arguments)
        proposals.shifts[:, 1] = np.abs(proposals.shifts[:, 1])
        return proposals

    monkeypatch.setattr(partition_step, "draw_proposals", broken)
    assert worst(experiment, 30, 1) > LIMIT


def test_an_imputation_that_forgets_the_threshold_is_found(experiment, x64, monkeypatch):
    step = chain.hamiltonian_step

    def broken(plan, observed, *rest):
        return step(plan, observed._replace(censored=observed.censored & False), *rest)

    monkeypatch.setattr(chain, "hamiltonian_step", broken)
    assert worst(experiment, 30, 3) > LIMIT
