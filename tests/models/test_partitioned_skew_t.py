"""Several knots. The contract tests cover one, where two fixed sites have the pair density."""

import json

import jax
import numpy as np
import pytest
from helpers import central_difference, quick_jit
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxsk as sk
from jaxsk._core.layout import Layout
from jaxsk.cli import main
from jaxsk.likelihoods.pairwise_objective import PairwiseObjective
from jaxsk.models.families.partitioned.same_cell import sharing

SQUARE = sk.Region(x=(0, 1), y=(0, 1))
TRUTH = {"loc": 10.0, "scale": 2.0, "skew": 2.0, "df": 5.5, "nugget": 0.1}
MODEL = sk.PartitionedSkewT(sk.Exponential(0.2), knots=3, region=SQUARE, **TRUTH)
KEY = jax.random.key(0)


def precisions(df):
    """Nodes and weights for √W."""
    law = stats.gamma(df / 2, scale=2 / df)
    t, step = np.linspace(np.log(law.ppf(1e-12) / 1e3), np.log(law.isf(1e-14)), 400, retstep=True)
    return np.exp(t / 2)[:, None], np.exp(law.logpdf(np.exp(t)) + t)[:, None] * step


def in_one_cell(x, y, skew, r, df):
    (root, weight), (t, w) = precisions(df), np.polynomial.legendre.leggauss(120)
    z, w = 4.5 * (t + 1), 9 * w * stats.norm.pdf(4.5 * (t + 1))
    both = np.stack([x * root - skew * z, y * root - skew * z], axis=-1)
    return np.sum(weight * w * root**2 * stats.multivariate_normal(cov=[[1, r], [r, 1]]).pdf(both))


def in_two_cells(x, y, skew, r, df):
    """Given the part of G that the sites share, they are independent."""
    (root, weight), (shared, step) = precisions(df), np.linspace(-9, 9, 181, retstep=True)
    omega, slant = np.sqrt(skew**2 + 1 - r), skew / np.sqrt(1 - r)

    def given_shared(value):
        u = (value * root - np.sqrt(r) * shared) / omega
        return np.sum(weight * root * 2 / omega * stats.norm.pdf(u) * special.ndtr(slant * u), 0)

    return step * np.sum(stats.norm.pdf(shared) * given_shared(x) * given_shared(y))


def test_the_pair_density_is_that_of_the_definition(x64):
    x, y, skew, df, h = np.array(
        [
            (0.3, 1.2, 2.0, 5.5, 0.1),
            (-2.0, -2.2, 2.0, 3.0, 0.02),
            (8.0, 0.5, 1.0, 2.5, 0.3),
            (-1.0, 2.0, -3.0, 20.0, 0.05),
            (15.0, 14.0, 0.5, 4.0, 0.01),
            (0.0, 0.0, 0.0, 7.3, 0.2),
            (1.0, -3.0, 0.0, 4.0, 0.6),
            (2.0, 0.4, 1.5, 1.0, 0.1),
            (1.0, -0.5, 0.0, 1e9, 0.1),
        ]
    ).T
    model = MODEL.replace(skew=skew, df=df)
    ours, same = quick_jit(lambda m: (m.pair_logpdf(10 + 2 * x, 10 + 2 * y, h), m.same_cell(h)))(
        model
    )
    r, same = 0.9 * np.exp(-h / 0.2), np.asarray(same)[:-1]
    cases = np.c_[x, y, skew, r, df][:-1]
    one, two = (np.array([law(*case) for case in cases]) for law in (in_one_cell, in_two_cells))
    assert_allclose(ours[:-2], np.log((same * one + (1 - same) * two) / 4)[:-1], atol=1e-5)
    assert_allclose(ours[-2], np.log((same * one + (1 - same) * two) / 4)[-1], atol=2e-4)
    gaussian = stats.multivariate_normal(cov=[[4, 4 * r[-1]], [4 * r[-1], 4]])
    assert_allclose(ours[-1], gaussian.logpdf([2.0, -1.0]), atol=1e-5)


