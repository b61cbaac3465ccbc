"""Scores against their definitions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxsk as sk
from jaxsk.prediction.laws import NormalLaw


def gaussian(mean, variance, variables=None):
    mean, variance = np.broadcast_arrays(np.array(mean, float), np.array(variance, float))
    return sk.Prediction(NormalLaw(mean, variance), sk.Sites(x=range(len(mean))), "v", variables)


@given(st.floats(-5, 5), st.floats(0.1, 5), st.floats(-9, 9))
def test_crps_equals_its_integral(mean, sd, z):
    below = integrate.quad(lambda t: stats.norm.cdf(t, mean, sd) ** 2, -60, z, points=[mean])[0]
    above = integrate.quad(lambda t: stats.norm.sf(t, mean, sd) ** 2, z, 60, points=[mean])[0]
    assert sk.scores(gaussian([mean], sd**2), [z])["crps"] == pytest.approx(below + above, abs=1e-7)


def test_scores_equal_their_definitions_and_skip_gaps():
    z, law = np.array([0.5, 3.0, -2.8]), stats.norm(1, 2)
    ours = sk.scores(gaussian([1] * 4, 4), [*z, None], thresholds=[0, 1], quantiles=0.9)
    q = law.ppf(0.9)
    expected = {
        "rmse": np.sqrt(np.mean((z - 1) ** 2)),
        "mae": np.mean(np.abs(z - 1)),
        "bias": np.mean(1 - z),
        "log_score": -law.logpdf(z).mean(),
        "coverage50": 1 / 3,
        "coverage90": 2 / 3,
        "coverage95": 1,
        "brier": [np.mean((law.sf(u) - (z > u)) ** 2) for u in (0, 1)],
        "quantile_score": np.mean(np.maximum(0.9 * (z - q), 0.1 * (q - z))),
        "pit": [*law.cdf(z), np.nan],
        "n": 3,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(ours[name], value, rtol=1e-12, err_msg=name)


def test_variance_zero_gives_no_nan():
    prediction = gaussian([1, 2, 0], [0, 0, 1])
    hits = sk.scores(prediction, [1, 2, 0])
    assert hits["log_score"] == pytest.approx(np.log(2 * np.pi) / 2)
    assert hits["coverage50"] == 1
    with pytest.warns(sk.InputWarning, match="log score is infinite"):
        miss = sk.scores(prediction, [1, 5, np.nan], thresholds=1, quantiles=0.5)
    assert (miss["log_score"], miss["crps"], miss["coverage95"]) == (np.inf, 1.5, 0.5)
    assert (miss["brier"], miss["quantile_score"]) == (0, 0.75)


def test_variables_are_scored_apart_and_matched_by_name():
    prediction, z = gaussian([[0, 10]] * 3, [1, 4], ("a", "b")), np.array([[1, 9], [2, 7], [0, 8]])
    ours = sk.scores(prediction, sk.Data(z[:, ::-1], prediction.sites, ["b", "a"]), thresholds=[8])
    alone = sk.scores(gaussian([10] * 3, 4), z[:, 1], thresholds=[8])
    for name, value in alone.items():
        np.testing.assert_allclose(ours[name][..., 1], value, err_msg=name)


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ([1, 2, 3], "has shape"),
        ([None, None], "nothing to score"),
        (sk.Data([1, 2], sk.Sites(x=[1, 0])), "not at the targets"),
    ],
)
def test_refusals(observed, message):
    with pytest.raises(sk.InputError, match=message):
        sk.scores(gaussian([0, 0], 1), observed)
