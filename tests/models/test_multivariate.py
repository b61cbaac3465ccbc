"""Several variables: the region of `cross`, and fits that stay inside it."""

import jax
import numpy as np
import pytest
from helpers import data_file
from hypothesis import given
from hypothesis import strategies as st

import jaxsk as sk
from jaxsk._core.layout import symmetric
from jaxsk.geometry import Space
from jaxsk.models.multivariate.cross import CrossChart


def smallest_eigenvalue(cross, lengthscales, points):
    h = np.linalg.norm(points[:, None] - points, axis=-1)
    mean = np.add.outer(lengthscales, lengthscales) / 2
    matrix = cross[:, None, :, None] * np.exp(-h[:, None] / mean[:, None, :, None])
    return np.linalg.eigvalsh(matrix.reshape(len(cross) * len(points), -1))[0]


@given(
    st.lists(st.floats(-0.999, 0.999), min_size=3, max_size=3),
    st.lists(st.floats(0.1, 3.0), min_size=3, max_size=3),
)
def test_every_point_of_the_chart_is_a_valid_field(cube, lengthscales):
    model, chart = sk.MultivariateGaussian(sk.Exponential(lengthscales)), CrossChart()
    entries = chart.decode(np.array(cube), model, Space(2))
    points = 4 * np.random.default_rng(0).random((60, 2))
    assert smallest_eigenvalue(symmetric(entries), lengthscales, points) > -1e-6
    again = chart.decode(chart.encode(entries, model, Space(2)), model, Space(2))
    np.testing.assert_allclose(again, entries, atol=1e-5)


def test_the_edge_of_the_chart_is_the_edge_of_validity():
    model, points = sk.MultivariateGaussian(sk.Exponential([0.3, 2.0])), np.arange(400)[:, None] / 8
    (edge,) = CrossChart().decode(np.ones(1), model, Space(1))
    assert smallest_eigenvalue(symmetric([edge]), [0.3, 2.0], points) > 0
    assert smallest_eigenvalue(symmetric([1.03 * edge]), [0.3, 2.0], points) < 0
    with pytest.raises(sk.InputError, match=r"not valid with lengthscales .* shrink it"):
        sk.simulate(model.replace(cross=1.03 * edge), sk.Sites(x=[0, 1]), key=jax.random.key(0))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"loc": [0, 0], "scale": [1, 1, 1]}, "disagree on the number"),
        ({"cross": [[1, 0.2], [0.5, 1]]}, "symmetric"),
        ({"cross": -0.6, "loc": [0, 0, 0]}, "positive definite"),
    ],
)
def test_impossible_models_are_refused(keywords, message):
    with pytest.raises(sk.InputError, match=message):
        sk.MultivariateGaussian(sk.Exponential(), **keywords)


def test_three_variables_are_recovered_in_any_order():
    rng = np.random.default_rng(1)
    sites = sk.Sites(x=rng.random(150), y=rng.random(150), covariates={"c": rng.normal(size=150)})
    cross = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
    truth = sk.MultivariateGaussian(
        sk.Exponential([0.1, 0.15, 0.2]), loc=[0, 5, -2], scale=[1, 2, 3], beta=[[1, 0, -1]],
        nugget=[0.1, 0.2, 0.1], cross=cross,
    )  # fmt: skip
    cube = sk.simulate(truth, sites, key=jax.random.key(1), draws=60).cube.copy()
    cube[rng.random(cube.shape) < 0.1] = np.nan
    model, order = sk.MultivariateGaussian(sk.Exponential()), [2, 0, 1]
    result = sk.fit(model, sk.Data(cube, sites, ["a", "b", "c"]), sk.Nearest(4))
    assert result.converged
    for name, tolerance in {"cross": 0.06, "beta": 0.05, "scale": 0.2, "nugget": 0.05}.items():
        np.testing.assert_allclose(result.params[name], truth.params[name], atol=tolerance)
    assert "cross[a, c]" in result.summary()
    assert "beta[c, b]" in result.summary()

    swapped = sk.fit(model, sk.Data(cube[..., order], sites, ["c", "a", "b"]), sk.Nearest(4))
    for name, value in result.params.items():
        expected = value[order][:, order] if name == "cross" else value[..., order]
        np.testing.assert_allclose(swapped.params[name], expected, atol=1e-6)


def test_cross_stops_at_its_bound_when_the_data_ask_for_more():
    """Nearly the same field twice, under lengthscales that are held far apart."""
    rng = np.random.default_rng(2)
    sites = sk.Sites(x=rng.random(200), y=rng.random(200))
    field = sk.simulate(sk.Gaussian(sk.Exponential(0.1)), sites, key=jax.random.key(2)).values
    data = sk.Data(field[:, None] + 0.02 * rng.normal(size=(200, 2)), sites, ["a", "b"])
    model = sk.MultivariateGaussian(sk.Exponential([0.04, 0.2]))
    result = sk.fit(model, data, sk.Nearest(1), fixed=["lengthscale", "nugget"])
    assert result.converged
    assert result.on_bound == {"cross": "upper"}
    assert smallest_eigenvalue(symmetric([result.params["cross"]]), [0.04, 0.2], sites.points) > 0


def test_skew_beats_gaussian_on_the_globe():
    path = data_file("global_tmin_tmax_20110705.csv")
    data = sk.read_csv(path, value=["tmin", "tmax"], lon="lon", lat="lat")
    pairs = sk.Nearest(4).select(data)
    gaussian = sk.fit(sk.MultivariateGaussian(sk.Exponential()), data, pairs)
    skewed = sk.fit(sk.MultivariateSkewGaussian(sk.Exponential()), data, pairs)
    assert gaussian.converged
    assert skewed.converged
    assert skewed.loglik > gaussian.loglik
