import itertools
import tracemalloc
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import data_file
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist, squareform
from scipy.spatial.transform import Rotation

from jaxsk._core.errors import InputError, InputWarning
from jaxsk.data import Data, Sites
from jaxsk.pairs import Cutoff, Nearest, Pairs, search

pytestmark = pytest.mark.filterwarnings("error")


def at(**coordinates):
    sites = Sites(**coordinates)
    return Data(np.zeros(len(sites)), sites)


def listed(pairs):
    """The pairs of (site, variable) in a fixed order, with any repeats."""
    a, b = pairs.components or np.zeros((2, len(pairs)), int)
    ends = np.column_stack([pairs.i, a, pairs.j, b]).reshape(-1, 2, 2).tolist()
    return sorted(tuple(sorted(map(tuple, pair))) for pair in ends)


def by_definition(data, accepts):
    seen, distance = ~np.isnan(data.cube), squareform(pdist(data.sites.points))
    return [
        ((i, a), (j, b))
        for (i, a), (j, b) in itertools.combinations(np.ndindex(seen.shape[1:]), 2)
        if (seen[:, i, a] & seen[:, j, b]).any()
        and (accepts(distance, i, j, a, b) if distance[i, j] else a != b)
    ]


@settings(max_examples=120)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3), st.sampled_from([1, 2, 11]))
def test_rules_match_their_definitions(seed, dim, n_variables, replicates):
    rng = np.random.default_rng(seed)
    n, k = rng.integers(8, 30), rng.choice([1, 2, 5, 40])
    points = rng.integers(0, 5, (dim, n)) + rng.integers(2) * rng.random((dim, n))
    values = rng.normal(size=(replicates, n, n_variables))
    values[rng.random(values.shape) < rng.choice([0, 0.3, 0.6])] = np.nan
    sites = Sites(**dict(zip("xyz", points, strict=False)))
    data = Data(values, sites, list("abc")[:n_variables])
    data = data if n_variables > 1 else Data(values[..., 0], sites)
    cutoffs = rng.integers(1, 3, (n_variables, n_variables))
    cutoffs = cutoffs + cutoffs.T
    observed = ~np.isnan(values).all(axis=(0, 2))

    def chooses(distance, i, j):
        others = np.sort(distance[i, observed & (distance[i] > 0)])
        return distance[i, j] <= others[:k][-1]

    for rule, accepts in [
        (Cutoff(2), lambda d, i, j, a, b: d[i, j] <= 2),
        (Cutoff(cutoffs), lambda d, i, j, a, b: d[i, j] <= cutoffs[a, b]),
        (Nearest(k), lambda d, i, j, a, b: chooses(d, i, j) or chooses(d, j, i)),
    ]:
        expected = by_definition(data, accepts)
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            if not any(sites.distance(i, j) for (i, _), (j, _) in expected):
                with pytest.raises(InputError):
                    rule.select(data)
                continue
            pairs = rule.select(data)
            if replicates == 1:
                exact_limit = type(rule)(getattr(rule, "d", k), max_pairs=len(expected))
                assert len(exact_limit.select(data)) == len(expected)
        assert listed(pairs) == expected
        np.testing.assert_allclose(pairs.distance, sites.distance(pairs.i, pairs.j), rtol=1e-15)


def test_nearest_does_not_depend_on_its_batches(monkeypatch):
    x, y = np.random.default_rng(0).integers(0, 40, (2, 600))
    data = at(x=x, y=y)
    with pytest.warns(InputWarning):
        whole = Nearest(6).select(data)
        monkeypatch.setattr(search, "_BATCH", 64)
        assert listed(Nearest(6).select(data)) == listed(whole)


@pytest.mark.parametrize(
    ("file", "columns", "cutoff", "count"),
    [
        ("australia_tmax_paper.csv", {"value": "tmax", "lon": "lon", "lat": "lat"}, 150, 2206),
        ("mideast_tmean_paper.csv", {"value": "tmean", "x": "x_km", "y": "y_km"}, 280, 4073),
        ("us_precip_anomalies.csv", {"value": "anomaly", "x": "x_km", "y": "y_km"}, 50, 35764),
    ],
)
def test_published_counts(file, columns, cutoff, count):
    data = Data.from_frame(pd.read_csv(data_file(file)), **columns)
    assert len(Cutoff(cutoff, max_pairs=count).select(data)) == count
    with pytest.raises(InputError, match="Nearest"):
        Cutoff(cutoff, max_pairs=count - 1).select(data)


@pytest.mark.parametrize(("step", "origin"), [(0.1, 0), (0.1, 5e6), (1e-9, 0), (1 / 3, -7)])
def test_ties_on_a_grid_survive_rounding(step, origin):
    x, y = np.mgrid[:12, :12].reshape(2, -1)
    exact, rounded = at(x=x, y=y), at(x=origin + step * x, y=origin + step * y)
    pairs = Cutoff(step).select(rounded)
    assert len(pairs) == 2 * 12 * 11 and pairs.distance.max() <= step
    assert listed(Cutoff(5 * step).select(rounded)) == listed(Cutoff(5).select(exact))
    assert listed(Cutoff(1.99999 * step).select(rounded)) == listed(Cutoff(1.5).select(exact))
    assert listed(Nearest(5).select(rounded)) == listed(Nearest(5).select(exact))


