"""Means over polygons and cells, against dense algebra."""

import dataclasses

import geopandas
import gstools
import jax
import numpy as np
import pytest
import shapely
from scipy.spatial.distance import cdist

import jaxsk as sk
from jaxsk.prediction.kriging import predictor

KEY = jax.random.key(0)
X, Y = np.random.default_rng(0).random((2, 60))
MODEL = sk.Gaussian(sk.Exponential(0.3), loc=1.0, beta=[2.0], scale=0.5, nugget=0.2)
BOXES = [shapely.box(0.1, 0.2, 0.4, 0.5), shapely.box(0.5, 0.1, 0.9, 0.2)]


@pytest.fixture(scope="module")
def result():
    data = sk.simulate(MODEL, sk.Sites(x=X, y=Y, covariates={"east": X}), key=KEY)
    return dataclasses.replace(sk.fit(MODEL, data, sk.Nearest(5)), model=MODEL, doubts=())


def inside(polygon, side=40):
    west, south, east, north = polygon.bounds
    share = (np.arange(side) + 0.5) / side
    x, y = np.meshgrid(west + (east - west) * share, south + (north - south) * share)
    return np.c_[x.ravel(), y.ravel()][shapely.contains_xy(polygon, x, y).ravel()]


def signal(result, points):
    """Its mean and covariance matrix at these points, given the data."""
    known = np.c_[X, Y]
    among, between, own = (
        0.2 * np.exp(-cdist(*p) / 0.3) for p in [(known, known), (known, points), (points, points)]
    )
    weights = np.linalg.solve(among + 0.05 * np.eye(60), between)
    residuals = result.data.values - 1 - 2 * X
    return 1 + 2 * points[:, 0] + residuals @ weights, own - between.T @ weights


def test_block_kriging_is_that_of_dense_algebra_and_of_gstools(result, monkeypatch):
    points = [inside(box, 8) for box in BOXES]
    blocks = [sk.Sites(x=p[:, 0], y=p[:, 1]) for p in points]
    ours = sk.predict_blocks(result, blocks)
    expected = np.transpose([[part.mean() for part in signal(result, p)] for p in points])
    np.testing.assert_allclose([ours.mean, ours.variance], expected, rtol=1e-9)
    np.testing.assert_allclose(ours.sites.points, [[0.25, 0.35], [0.7, 0.15]])
    model = gstools.Exponential(dim=2, var=0.2, len_scale=0.3, nugget=0.05)
    theirs = gstools.krige.Simple(model, [X, Y], result.data.values, 1.0, trend=lambda x, y: 2 * x)
    np.testing.assert_allclose(ours.mean, [theirs(p.T)[0].mean() for p in points], rtol=1e-9)

    monkeypatch.setattr(predictor, "_neighbors", lambda *_: 25)
    local = sk.predict_blocks(result, blocks)
    np.testing.assert_allclose([local.mean, local.variance], expected, rtol=0.01)


def test_polygons_of_any_shape_and_cells(result):
    polygons = [*BOXES, shapely.Point(0.5, 0.6).buffer(0.3) - BOXES[0]]
    ours = sk.predict_blocks(result, geopandas.GeoSeries(polygons), points=600)
    expected = np.transpose([[part.mean() for part in signal(result, inside(p))] for p in polygons])
    np.testing.assert_allclose(ours.mean, expected[0], atol=0.005)
    np.testing.assert_allclose(ours.variance, expected[1], rtol=0.05)

    cells = sk.grid(result.data, 2, bounds=(0.25, 0.55, 0.35, 0.65), mask=[[1, 0], [1, 1]])
    gridded = sk.predict_blocks(result, cells, points=600)
    assert gridded.mean[0] == pytest.approx(ours.mean[0]) and np.isnan(gridded.mean[1])
    assert gridded.to_xarray()["sd"].shape == (2, 2)


def test_the_mean_of_a_log_normal_field_is_that_of_dense_draws(result):
    model = sk.Copula(MODEL.latent, sk.margins.LogNormal(loc=1.0, scale=0.5), [2.0], 0.2)
    data = result.data.with_values(np.exp(result.data.values))
    fitted = dataclasses.replace(result, model=model, data=data)
    ours = sk.predict_blocks(fitted, BOXES, key=KEY, draws=4000, points=64)
    for k, box in enumerate(BOXES):
        g = np.random.default_rng(0).multivariate_normal(*signal(result, inside(box, 20)), 10_000)
        means = np.exp(g + 0.05 / 2).mean(axis=1)
        assert abs(ours.mean[k] - means.mean()) < 5 * ours.mc_error[k]
        assert ours.sd[k] == pytest.approx(means.std(), rel=0.06)
        assert ours.exceedance(np.quantile(means, 0.8))[k] == pytest.approx(0.2, abs=0.03)
        assert ours.quantile(0.5)[k] == pytest.approx(np.median(means), rel=0.01)
    assert np.isfinite(sk.scores(ours, ours.mean)["log_score"])
    with pytest.raises(sk.InputError, match="key"):
        sk.predict_blocks(fitted, BOXES)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (sk.Sites(x=[0.2], y=[0.3]), "no cells"),
        ([shapely.Point(0, 0)], "takes polygons"),
        ([BOXES[0], None], "Row 1"),
        ([sk.Sites(x=[0.2], y=[0.3]), sk.Sites(x=[0.2])], "same axes"),
    ],
)
def test_refusals(result, blocks, message):
    with pytest.raises(sk.InputError, match=message):
        sk.predict_blocks(result, blocks)
