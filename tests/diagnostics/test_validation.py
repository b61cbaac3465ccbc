"""Cross-validation against published figures, and against splits made by hand."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import data_file

import jaxsk as sk
from jaxsk.diagnostics.folds import make_folds

KEY = jax.random.key(0)
RULE = sk.Cutoff(0.25)


@pytest.fixture(scope="module")
def result():
    x, y = np.random.default_rng(0).random((2, 90))
    model = sk.Gaussian(sk.Exponential(0.2), nugget=0.1)
    return sk.fit(model, sk.simulate(model, sk.Sites(x=x, y=y), key=KEY), RULE, fixed="nugget")


T = sk.StudentT(sk.Exponential(58.5828), loc=6.65204, beta=0.994686, scale=2.75486, df=4)
GAUSSIAN = sk.Gaussian(sk.Exponential(40.4576), loc=5.50505, beta=1.05984, scale=3.28024)


@pytest.mark.parametrize(("model", "one", "split"), [(T, 2.7291, 2.775), (GAUSSIAN, 2.7664, 2.812)])
def test_australian_temperatures(result, model, one, split):
    """The splits are those of Bevilacqua et al. (2021); 150 of them leave an error near 0.02."""
    path = data_file("australia_tmax_paper.csv")
    data = sk.read_csv(path, value="tmax", lon="lon", lat="lat", covariates=["geomtemp"])
    fitted = dataclasses.replace(result, model=model, data=data)
    assert sk.cross_validate(fitted)["rmse"] == pytest.approx(one, abs=5e-5)
    splits = sk.cross_validate(fitted, key=KEY, holdout=0.2, repeats=150)
    assert splits["rmse"] == pytest.approx(split, abs=0.06)
    assert splits["n"] == 150 * 89
    assert splits["pit"].shape == (150, 446)


def test_as_many_folds_as_sites_is_drop_one(result):
    one, counted = sk.cross_validate(result), sk.cross_validate(result, 90)
    np.testing.assert_equal(one, counted)
    real = sk.cross_validate(result, [*range(8), *[None] * 82])
    np.testing.assert_allclose(real["pit"][:8], one["pit"][:8], atol=1e-10)
    assert real["n"] == 8
    assert real.keys() == one.keys()


@pytest.mark.parametrize("refit", [False, True])
def test_labelled_folds_equal_a_split_by_hand(result, refit):
    labels, errors = np.array(list("ab") * 45), []
    for label in "ab":
        train, test = result.data.at(labels != label), result.data.at(labels == label)
        model = sk.fit(result.model, train, RULE, fixed="nugget").model if refit else result.model
        errors.append(sk.predict(model, train, test.sites).mean - test.values)
    ours = sk.cross_validate(result, labels, refit=refit)
    assert ours["rmse"] == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=1e-5)


def test_random_folds_are_even_and_follow_the_key(result):
    labels = make_folds(result.data.sites, 4, KEY, None, 2, None).labels
    assert sorted(np.bincount(labels[0])) == [22, 22, 23, 23]
    assert not np.array_equal(*labels)
    drawn, given = sk.cross_validate(result, 4, KEY), sk.cross_validate(result, labels[0])
    np.testing.assert_array_equal(drawn["pit"], given["pit"])


def test_blocks_are_held_out_whole():
    sites = sk.grid(sk.Sites(x=[0, 11], y=[0, 11]), 12)
    labels = make_folds(sites, 3, KEY, None, 1, 4.0).labels.reshape(3, 4, 3, 4)
    assert not np.ptp(labels, axis=(1, 3)).any()
    assert np.bincount(labels.ravel()).tolist() == [48, 48, 48]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"folds": 5}, "key="),
        ({"folds": 1}, "at least 2"),
        ({"folds": 91}, "90 sites cannot make"),
        ({"folds": "lo"}, "Did you mean 'loo'"),
        ({"folds": [0, 1]}, "one label a site"),
        ({"folds": [7] * 90}, "two different labels"),
        ({"holdout": 20, "key": KEY}, "share"),
        ({"holdout": 0.2, "folds": 5}, "one of them"),
        ({"repeats": 3}, "not random"),
        ({"blocks": 50.0}, "1 block cannot make"),
    ],
)
def test_refusals(result, keywords, message):
    with pytest.raises(sk.InputError, match=message):
        sk.cross_validate(result, **keywords)