@pytest.mark.parametrize("rule", [Cutoff(np.pi / 6), Nearest(3), Cutoff(np.pi), Cutoff(np.inf)])
def test_rotating_the_globe_changes_nothing(rule):
    lon, lat = np.mgrid[0:360:30, -60:90:30].reshape(2, -1)
    data = at(lon=[*lon, 0, 0], lat=[*lat, 90, -90], radius=1)
    x, y, z = Rotation.from_rotvec([0.3, 1.1, -0.7]).apply(data.sites.points).T
    turned = at(lon=np.degrees(np.arctan2(y, x)), lat=np.degrees(np.arcsin(z)), radius=1)
    pairs = rule.select(data)
    assert listed(pairs) == listed(rule.select(turned))
    assert (len(pairs) == 62 * 61 // 2) == (getattr(rule, "d", 0) >= np.pi)


@pytest.mark.parametrize("rule", [Cutoff(20000), Nearest(10)])
def test_duplicates_warn_once_and_near_sites_are_distinct(rule):
    with pytest.warns(InputWarning, match="4 pairs at distance 0") as caught:
        pairs = rule.select(at(lon=[0, 360, 10, 20, 30], lat=[5, 5, 90, 90, 90]))
    assert (len(caught), len(pairs)) == (1, 6)
    assert rule.select(at(x=[1, 1 + 1e-9])).distance == pytest.approx([1e-9], rel=1e-6)


def test_no_pair_within_the_cutoff():
    with pytest.raises(InputError, match=r"nearest neighbour is 111\.2 km"):
        Cutoff(1.5).select(at(lon=[0, 1, 2, 3], lat=0))
    with pytest.raises(InputError, match="1 place"):
        Nearest(3).select(at(x=np.zeros(50_000)))
    with pytest.raises(InputError, match="same replicate"):
        Nearest(1).select(Data([[1, np.nan], [np.nan, 2]], Sites(x=[0, 1])))


@pytest.mark.parametrize("places", [100_000, 5])
@pytest.mark.parametrize("rule", [Cutoff(0.5), Nearest(50_000)])
def test_too_many_pairs_are_refused_before_they_are_stored(rule, places):
    x, y = np.tile(np.random.default_rng(0).random((2, places)), 100_000 // places)
    data = at(x=x, y=y)
    tracemalloc.start()
    with pytest.raises(InputError, match="above the limit of 200,000,000"):
        rule.select(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6


@pytest.mark.parametrize("layout", ["scattered", "grid", "crowded"])
def test_nearest_counts_before_it_stores(layout, monkeypatch):
    points = np.random.default_rng(0).random((2, 4900))
    if layout == "grid":
        points = np.mgrid[:70, :70].reshape(2, -1)
    if layout == "crowded":
        points = np.c_[points, np.repeat([[0.5, 0.50001], [0.5, 0.5]], 300, axis=1)]
    data = at(x=points[0], y=points[1])
    monkeypatch.setattr("jaxsk.pairs.rules._FEW_PAIRS", 0)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        count = len(Nearest(9).select(data))
        assert len(Nearest(9, max_pairs=count).select(data)) == count
    monkeypatch.setattr("jaxsk.pairs.rules.Joiner", None)
    for limit in (count - 1, int(0.9 * count), count // 2):
        with pytest.raises(InputError, match="above the limit"):
            Nearest(9, max_pairs=limit).select(data)


def test_weights_subsets_and_jit():
    data = at(x=[0, 1, 3])
    pairs = Cutoff(5).select(data)
    assert (pairs.i.dtype, pairs.components, pairs.n_sites) == (np.int32, None, 3)
    assert pairs.weight.strides == pairs[[0, 2]].weight.strides == (0,)
    assert pairs[pairs.distance > 2].distance.tolist() == [3]
    weighted = Nearest(2, weight=lambda h: 1 / h).select(data)
    assert jax.jit(lambda p: p.weight @ p.distance / len(p))(weighted) == pytest.approx(1)
    assert pairs.with_weights([4, 0, 2])[::2].weight.tolist() == [4, 2]
    assert listed(Pairs([0, 1], [0, 2], [0, 2], components=([0, 1], [1, 1]))[1]) == [
        ((1, 1), (2, 1))
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Cutoff(0), "positive"),
        (lambda: Cutoff(np.nan), "positive"),
        (lambda: Cutoff([[1, 2], [3, 1]]), "symmetric"),
        (lambda: Cutoff(np.ones((2, 2))).select(at(x=[0, 1])), "1 variable"),
        (lambda: Cutoff(1).select(Sites(x=[0, 1])), "not Sites"),
        (lambda: jax.jit(Cutoff(1).select)(at(x=[0, 1])), "before jit"),
        (lambda: Nearest(2.5), "whole number"),
        (lambda: Nearest(1, max_pairs=2).select(at(x=[0, 1, 3, 6])), "limit of 2"),
        (lambda: Pairs([0], [0], [0.0]), "itself"),
        (lambda: Pairs([0], [3], [1.0], n_sites=3), "from 0 to 2"),
        (lambda: Pairs([0, 1], [1], [1.0]), "shape"),
        (lambda: Pairs([0], [1], [-1.0]), "negative"),
        (lambda: Pairs([0], [1], [1.0], weight=[0]), "Every weight is 0"),
        (lambda: Pairs([0], [1], [1.0]).with_weights(lambda h: -h), "negative"),
        (lambda: Pairs([0], [1], [1.0]).with_weights([np.inf]), "infinite"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