@pytest.mark.parametrize(
    ("region", "knots"),
    [
        (SQUARE, 3),
        (sk.Region(x=(5e6, 5e6 + 9), y=(2, 2)), 4),
        (sk.Region(lon=(150, -140), lat=(20, 85)), 10),
    ],
)
def test_the_chance_of_one_cell_is_that_of_random_partitions(region, knots, x64):
    points = region.place(np.random.default_rng(1).random((150_000, 2 + knots, 2)))
    distances = region.space.distance(points[:, :2, None], points[:, None, 2:])
    shared, h = np.equal(*distances.argmin(-1).T), region.space.distance(points[:, 0], points[:, 1])
    same, apart = map(np.asarray, quick_jit(sharing(region, knots).__call__)(h))
    assert_allclose(same + apart, 1)
    for part in np.array_split(np.argsort(h), 8):
        chance = same[part].mean()
        assert abs(shared[part].mean() - chance) < 4 * np.sqrt(chance / len(part)) + 1e-4


def test_two_knots_on_the_globe_part_sites_in_proportion_to_their_angle(x64):
    globe = sk.Region(lon=(-180, 180), lat=(-90, 90), radius=1)
    h = np.linspace(0, np.pi, 30)
    same = quick_jit(sk.PartitionedSkewT(sk.Exponential(), knots=2, region=globe).same_cell)(h)
    assert_allclose(same, 1 - h / np.pi, atol=5e-3)


def test_knots_are_uniform_by_area():
    points = sk.Region(lon=(170, -170), lat=(0, 90), radius=1).place(np.full((1, 2), 0.5))
    assert_allclose(points, [[-np.sqrt(0.75), 0, 0.5]], atol=1e-15)


@given(st.floats(-360, 300))
def test_the_region_turns_with_the_sites(turn):
    lon = (turn + np.array([50.0, 0, 20, 170, np.nan])) % 360
    region = sk.Region.around(sk.Sites(lon=lon, lat=[0, -10, 5, 90, 0]))
    assert region.lat == (-10, 90)
    assert region.lon[1] - region.lon[0] == pytest.approx(50)
    assert np.cos(np.radians(region.lon[0] - turn)) == pytest.approx(1)


def test_draws_have_the_stated_moments_and_independent_days(x64):
    model, rng = MODEL.replace(df=12.5), np.random.default_rng(2)
    sites = sk.Sites(x=rng.random(300), y=rng.random(300))
    z = sk.simulate(model, sites, key=KEY, draws=6000).values
    i, j = np.triu_indices(300, 1)
    h = sites.distance(i, j)
    mean, variance, stated = quick_jit(lambda m: (m.mean, m.variance, m.covariance(h)))(model)
    assert (z.mean(), z.var()) == pytest.approx((float(mean), float(variance)), rel=0.04)
    found = np.cov(z.T)[i, j]
    for part in np.array_split(np.argsort(h), 5):
        assert abs(found[part].mean() - np.asarray(stated)[part].mean()) < 0.03 * variance
    assert abs(np.corrcoef(z[1:, 0], z[:-1, 0])[0, 1]) < 0.05


@pytest.fixture(scope="module")
def result():
    rng = np.random.default_rng(0)
    sites = sk.Sites(x=np.r_[0, 1, rng.random(10)], y=np.r_[0, 1, rng.random(10)])
    data = sk.simulate(MODEL, sites, key=KEY, draws=150)
    return sk.fit(sk.PartitionedSkewT(sk.Exponential(), knots=3), data, sk.Nearest(2))


