"""Near pairs with a sample of longer lags."""

import numpy as np
import pytest

import jaxsk as sk

RNG = np.random.default_rng(0)
X, Y = RNG.uniform(size=(2, 400))
LAYOUTS = {
    "plane": {"x": X, "y": Y},
    "grid": {"x": np.arange(400) % 20 / 10, "y": np.arange(400) // 20 / 10},
    "sphere": {"lon": 360 * X, "lat": 160 * Y - 80},
    "times": {"x": X[:20].repeat(20), "y": Y[:20].repeat(20), "time": np.arange(400) % 20},
}


def ends(pairs, labels):
    a, b = pairs.components or (0 * pairs.i,) * 2
    return [
        frozenset(pair)
        for pair in zip(2 * labels[pairs.i] + a, 2 * labels[pairs.j] + b, strict=True)
    ]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("variables", [None, ["a", "b"]])
def test_each_pair_comes_once_whatever_the_row_order(layout, variables):
    rng, sites = np.random.default_rng(1), sk.Sites(**LAYOUTS[layout])
    values = rng.normal(size=(2, 400, 2) if variables else (2, 400))
    values[rng.random(values.shape) < 0.2] = np.nan
    data, order = sk.Data(values, sites, variables), rng.permutation(400)
    pairs, near = sk.Mixed(sk.Nearest(4)).select(data), sk.Nearest(4).select(data)
    found = ends(pairs, np.arange(400))
    assert len(set(found)) == len(found) > 1.5 * len(near)
    assert set(found) > set(ends(near, np.arange(400)))
    np.testing.assert_allclose(pairs.distance, sites.distance(pairs.i, pairs.j))
    a, b = pairs.components or (0, 0)
    assert np.isfinite(data.cube[:, pairs.i, a] + data.cube[:, pairs.j, b]).any(axis=0).all()
    shuffled = sk.Mixed(sk.Nearest(4)).select(sk.Data(values[:, order], sites[order], variables))
    assert set(ends(shuffled, order)) == set(found)


def test_lags_spread_over_every_scale_and_follow_the_seed_not_the_frame():
    x, y = np.random.default_rng(2).uniform(size=(2, 5000))
    data = sk.Data(x, sk.Sites(x=x, y=y))
    pairs = sk.Mixed().select(data)
    assert np.histogram(pairs.distance, 0.02 * 2.0 ** np.arange(5))[0].min() > 2000
    turned = sk.Data(x, sk.Sites(x=5e6 + 600 * x + 800 * y, y=800 * x - 600 * y))
    assert set(ends(sk.Mixed().select(turned), np.arange(5000))) == set(
        ends(pairs, np.arange(5000))
    )
    assert sk.Mixed(seed=1).select(data).distance.sum() != pairs.distance.sum()
    weighted = sk.Mixed(sk.Cutoff(0.02, weight=np.exp)).select(data)
    np.testing.assert_array_equal(weighted.weight, np.exp(weighted.distance))


def test_few_sites_and_bad_arguments():
    assert len(sk.Mixed().select(sk.Data([1, 2, 3], sk.Sites(x=[0, 1, 3])))) == 3
    with pytest.raises(sk.InputError, match="above the limit"):
        sk.Mixed(max_pairs=2500).select(sk.Data(X, sk.Sites(x=X, y=Y)))
    with pytest.raises(sk.InputError, match="such as Nearest"):
        sk.Mixed(10)
