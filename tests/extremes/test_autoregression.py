"""The steps that serve the AR(1) between days, each against its definition."""

import itertools
import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxsk.bayes.partitioned import cell_prior
from jaxsk.bayes.partitioned.cell_whitening import from_innovations, to_innovations
from jaxsk.bayes.partitioned.relabeling import draw_successors
from jaxsk.bayes.partitioned.track_step import draw_bends

PERSISTENCE = st.floats(-0.999, 0.999)
with_slopes = jax.jit(jax.jacfwd(from_innovations, argnums=2))


def ar_covariance(phi, days):
    return phi ** np.abs(np.subtract.outer(np.arange(days), np.arange(days)))


@given(PERSISTENCE, PERSISTENCE, st.integers(0, 100))
def test_innovations_whiten_the_prior_with_the_datas_precision(x64, first, second, seed):
    rng, params = (
        np.random.default_rng(seed),
        dict(zip(cell_prior.PERSISTENCE, (first, second, 0.0), strict=True)),
    )
    precision, innovations = rng.exponential(3.0, (2, 6)), rng.normal(size=(2, 6))
    series, log_jacobian = jax.jit(from_innovations)(params, precision, innovations)
    assert np.allclose(jax.jit(to_innovations)(params, precision, series), innovations)
    slopes = np.asarray(with_slopes(params, precision, innovations)[0])
    assert np.linalg.slogdet(slopes.reshape(12, 12))[1] == pytest.approx(
        float(log_jacobian), abs=1e-9
    )
    for row, phi in enumerate((first, second)):
        whole = np.linalg.inv(ar_covariance(phi, 6)) + np.diag(precision[row])
        own = slopes[row, :, row]
        assert np.allclose(own.T @ whole @ own, np.diag(1 + precision[row]), atol=1e-8)


def test_successors_are_drawn_by_the_prior_of_the_tracks_that_they_make():
    rng, phi, count = np.random.default_rng(0), np.array([0.5, -0.3, 0.6, 0.6]), 20_000
    scores = rng.normal(size=(3, 4, 2))
    orders = list(itertools.permutations(range(3)))
    law = stats.norm(phi * scores[..., 0], np.sqrt(1 - phi**2))
    chances = np.array([law.pdf(scores[order, :, 1]).prod() for order in orders])
    chances /= chances.sum()
    # Each link starts from an order of that distribution, which the swaps must keep.
    starts = np.array(orders)[rng.choice(len(orders), count, p=chances)]
    params = dict(zip(cell_prior.PERSISTENCE, phi[:3], strict=True))
    affinities = cell_prior.affinities(params, scores)[0][:, starts].swapaxes(0, 1)
    ends = np.take_along_axis(starts, draw_successors(affinities, rng), axis=1)
    counts = [np.all(ends == order, axis=1).sum() for order in orders]
    assert stats.chisquare(counts, count * chances).pvalue > 0.001
    stays = np.all(ends == starts, axis=1).mean()
    assert stays < math.fsum(chances**2) + 0.05  # nearly as if drawn anew


@given(st.integers(2, 40), st.integers(0, 100))
def test_no_link_joins_a_bent_day_to_another_run(days, seed):
    bends = draw_bends(np.random.default_rng(seed), (3, 2, days))
    is_last = np.diff(bends.runs) > 0
    assert not bends.shifts[..., :-1].swapaxes(0, 1)[:, is_last].any()
    assert not np.diff(bends.exponentials)[~is_last].any()
    assert bends.shifts.any()
