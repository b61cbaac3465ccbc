"""When a warm-up changes the sign of the skew, given draws of the wider model."""

import numpy as np
import numpyro.distributions as dist
import pytest

from jaxsk.bayes.partitioned.warmup import _prefers_other_sign
from jaxsk.bayes.priors import Prior


def leanings(counts):
    """So many draws in each fifth of the way from a negative skew to a positive one."""
    return np.repeat(np.linspace(-0.4, 0.4, 5), counts)


def prior(law):
    return Prior(law, np.array(-np.inf), np.array(np.inf))


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize(
    ("counts", "is_clear"),
    [
        ([0, 0, 5, 25, 70], True),
        ([0, 0, 10, 90, 0], True),  # reaches neither end
        ([0, 15, 35, 30, 20], True),  # as under heavy censoring, with many near the middle
        ([10, 20, 20, 25, 25], False),
        ([0, 25, 50, 24, 1], False),  # one visit to an end is chance
    ],
)
def test_only_a_clear_preference_moves_a_chain_and_only_towards_it(counts, is_clear, sign):
    even, draws = prior(dist.Normal(0.0, 3.0)), sign * leanings(counts)
    assert _prefers_other_sign(even, -2.0 * sign, draws) == is_clear
    assert not _prefers_other_sign(even, 2.0 * sign, draws)


def test_the_prior_of_the_sign_counts():
    draws = leanings([20] * 5)
    assert _prefers_other_sign(prior(dist.Normal(2.0, 1.0)), -2.0, draws)
    assert not _prefers_other_sign(prior(dist.Normal(-2.0, 1.0)), -2.0, draws)
