import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsk as sk
from jaxsk.diagnostics.description import detrended, moments, neighbor_distances

RNG = np.random.default_rng(0)
SITES = sk.Sites(lon=RNG.uniform(170, 190, 80), lat=RNG.uniform(60, 90, 80))
VALUES = np.where(RNG.random((3, 80)) < 0.2, np.nan, RNG.standard_t(3, (3, 80)))
DAYS = pd.date_range("2011-07-01", periods=3)
DATA = sk.Data(VALUES, SITES, replicate_labels=DAYS)
DISTANCES = SITES.distance(np.arange(80)[:, None], np.arange(80))


def neighbors_of(r, i, k):
    return [j for j in np.argsort(DISTANCES[i]) if j != i and not np.isnan(VALUES[r, j])][:k]


def test_h_scatter_pairs_each_value_with_its_nearest_observed_neighbours():
    expected = [
        (DAYS[r], i, j, order, DISTANCES[i, j], VALUES[r, i], VALUES[r, j])
        for r, i in np.argwhere(~np.isnan(VALUES))
        for order, j in enumerate(neighbors_of(r, i, 4), 1)
    ]
    assert list(sk.h_scatter(DATA, 4).itertuples(index=False, name=None)) == expected
    some = sk.h_scatter(DATA, 4, replicate="2011-07-02", max_pairs=100)
    assert set(some.itertuples(index=False, name=None)) < {e for e in expected if e[0] == DAYS[1]}
    assert 40 < len(some) < 160


def test_outliers_follow_the_median_algorithm():
    seen = np.argwhere(~np.isnan(VALUES))
    left = [VALUES[r, i] - np.median(VALUES[r, neighbors_of(r, i, 6)]) for r, i in seen]
    scores = stats.zscore(left, ddof=1)
    worst = [k for k in np.argsort(-np.abs(scores)) if abs(scores[k]) > stats.norm.ppf(0.975)]
    found = sk.outliers(DATA, 6, 0.05)
    assert len(worst) > 3
    assert found["site"].tolist() == seen[worst, 1].tolist()
    np.testing.assert_allclose(found["score"], scores[worst])


def test_the_counts_of_bevilacqua_et_al_are_typical():
    """They find 5, 2 and 71 among 3,000 sites: Gaussian, with a nugget, and two-piece."""
    sites, each = sk.Sites(x=RNG.random(3000), y=RNG.random(3000)), np.arange(3000)
    root = np.linalg.cholesky(np.exp(-6 * sites.distance(each[:, None], each)))
    g, x, noise = RNG.normal(size=(3, 20, 3000))
    g, x = g @ root.T, x @ root.T
    for count, fields in [(5, g), (2, 0.7**0.5 * g + 0.3**0.5 * noise), (71, abs(g) * np.sign(x))]:
        counts = [len(sk.outliers(sk.Data(field, sites))) for field in fields]
        assert abs(count - np.mean(counts)) < 2 * np.std(counts)


def test_rows_at_one_place_few_sites_and_constants():
    frame = sk.h_scatter(sk.Data(np.arange(9), sk.Sites(x=np.zeros(9))), 2)
    assert (len(frame), (frame["site"] == frame["neighbor"]).sum()) == (18, 0)
    assert len(sk.h_scatter(sk.Data([1, 2, 3], SITES[:3]), 10)) == 6
    assert sk.outliers(sk.Data(np.full(80, 0.1), SITES)).empty


def test_a_fit_is_looked_at_less_its_covariate_effect():
    height = RNG.random((3, 80))
    sites = sk.Sites(**SITES.coordinates, covariates={"height": height})
    data = sk.Data(VALUES + 50 * height, sites, replicate_labels=DAYS)
    model = sk.Gaussian(sk.Exponential(), beta=[50])
    result = sk.FitResult(model, data, None, 0.0, True, "", 0, "full", (), {}, (), (), 0)
    for look in (sk.variogram, sk.h_scatter, sk.outliers):
        pd.testing.assert_frame_equal(look(result), look(DATA))
    seen = ~np.isnan(VALUES)
    assert abs(stats.pearsonr(detrended(data).values[seen], height[seen])[0]) < 1e-12


def test_the_description_matches_direct_sums():
    row, seen = moments(DATA).iloc[0], VALUES[~np.isnan(VALUES)]
    expected = len(seen), stats.skew(seen), stats.kurtosis(seen)
    assert tuple(row[["count", "skewness", "excess kurtosis"]]) == pytest.approx(expected)
    table = neighbor_distances(sk.Data(np.ones(80), SITES))
    for order, _, median, _, pairs in table.itertuples(index=False):
        assert median == pytest.approx(np.median(np.sort(DISTANCES)[:, order]))
        assert pairs == np.triu(median >= DISTANCES, 1).sum()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (VALUES, {}, "Expected a Data"),
        (DATA, {"alpha": 0}, "chance"),
        (DATA, {"neighbors": 0}, "at least 1"),
        (DATA, {"variable": "valeu"}, "Did you mean 'value'"),
        (DATA, {"replicate": "2011-08-01"}, "no replicate"),
        (DATA, {"replicate": [0]}, "no replicate"),
        (sk.Data(VALUES, SITES, replicate_labels=[1, 2, 3]), {"replicate": 0}, "1, 2, 3"),
        (sk.Data([1, np.nan], SITES[:2]), {}, "No observation has a neighbour"),
    ],
)
def test_bad_arguments_are_refused(data, options, message):
    with pytest.raises(sk.InputError, match=message):
        sk.outliers(data, **options)
