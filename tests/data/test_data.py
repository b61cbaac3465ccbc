import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import data_file
from numpy.testing import assert_array_equal

from jaxsk._core.errors import InputError, InputWarning
from jaxsk.data import Data, Sites, check_fittable

pytestmark = pytest.mark.filterwarnings("error")
NAN = np.nan
LINE = Sites(x=[0, 1, 2, 3])


@pytest.mark.parametrize(
    "convert",
    [list, np.array, np.float32, jnp.array, lambda v: pd.Series(v, index=[3, 1, 0, 2])],
)
def test_any_container_gives_float64_in_the_order_given(convert):
    data = Data(convert([5, 7, 6, 9]), Sites(x=convert([0, 1, 2, 3])))
    assert_array_equal(data.values, np.array([5.0, 7, 6, 9]), strict=True)
    assert_array_equal(data.sites.points, LINE.points, strict=True)


@pytest.mark.parametrize(
    "values",
    [
        [1, NAN, 3, 4],
        [1, None, 3, 4],
        ["1", "NA", " 3", "4.0"],
        np.ma.masked_equal([1, -9999, 3, 4], -9999),
        [np.ma.masked_invalid([1, np.inf, 3, 4])],
        pd.array([1, None, 3, 4], dtype="Int64"),
    ],
)
def test_missing_values(values):
    data = Data(values, LINE)
    assert_array_equal(data.cube[0, :, 0], [1, NAN, 3, 4])
    assert (data.n_observed, data.n_missing) == (3, 1)


def test_the_callers_arrays_are_not_shared():
    array = np.arange(4.0)
    data = Data(array, Sites(x=array, covariates=array))
    leaves = jax.tree.leaves((data, data.with_values(array)))
    assert not any(np.shares_memory(leaf, array) for leaf in leaves)


def test_shapes_and_subsets():
    data = Data(np.arange(24).reshape(3, 4, 2), LINE, ["a", "b"], replicate_labels=[7, 8, 9])
    assert (data.n_replicates, data.n_variables) == (3, 2)
    assert_array_equal(data.at([3, 0]).values[1], [[14, 15], [8, 9]])
    assert data.at(2).sites.points.tolist() == [[2]]
    single = data.with_values(np.ones((4, 2)))
    assert (single.cube.shape, single.replicate_labels) == ((1, 4, 2), None)
    assert repr(data) == "Data(a and b, Sites(4 sites in (x)), 3 replicates)"


def test_incomplete_rows_are_left_out_with_one_warning():
    sites = Sites(x=[0, NAN, 2, 3], covariates={"h": [1, 2, NAN, 4]})
    with pytest.warns(InputWarning, match="2 rows") as caught:
        data = Data([5, 6, 7, 8], sites)
    assert (len(caught), data.values.tolist(), len(data.sites)) == (1, [5, 8], 2)


def test_a_covariate_missing_in_one_replicate_blanks_that_value():
    sites = Sites(x=[0, 1], covariates={"h": [[1, NAN], [3, 4]]})
    with pytest.warns(InputWarning, match="1 observation "):
        data = Data([[5, 6], [7, 8]], sites)
    assert_array_equal(data.values, [[5, NAN], [7, 8]])
    assert data.sites.complete.all()
    assert_array_equal(data.to_frame()["h"], [1, NAN, 3, 4])


@pytest.mark.parametrize("code", [-9999, 9999.9, -999, -32768, 9.96921e36])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_missing_value_codes(code, dtype):
    frame = {"x": [0, 1, 2, 3], "t": np.array([11, code, 25, 18], dtype)}
    with pytest.warns(InputWarning, match="'t' has 1 value .* missing-value code.*na_values"):
        Data.from_frame(frame, value="t", x="x")
    assert Data.from_frame(frame, value="t", x="x", na_values=[code]).n_missing == 1


def test_a_code_among_its_like_and_a_plain_outlier_are_values():
    assert Data([[9000, 9999, 7000, 8000]], LINE).n_missing == 0
    assert Data([1, 2, 3, 1e8], LINE).n_missing == 0


