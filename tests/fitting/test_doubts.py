"""What near pairs cannot see. A fit takes other pairs, or says what is wrong and the cure."""

import warnings

import jax
import numpy as np
import pytest
from helpers import data_file

import jaxsk as sk

KEY = jax.random.key(0)


def plane(points):
    return sk.Sites(x=points[:, 0], y=points[:, 1])


@pytest.fixture(scope="module")
def australia():
    return sk.read_csv(data_file("australia_tmax_paper.csv"), value="tmax", lon="lon", lat="lat")


def test_a_strong_trend_gets_far_pairs_unless_pairs_were_named(australia, tmp_path):
    model, targets = sk.Gaussian(sk.Exponential()), sk.grid(australia, 10)
    with pytest.warns(sk.InputWarning, match="has far pairs too"):
        result = sk.fit(model, australia)
    assert result.params == sk.fit(model, australia, sk.Mixed()).params and not result.doubts
    assert np.ptp(result.predict(targets).mean) > 15

    with pytest.warns(sk.InputWarning, match=r"predicts 'tmax' badly.*Mixed\(\)"):
        named = sk.fit(model, australia, sk.Nearest(10))
    assert any("too short to see lengthscale" in note for note in named.notes)
    sk.save(named, tmp_path / "fit.jaxsk")
    with pytest.warns(sk.InputWarning, match="badly"):
        prediction = sk.load(tmp_path / "fit.jaxsk").predict(targets)
    assert "badly" in str(prediction.summary())


@pytest.mark.filterwarnings("ignore::jaxsk.InputWarning")
def test_default_fits_can_be_compared_where_one_took_far_pairs(australia):
    sites = sk.Sites(
        **australia.sites.coordinates, covariates={"lat": australia.sites.coordinates["lat"]}
    )
    model, sloped = sk.Gaussian(sk.Exponential()), sk.Data(australia.values, sites)
    fits = {"flat": sk.fit(model, australia), "sloped": sk.fit(model, sloped)}
    assert fits["flat"].n_pairs > fits["sloped"].n_pairs
    table = sk.compare(fits, key=KEY, draws=20)
    assert table.loc["sloped", "loglik"] == pytest.approx(sk.fit(model, sloped, sk.Mixed()).loglik)


def test_a_smooth_surface_has_intervals_that_cover_or_says_that_it_has_not():
    rng = np.random.default_rng(8)
    points = rng.uniform(0, 500, (600, 2))
    z = (
        100
        + 10 * np.sin(points[:, 0] / 70) * np.cos(points[:, 1] / 90)
        + 0.05 * rng.normal(size=600)
    )
    whole = sk.Data(z, plane(points))
    train, test = whole.at(slice(400)), whole.at(slice(400, None))
    model = sk.Gaussian(sk.SquaredExponential())
    with pytest.warns(sk.InputWarning, match="90% intervals hold.*vecchia"):
        sk.fit(model, train, sk.Nearest(10), fixed="nugget")
    cured = sk.fit(model, train, likelihood="vecchia")
    assert not cured.doubts and sk.scores(cured.predict(test.sites), test)["coverage90"] > 0.85


def test_samples_that_cluster_on_high_values_are_told():
    rng = np.random.default_rng(0)
    points = rng.random((3000, 2))
    field = sk.simulate(sk.Gaussian(sk.Exponential(0.06), nugget=0.05), plane(points), key=KEY)
    rich = points[np.argsort(field.values[:200])[-15:]]
    near = np.linalg.norm(points[:, None] - rich, axis=-1).min(axis=1) < 0.05
    data = field.at(near | (np.arange(3000) < 200))
    with pytest.warns(sk.InputWarning, match="cluster where 'value' is high.*vecchia"):
        pairwise = sk.fit(sk.Gaussian(sk.Exponential()), data)
    joint = sk.fit(sk.Gaussian(sk.Exponential()), data, likelihood="vecchia")
    assert abs(joint.params["loc"] - field.values.mean()) < 0.15 and not joint.doubts
    assert pairwise.params["loc"] > field.values.mean() + 0.4


def test_survey_lines_get_pairs_across_them():
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(100.0), 10 * np.arange(10.0)))
    data = sk.simulate(sk.Gaussian(sk.Exponential(12.0), nugget=0.05), sk.Sites(x=x, y=y), key=KEY)
    model = sk.Gaussian(sk.Anisotropic(sk.Exponential()))
    with pytest.warns(sk.InputWarning, match="has far pairs too"):
        assert sk.fit(model, data).params["ratio"] < 2
    with pytest.warns(sk.InputWarning, match="one direction.*angle or ratio"):
        sk.fit(model, data, sk.Cutoff(5.0))


@pytest.mark.parametrize("n", [25, 200, 2000])
@pytest.mark.parametrize("lengthscale", [0.01, 0.1, 0.5])
def test_a_sound_fit_keeps_its_pairs_and_is_silent(n, lengthscale):
    sites = plane(np.random.default_rng(n).random((n, 2)))
    truth = sk.StudentT(sk.Exponential(lengthscale), nugget=0.05, df=6)
    for key in jax.random.split(KEY, 3):
        data = sk.simulate(truth, sites, key=key)
        with warnings.catch_warnings(action="error"):
            result = sk.fit(sk.Gaussian(sk.Exponential()), data)
        assert result.n_pairs == len(sk.Nearest(10).select(data))
