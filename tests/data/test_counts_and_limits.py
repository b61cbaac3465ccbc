"""Exposures and censored values, from every reader and through every operation on data."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxsk as sk
from jaxsk.data import check_fittable
from jaxsk.prediction.targets import Targets

LINE = sk.Sites(x=[0.0, 1, 2, 3])


def read(text, **options):
    return sk.read_csv(io.BytesIO(text.encode()), value="v", x="x", **options)


@pytest.mark.parametrize(
    "text",
    [
        "x,v\n0,<0.5\n1,1.25\n2,>100\n3,\n",
        "x,v\n0,< 0.5\n1,1.25\n2, >= 100\n3,NA\n",
        "x;v\n0;≤0,5\n1;1,25\n2;≥100\n3;\n",
        'x,v\n0,"<=,5"\n1,"1,25"\n2,>1e2\n3,<NA>\n',
    ],
)
def test_limits_are_read_in_any_spelling(text):
    data = read(text, censored=True)
    np.testing.assert_array_equal(data.values, [0.5, 1.25, 100, np.nan])
    assert data.censored.dtype == np.int8
    assert data.censored.tolist() == [-1, 0, 1, 0]
    assert "2 censored" in repr(data)
    with pytest.raises(sk.InputError, match=r"5' in line 2.*censored=True"):
        read(text)


@pytest.mark.parametrize("yes, no", [("1", "0"), ("TRUE", "false"), ("<", ""), ("yes", "no")])
def test_a_flag_marks_a_value_below_its_limit(yes, no):
    data = read(f"x,v,f\n0,1,{yes}\n1,2,{no}\n2,,{yes}\n", censored="f")
    assert data.censored.tolist() == [-1, 0, 0]


@pytest.mark.parametrize(
    "rows, message",
    [
        ("0,1,2\n1,2,0", "'2' in line 2, which is no flag"),
        ("0,1,1\n1,2,-1", "both 1 and -1"),
        ("0,>1,1\n1,2,0", "disagree in line 2"),
        ("0,<LOD,1\n1,2,0", "'<LOD' in line 2"),
    ],
)
def test_unclear_flags_are_refused(rows, message):
    with pytest.raises(sk.InputError, match=message):
        read(f"x,v,f\n{rows}\n", censored="f")


def test_sides_follow_their_values():
    flags = pd.array([True, None, False, True], "boolean")
    with pytest.warns(sk.InputWarning, match="Left out 1 row"):
        data = sk.Data([1, 2, 3, 4], sk.Sites(x=[0, np.nan, 2, 3]), censored=flags)
    assert data.censored.tolist() == [-1, 0, -1]
    assert data.at([1, 2]).censored.tolist() == [0, -1]
    assert data.at(1).censored is None
    assert data.with_values(data.values).censored is None
    assert sk.Data([1, 2, 3, np.nan], LINE, censored=[0, 0, 0, 1]).censored is None
    with pytest.raises(sk.InputError, match="All values of 'value' are censored"):
        check_fittable(data.at([0, 2]), 1)
    with pytest.raises(sk.InputError, match="censored is 2 in row 1"):
        sk.Data([1, 2, 3, 4], LINE, censored=[0, 2, 0, 0])
    with pytest.raises(sk.InputError, match="one flag a value"):
        sk.Data([1, 2, 3, 4], LINE, censored=[0, 1])


def test_exposure_is_positive_where_there_is_a_value():
    assert LINE.exposure is None
    assert sk.Sites(x=[0, 1], exposure=3)[1].exposure.tolist() == [3.0]
    with pytest.raises(sk.InputError, match="negative in row 1"):
        sk.Sites(x=[0, 1], exposure=[1, -2])
    with pytest.raises(sk.InputError, match="is 0 in line 2, line 4"):
        read("x,v,e\n0,1,0\n1,2,5\n2,0,0\n", exposure="e")
    with pytest.warns(sk.InputWarning, match="2 rows in which a coordinate, covariate or exposure"):
        data = read("x,v,e\n0,,0\n1,2,5\n2,0,\n", exposure="e")
    assert data.sites.exposure.tolist() == [5.0]


def _replicated():
    exposure = np.arange(1.0, 9).reshape(2, 4)
    values = np.array([[1.0, 2, 3, 4], [5, np.nan, 7, 8]])
    sides = [[-1, 0, 0, 1], [0, 0, -1, 0]]
    return sk.Data(values, sk.Sites(x=[0.0, 1, 2, 3], exposure=exposure), censored=sides)


@pytest.mark.filterwarnings("ignore:The model has not converged")
def test_tables_files_and_jit_keep_both(tmp_path):
    data = _replicated()
    columns = {"replicate": "replicate", "exposure": "exposure", "censored": "censored"}
    sk.io.write_csv(data.to_frame(), tmp_path / "long.csv")
    sk.save(sk.FitResult(**_fit_of(data)), tmp_path / "fit.jaxsk")
    seen = ~np.isnan(data.values)
    for again in [
        sk.Data.from_frame(data.to_frame().dropna(), value="value", x="x", **columns),
        sk.read_csv(tmp_path / "long.csv", value="value", x="x", **columns),
        sk.load(tmp_path / "fit.jaxsk").data,
        jax.jit(lambda data: data.at(slice(None)))(data),
    ]:
        np.testing.assert_array_equal(again.values, data.values)
        np.testing.assert_array_equal(again.censored, data.censored)
        np.testing.assert_array_equal(again.sites.exposure[seen], data.sites.exposure[seen])
        assert np.all(again.sites.exposure > 0)


def _fit_of(data):
    exact = sk.as_result(sk.Gaussian(sk.Exponential(1.0)), sk.Data(data.values, LINE))
    return vars(exact) | {"data": data}


def test_xarray_names_both():
    cells = ("y", "x")
    flags = [[1, 0], [0, 0]]
    variables = {"n": (cells, [[1, 2], [3, 4]]), "e": ("x", [5, 6]), "f": (cells, flags)}
    dataset = xr.Dataset(variables, {"x": [0, 1], "y": [0, 1]})
    data = sk.Data.from_xarray(dataset, exposure="e", censored="f")
    assert data.sites.exposure.tolist() == [5, 6, 5, 6]
    assert data.censored.tolist() == [-1, 0, 0, 0]


def match_targets(sites, data, model):
    return Targets(sites, data, model).matched(slice(None))


def test_targets_have_their_own_exposure():
    data, model = _replicated(), sk.Gaussian(sk.Exponential(1.0))
    assert match_targets(LINE, data, model).exposure is None
    assert match_targets(sk.Sites(x=[0], exposure=9), data, model).exposure.tolist() == [9]
    with pytest.raises(sk.InputError, match="positive exposure is missing at 1 target"):
        match_targets(sk.Sites(x=[0, 1], exposure=[1, 0]), data, model)


@pytest.mark.parametrize("word", ["ND", "n.d.", "N/D", "BDL", "<LOD", "< MDL", "Not detected"])
def test_a_non_detect_with_no_limit_is_not_called_missing(word):
    with pytest.raises(sk.InputError, match="write its limit"):
        sk.Data.from_frame({"x": [0, 1], "lead": [word, "1.2"]}, value="lead", x="x", censored=True)
