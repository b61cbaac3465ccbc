"""A prediction's law and tables, and grids of targets."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import stats

import jaxsk as sk
from jaxsk.prediction.laws import NormalLaw

SITES = sk.Sites(x=[0, 1, 4], y=[10, 12, 11])
LAW = sk.Prediction(NormalLaw(np.array([1.0, -2.0, 3.0]), np.array([4.0, 0.25, 0.0])), SITES)


def test_the_law_is_gaussian_and_an_atom_where_the_variance_is_zero():
    peer = stats.norm([1, -2], [2, 0.5])
    for ours, theirs in [
        (LAW.quantile(0.05), peer.ppf(0.05)),
        (LAW.quantile([0.1, 0.5, 0.9]), peer.ppf([[0.1], [0.5], [0.9]])),
        (LAW.exceedance(12.0), peer.sf(12.0)),
        (LAW.cdf([0, 1, 2]), peer.cdf([0, 1])),
        (LAW.logpdf([0, 1, 2]), peer.logpdf([0, 1])),
    ]:
        np.testing.assert_allclose(ours[..., :2], theirs, rtol=1e-12)
    assert LAW.quantile([0, 0.3, 1])[:, 2].tolist() == [3, 3, 3]
    assert LAW.exceedance([2.9, 3.0])[:, 2].tolist() == [1, 0]
    assert (LAW.cdf(3)[2], LAW.logpdf(3)[2], LAW.logpdf(2)[2]) == (1, np.inf, -np.inf)
    with pytest.raises(sk.InputError, match="from 0 to 1"):
        LAW.quantile(95)


def test_samples_follow_the_law_and_the_key():
    draws = LAW.sample(jax.random.key(0), 5000)
    assert stats.kstest(LAW.cdf(draws)[:, :2].ravel(), "uniform").pvalue > 1e-3
    assert np.all(draws[:, 2] == 3)
    assert np.array_equal(draws, LAW.sample(jax.random.key(0), 5000))


def test_tables_and_netcdf_hold_each_value_at_its_place(tmp_path):
    targets = sk.grid(sk.Sites(lon=[170, -175], lat=[-5, 5]), (4, 3))[[5, *range(5), *range(6, 12)]]
    lon, lat = targets.coordinates.values()
    mean = np.array([0, 1e4])[:, None, None] + (lon + lat / 100)[:, None] * [1, -1]
    days = tuple(pd.to_datetime(["2020-01-01", "2020-01-02"]))
    prediction = sk.Prediction(NormalLaw(mean, np.ones_like(mean)), targets, "v", ("a", "b"), days)
    frame = prediction.to_frame(quantiles=[0.5], exceedance=0)
    assert np.allclose(
        frame.b_mean, 1e4 * (frame.replicate == days[1]) - frame.lon - frame.lat / 100
    )
    assert frame["a_quantile_0.5"].equals(frame.a_mean)
    prediction.to_xarray([0.5]).to_netcdf(tmp_path / "p.nc", engine="scipy")
    back = xarray.load_dataset(tmp_path / "p.nc", engine="scipy")
    assert back["mean"].dims == ("replicate", "variable", "lat", "lon")
    assert back.lon.values.tolist() == [170, 175, 180, 185]
    assert back.lon.units == "degrees_east"
    assert back["mean"].sel(replicate=days[1], variable="b", lon=185, lat=5) == 1e4 - 185.05
    assert "<table>" in prediction._repr_html_()
    assert "14 more rows" in repr(prediction)


def test_scattered_targets_lie_along_one_axis():
    assert LAW.to_xarray()["sd"].dims == ("site",)
    assert list(LAW.to_frame()) == ["x", "y", "mean", "variance", "sd"]


def axes(sites):
    return [np.unique(column).tolist() for column in sites.coordinates.values()]


def test_grids_by_count_spacing_and_bounds():
    assert len(sk.grid(SITES)) == 100 * 100
    assert axes(sk.grid(SITES, 3)) == [[0, 2, 4], [10, 11, 12]]
    assert axes(sk.grid(SITES, spacing=1.5)) == [[0, 1.5, 3], [10, 11.5]]
    assert len(sk.grid(SITES, spacing=0.1, bounds=(0, 0.3, 0, 0.7))) == 4 * 8
    assert axes(sk.grid(SITES, 2, bounds={"y": (0, 1)})) == [[0, 4], [0, 1]]


@pytest.mark.parametrize(
    ("lon", "ends"),
    [([170, -170], [170, 190]), ([350, 10], [-10, 10]), (range(-180, 180, 20), [-180, 160])],
)
def test_grids_take_the_short_way_round(lon, ends):
    sites = sk.Sites(lon=list(lon), lat=0, radius=1.0)
    assert axes(sk.grid(sites, 2))[0] == ends
    assert axes(sk.grid(sites, 2, bounds={"lon": (179, -179)}))[0] == [179, 181]
    assert sk.grid(sites, 2).space == sites.space


@pytest.mark.parametrize(
    "given",
    [
        lambda x, y: {"h": x * y},
        lambda x, y: x * y,
        {"h": lambda x, y: x * y},
        {"h": np.outer([10, 12], [0, 2, 4])},
    ],
)
def test_grids_take_covariates_and_fill_in_trends(given):
    sites = sk.Sites(**SITES.coordinates, covariates={"north": [10, 12, 11], "h": [5, 6, 9]})
    frame = sk.grid(sites, (3, 2), covariates=given).to_frame()
    assert frame.h.equals(frame.x * frame.y)
    assert frame.north.equals(frame.y)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"n": 3, "spacing": 1}, "one of them"),
        ({"spacing": 1e-9}, "too large"),
        ({"spacing": 0}, "positive"),
        ({"bounds": (1, 0, 0, 1)}, "low and high"),
        ({"bounds": {"lon": (0, 1)}}, "no axis"),
    ],
)
def test_grid_refusals(keywords, message):
    with pytest.raises(sk.InputError, match=message):
        sk.grid(SITES, **keywords)
