"""The joint-distribution test, with censoring, gaps, three knots and the AR(1)."""

import jax
import numpy as np
import pytest

from benchmarks.extremes.geweke import Experiment
from jaxsk.bayes.partitioned import chain, partition_step, track_step
from jaxsk.bayes.partitioned.cell_moves import CellMoves
from jaxsk.bayes.partitioned.relabeling import relabeled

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


def test_a_broken_bend_of_the_tracks_is_found(experiment, x64, monkeypatch):
    right = track_step.draw_bends

    def broken(*arguments):
        bends = right(*arguments)
        return bends._replace(shifts=np.abs(bends.shifts))

    monkeypatch.setattr(track_step, "draw_bends", broken)
    assert worst(experiment, 30, 1) > LIMIT


def test_new_labels_leave_every_site_in_its_cell(experiment, x64):
    experiment.restart()
    experiment.renew_data()
    before, rng = experiment.chain.state, np.random.default_rng(0)
    after = relabeled(
        CellMoves(experiment.chain.plan, experiment.chain.observed, before), before, rng
    )
    assert not np.array_equal(before.member, after.member)
    assert np.array_equal(after.member, experiment.members(after.cells.place))
    assert np.array_equal(*(experiment.margin(each.params, each.cells) for each in (before, after)))


def test_a_start_with_every_sigma_at_the_scale_has_a_density(experiment, x64):
    """That is where the normal score of σ changes from one tail to the other."""
    rng = np.random.default_rng(0)
    for _ in range(100):
        experiment.restart()
        start = chain.Chain.starting_at(experiment.chain.plan, experiment.chain.state.params, rng)
        assert np.isfinite(chain.log_posterior(start.plan, start.state))


def test_an_imputation_that_forgets_the_threshold_is_found(experiment, x64, monkeypatch):
    step = chain.hamiltonian_step

    def broken(plan, observed, *rest):
        return step(plan, observed._replace(censored=observed.censored & False), *rest)

    monkeypatch.setattr(chain, "hamiltonian_step", broken)
    assert worst(experiment, 30, 3) > LIMIT