def test_values_may_be_traced():
    def total(values, data):
        return jnp.sum(Data(values, LINE).cube * data.with_values(values).cube)

    slopes = jax.jit(jax.vmap(jax.grad(total), (0, None)))(np.eye(4), Data(np.ones(4), LINE))
    assert_array_equal(slopes, 2 * np.eye(4))
    with pytest.raises(InputError, match="shape"):
        jax.jit(lambda values: Data(values, LINE))(np.ones(3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2, "<0.5", 4], LINE), "'<0.5' in row 2"),
        (([[1, 2, 3, -np.inf]], LINE), r"'-inf' in entry \(0, 3\)"),
        ((np.ones((4, 2)), LINE), "variables="),
        ((np.ones((4, 3)), LINE, ["a", "b"]), r"must be \(4, 2\)"),
        ((np.ones((4, 2)), LINE, ["a", "a"]), "named twice"),
        (([[1, 2], [3]], LINE), "rows of one length"),
        ((LINE, [1, 2, 3, 4]), "values and then their Sites"),
        (([1], Sites(x=NAN)), "every row"),
        ((np.ones((3, 1)), Sites(x=[0], covariates=np.ones((2, 1, 1)))), "2 replicates"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        Data(*arguments)


def test_a_long_table_keeps_repeated_rows_and_fills_absent_ones():
    frame = {"day": [2, 2, 2, 1, 1], "lon": [0, 5, 360, 5, 0], "t": [1, 2, 3, 4, 5]}
    frame |= {"lat": [9] * 5, "h": [7, 8, 7, 8, 7]}
    data = Data.from_frame(frame, value="t", lon="lon", lat="lat", replicate="day", covariates="h")
    assert_array_equal(data.values, [[5, 4, NAN], [1, 2, 3]])
    assert (data.replicate_labels, data.sites.covariates.tolist()) == ((1, 2), [[7], [8], [7]])
    names = {"lon": "lon", "lat": "lat", "replicate": "replicate", "covariates": ["h"]}
    assert Data.from_frame(data.to_frame(), value="t", **names).to_frame().equals(data.to_frame())


def test_ozone_agrees_with_a_pivot_table():
    frame = pd.read_csv(data_file("ozone_us_july2005.csv")).sample(frac=1, random_state=0)
    names = {"x": "x_km", "y": "y_km", "covariates": ["cmaq_std"], "replicate": "day"}
    data = Data.from_frame(frame, value="ozone", **names)
    wide = frame.pivot(index="day", columns="site")
    assert_array_equal(data.values, wide["ozone"][frame["site"].unique()])
    assert_array_equal(data.sites.covariates[..., 0], wide["cmaq_std"][frame["site"].unique()])


def replicated(labels):
    frame = {"x": np.arange(len(labels)), "t": np.arange(len(labels)), "day": labels}
    return Data.from_frame(frame, value="t", x="x", replicate="day").replicate_labels


def test_labels_of_replicates():
    july = tuple(pd.to_datetime(["2005-07-02", "2005-07-13"]))
    assert replicated(["13/07/2005", "2.7.2005", "2005-07-13", "Jul 2, 2005"]) == july
    assert replicated(["7/13/05", "7/2/05"]) == july
    assert replicated(["02/07/2005", "01/07/2005"]) == ("02/07/2005", "01/07/2005")
    assert replicated(["10", "9 ", "09"]) == (9, 10)
    assert replicated(["2005.1", "2005.10"]) == ("2005.1", "2005.10")
    assert replicated(["wet", "dry", " wet"]) == ("wet", "dry")
    with pytest.raises(InputError, match="2005-07-01 or 2005-01-07"):
        replicated(["01/07/2005", "2005-07-01"])
    with pytest.warns(InputWarning, match="2 rows"):
        assert replicated(["a", None, "NA"]) == ("a",)


def fittable(values, n_parameters=2, intercept=True, **covariates):
    data = Data(values, Sites(x=np.arange(len(values)), covariates=covariates))
    return check_fittable(data, n_parameters, intercept)


def test_data_that_cannot_be_fitted():
    z, a, b = np.random.default_rng(0).normal(size=(3, 30))
    with pytest.raises(InputError, match="All values of 'value' are equal"):
        fittable([0.3, 0.1 + 0.2, NAN, 0.3])
    with pytest.raises(InputError, match=r"fewer observations \(3\) than the 4 parameters"):
        fittable([1, 2, NAN, 4], 4)
    with pytest.raises(InputError, match="'b' has no observation"):
        check_fittable(Data([[k, NAN] for k in range(4)], LINE, ["a", "b"]), 1)
    with pytest.raises(InputError, match="'h' is constant"):
        fittable(z, a=a, h=0.1)
    with pytest.raises(InputError, match=r"'h' is constant .* where 'value' is observed"):
        fittable([1, 2, 3, NAN], h=[1, 1, 1, 2])
    with pytest.raises(InputError, match="covariates 'celsius' and 'fahrenheit' are collinear"):
        fittable(z, celsius=a, b=b, fahrenheit=1.8 * a + 32)


def test_covariates_in_awkward_units_can_be_fitted():
    z, a, b = np.random.default_rng(0).normal(size=(3, 30))
    year = np.arange(1990, 2020)
    assert fittable(1e-8 * z, year=year, square=year**2, north=5e6 + a, tiny=1e-12 * b) is None
    assert fittable(z, intercept=False, one=1.0, year=year) is None
