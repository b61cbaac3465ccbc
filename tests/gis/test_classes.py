"""Categorical covariates."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import jaxsk as sk
from jaxsk.data import check_fittable

pytestmark = pytest.mark.filterwarnings("error::jaxsk.InputWarning")
SOIL = ["sand", "clay", "peat", "clay", "sand", "peat"]
TABLE = pd.DataFrame({"x": np.arange(6.0), "v": [3.0, 1, 2, 1.5, 3.5, 2.5], "soil": SOIL})
DATA = sk.Data.from_frame(TABLE, value="v", x="x", covariates="soil")
MODEL = sk.Gaussian(sk.Exponential(1e-3), loc=1.0, beta=[10.0, 20.0])


@pytest.mark.parametrize(
    "column, options, names",
    [
        (SOIL, {}, ["peat", "sand"]),
        (np.array(SOIL, "S"), {}, ["peat", "sand"]),
        (pd.Categorical(SOIL, ["sand", "silt", "peat", "clay"]), {}, ["peat", "clay"]),
        (SOIL, {"categorical": {"c": ["peat"]}}, ["clay", "sand"]),
        ([100, 9.0, 21, 9, 100, 21], {"categorical": "c"}, ["21", "100"]),
        (["none", "low", "high"] * 2, {}, ["low", "none"]),
    ],
)
def test_each_level_but_the_first_has_an_indicator(column, options, names):
    sites = sk.Sites(x=range(6), covariates={"c": column}, **options)
    assert sites.covariate_names == tuple(f"c[{name}]" for name in names)
    assert_array_equal(sites.covariates, pd.get_dummies(sites.to_frame()["c"])[names])
    assert sites.covariates.sum(axis=0).tolist() == [2, 2]


def test_a_boolean_is_one_indicator():
    sites = sk.Sites(x=range(3), covariates={"wet": pd.array([True, None, False])})
    assert_array_equal(sites.covariates.T, [[1, np.nan, 0]])


@pytest.mark.parametrize("separator, mark", [(",", "."), (";", ",")])
def test_every_reader_gives_the_same_indicators(separator, mark):
    table = TABLE.assign(code=[3, 1, 2, 1, 3, 2], soil=[f" {name} " for name in SOIL])
    text = table.to_csv(sep=separator, decimal=mark).encode()
    options = {"value": "v", "x": "x", "covariates": ["soil", "code"], "categorical": "code"}
    for data in [
        sk.read_csv(io.BytesIO(text), **options),
        sk.Data.from_xarray(table.set_index("x").to_xarray(), **options),
        sk.Data.from_frame(sk.Data.from_frame(table, **options).to_frame(), **options),
    ]:
        assert data.sites.levels == {"soil": ("clay", "peat", "sand"), "code": ("1", "2", "3")}
        assert_array_equal(data.sites.covariates, np.tile(DATA.sites.covariates, 2))


@pytest.mark.parametrize("column", [["1", "2", "n.d."], ["<1", "<2", "<1"], ["1,5", "2,5", "low"]])
def test_numbers_with_stray_text_are_not_classes(column):
    with pytest.raises(sk.InputError, match=r"is not a number.*categorical="):
        sk.Sites(x=range(3), covariates={"c": column})


def test_a_level_with_no_observation_is_no_level():
    table = TABLE.assign(v=TABLE.v.where(TABLE.soil != "clay"))
    with pytest.warns(sk.InputWarning, match="Left out 2 rows"):
        data = sk.Data.from_frame(table, value="v", x="x", covariates="soil")
    assert data.sites.covariate_names == ("soil[sand]",)
    with pytest.raises(sk.InputError, match="'soil' is never 'clay'"):
        check_fittable(sk.Data(table.v, DATA.sites), 1)


@pytest.mark.parametrize(
    "covariates, expected",
    [
        ({"soil": ["sand", "sand"]}, [21, 21]),
        ({"Soil": pd.Categorical(["PEAT", "clay"], ["silt", "PEAT", "clay"])}, [11, 1]),
        ({"soil[sand]": [1, 0], "soil[peat]": [0, 1]}, [21, 11]),
        (np.eye(2), [11, 21]),
    ],
)
def test_targets_take_the_levels_of_the_data(covariates, expected):
    assert_allclose(
        sk.predict(MODEL, DATA, sk.Sites(x=[0.5, 1.5], covariates=covariates)).mean, expected
    )


@pytest.mark.parametrize("large", [4, 2**20])
def test_a_level_that_is_met_only_at_the_targets_is_refused_unless_masked(large, monkeypatch):
    monkeypatch.setattr("jaxsk.prediction.grid_values._LARGE", large)
    with pytest.raises(sk.InputError, match="'silt' at some targets"):
        sk.predict(MODEL, DATA, sk.Sites(x=[0.5], covariates={"soil": ["silt"]}))
    codes = pd.Categorical([11, 21, 82])
    data = sk.Data([1, 11, 21], sk.Sites(x=[0, 1, 2], y=[0, 2, 1], covariates={"c": codes}))
    cover = xarray.DataArray([[11, 82], [5, 21]], {"y": [0.1, 1.9], "x": [0.1, 1.9]})
    with pytest.raises(sk.InputError, match="'5' at some targets"):
        sk.predict(MODEL, data, sk.grid(data, 4, covariates={"c": cover}))
    cells = sk.grid(data, 4, bounds=(0.2, 1.8) * 2, covariates={"c": cover}, mask=cover != 5)
    expected = np.kron([[1, 21], [np.nan, 11]], np.ones((2, 2)))
    assert_allclose(sk.predict(MODEL, data, cells).to_xarray()["mean"], expected)


@pytest.mark.parametrize("other", ["Clay", "clay.", "ｃｌａｙ"])
def test_one_class_in_two_spellings_is_warned_of(other):
    with pytest.warns(sk.InputWarning, match="count as two classes"):
        sk.Sites(x=[0, 1, 2], covariates={"soil": ["clay", other, "peat"]})
