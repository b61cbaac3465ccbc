"""A fit does not depend on the order of the rows, on where the sites lie, or on any unit."""

import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import jaxsk as sk

SIDE, DAYS = 9, 3
LATENT = sk.Exponential()
# The model, the columns of its table, and the options of its fit.
CASES = {
    "gaussian": (sk.Gaussian(LATENT), {"value": "a"}, {}),
    "t": (sk.StudentT(LATENT), {"value": "a"}, {}),
    "two variables": (sk.MultivariateGaussian(LATENT), {"value": ["a", "b"]}, {}),
}


@functools.cache
def survey():
    """A grid, whose distances tie, with some scattered sites and gaps."""
    rng = np.random.default_rng(0)
    x, y = np.c_[np.mgrid[:SIDE, :SIDE].reshape(2, -1), SIDE * rng.random((2, 30))]
    root = np.linalg.cholesky(
        0.8 * np.exp(-np.hypot(x - x[:, None], y - y[:, None]) / 2) + 0.2 * np.eye(len(x))
    )
    g, h, u = (rng.normal(size=(3, DAYS, len(x))) @ root.T).reshape(3, -1)
    table = pd.DataFrame({"x": np.tile(x, DAYS), "y": np.tile(y, DAYS), "c": rng.random(len(g))})
    table = table.assign(day=np.arange(DAYS).repeat(len(x)), b=0.6 * g + 0.8 * h)
    table["a"] = 3 + 2 * table.c + g + 0.7 * u**2
    return table.drop(index=[3, 200]).assign(b=lambda t: t.b.mask(t.index % 17 == 0))


def fit(case, table, **axes):
    model, columns, options = CASES[case]
    data = sk.Data.from_frame(table, covariates="c", replicate="day", **columns, **axes)
    result = sk.fit(model, data, **options)
    assert result.converged
    return result


@functools.cache
def plain(case, is_globe):
    return fit(case, survey(), **({"lon": "x", "lat": "y"} if is_globe else {"x": "x", "y": "y"}))


def assert_same(result, other, params):
    assert (result.n_pairs, result.on_bound) == (other.n_pairs, other.on_bound)
    for name, value in other.params.items():
        np.testing.assert_allclose(params[name], value, rtol=1e-5, atol=1e-5, err_msg=name)


units = st.integers(-8, 8).map(lambda power: 1.7 * 10.0**power)
shifts = st.sampled_from([0.0, -273.15, 2011.0, 5e4])
angles = st.floats(-180, 180)
seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=6)
@given(st.tuples(units, units, units), st.tuples(shifts, shifts, shifts), angles, seeds)
def test_units_origins_and_order_in_the_plane(case, units, shifts, angle, seed):
    (value, length, covariate), table = units, survey().sample(frac=1, random_state=seed)
    place = length * (
        np.exp(1j * np.radians(angle)) * (table.x + 1j * table.y) + shifts[1] * (1 + 2j)
    )
    table = table.assign(x=np.real(place), y=np.imag(place), c=covariate * (table.c + shifts[2]))
    table[["a", "b"]] = value * (table[["a", "b"]] + shifts[0])
    result = fit(case, table, x="x", y="y")
    back = result.params
    back |= {name: back[name] / value for name in back.keys() & {"loc", "scale", "skew"}}
    back["beta"] = back["beta"] * covariate / value
    back["loc"] = back["loc"] - shifts[0] + shifts[2] * back["beta"][0]
    assert_same(result, plain(case, False), back | {"lengthscale": back["lengthscale"] / length})


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=4)
@given(st.tuples(angles, st.sampled_from([0, 41.5, -90, 90]), angles), st.booleans(), seeds)
def test_turning_the_globe_and_order(case, turn, is_eastward, seed):
    table = survey().sample(frac=1, random_state=seed)
    points = sk.Sites(lon=table.x, lat=table.y).points
    x, y, z = Rotation.from_euler("xyz", turn, degrees=True).apply(points).T
    lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    result = fit(case, table.assign(x=lon % 360 if is_eastward else lon, y=lat), lon="x", lat="y")
    assert_same(result, plain(case, True), result.params)