def test_a_fit_binds_the_region_and_is_saved_and_kriged(result, tmp_path):
    assert result.converged
    assert result.model.region == SQUARE
    for name, error in {"loc": 0.6, "scale": 0.5, "skew": 0.8, "df": 2.5}.items():
        assert result.params[name] == pytest.approx(TRUTH[name], abs=error)
    sk.save(result, tmp_path / "fit")
    loaded = sk.load(tmp_path / "fit")
    assert (loaded.model.region, loaded.model.knots, loaded.params) == (SQUARE, 3, result.params)
    exact = sk.predict(loaded.model.replace(nugget=0), loaded.data, loaded.data.sites[:2])
    assert_allclose(exact.mean, result.data.values[:, :2], atol=1e-6)


def test_the_gradient_is_right_and_finite_at_the_limits(result, x64):
    layout, sites = Layout.of(MODEL), result.data.sites
    few = sk.Data(result.data.values[:4], sites)
    objective = PairwiseObjective(MODEL, layout, few, result.pairs)
    for model in (MODEL, MODEL.replace(skew=0)):
        slopes = central_difference(
            lambda v: objective(layout.unpack(v)).loglik, layout.vector(model.params)
        )
        assert_allclose(objective(model.params).gradient, slopes, rtol=1e-4, atol=1e-3)

    def near_gaussian(inverse):
        return objective(MODEL.replace(skew=0, df=1 / inverse[0]).params)

    by_df = layout.unpack(near_gaussian([1e-6]).gradient)["df"]
    slope = central_difference(lambda v: near_gaussian(v).loglik, [1e-6], step=1e-7)
    assert_allclose(-1e12 * by_df, slope, rtol=1e-3)
    for changes in ({"scale": 0.01}, {"nugget": 0, "lengthscale": 1e9}, {"skew": -50, "df": 0.2}):
        assert objective(MODEL.replace(**changes).params).is_finite


def test_the_command_line_takes_knots(tmp_path, capsys):
    file, model = str(tmp_path / "days.csv"), ["--model", "partitioned-skew-t", "--knots", "3"]
    assert main(["simulate", *model, "--grid", "3", "4", "--draws", "150", "--out", file]) == 0
    columns = ["--x", "x", "--y", "y", "--value", "value", "--replicate", "replicate"]
    assert main(["fit", file, *columns, *model, "--nearest", "2", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["params"]["scale"] == pytest.approx(1, abs=0.3)


def test_a_region_that_misses_the_sites_is_warned_of():
    pacific = sk.Region(lon=(170, -170), lat=(0, 9))
    assert pacific.holds(sk.Sites(lon=[170, -170, 185, 0], lat=9)).tolist() == [1, 1, 1, 0]
    with pytest.warns(sk.InputWarning, match="Most sites lie outside"):
        MODEL.for_sites(sk.Sites(x=[0.5, 500, 900], y=0.5))


def test_refusals():
    free, line = sk.PartitionedSkewT(sk.Exponential(), knots=4), sk.Sites(x=[0, 1])
    for call, words in [
        (lambda: free.pair_logpdf(0.0, 1.0, 0.5), "give region="),
        (lambda: sk.PartitionedSkewT(sk.Exponential(), knots=2.5), "whole number"),
        (lambda: sk.PartitionedSkewT(sk.Exponential(), region=[(0, 0), (1, 1)]), "not a box"),
        (lambda: sk.Region(x=(1, 0)), r"\(low, high\)"),
        (lambda: sk.Region(lon=(0, 9), lat=(0, 91)), "within ±90"),
        (lambda: sk.Region(lon=(0, 9)), "lon= and lat="),
        (lambda: sk.simulate(MODEL, line, key=KEY), "has the axes x, y"),
        (lambda: free.for_sites(sk.Sites(x=[0, 1], time=[0, 1])), "days as replicates"),
        (lambda: sk.simulate(free, sk.Sites(x=0, time=[0, 1]), key=KEY), "days as replicates"),
        (lambda: free.replace(df=2).variance, "no variance"),
        (lambda: free.replace(df=0.5).mean, "no mean"),
    ]:
        with pytest.raises(sk.InputError, match=words):
            call()
