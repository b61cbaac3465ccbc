"""`neighbors="all"` against dense algebra."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxsk as sk
from jaxsk.prediction.kriging import iterative, predictor, products
from jaxsk.selection import gaps


@pytest.fixture(autouse=True)
def _iterate_at_any_size(monkeypatch):
    monkeypatch.setattr(predictor, "_NEVER_CHEAP", 0)


def cloudy_grid(rng):
    """A grid with a wide gap and scattered ones, and the cells in those."""
    x, y = (axis.ravel() for axis in np.meshgrid(3 + 0.5 * np.arange(36), 0.3 * np.arange(30)))
    is_gap = (np.hypot(x - 12, y - 4) < 3) | (rng.random(len(x)) < 0.1)
    return sk.Sites(x=x[~is_gap], y=y[~is_gap]), sk.Sites(x=x[is_gap], y=y[is_gap])


def scattered(rng):
    (x, y), (u, v) = 12 * rng.random((2, 700)), 14 * rng.random((2, 60))
    return sk.Sites(x=x, y=y), sk.Sites(x=np.append(u, x[:3]), y=np.append(v, y[:3]))


def on_the_globe(rng):
    sites, targets = scattered(rng)
    return (sk.Sites(lon=each.points[:, 0], lat=each.points[:, 1]) for each in (sites, targets))


@pytest.mark.parametrize(("layout", "kind"), [(cloudy_grid, "Convolution"), (scattered, "Tiles")])
@pytest.mark.parametrize("nugget", [0.0, 0.2])
def test_the_mean_is_that_of_numpys_solve(layout, kind, nugget, monkeypatch):
    rng, used = np.random.default_rng(0), set()
    monkeypatch.setattr(
        iterative, "product", lambda *a: used.add(type(p := products.product(*a)).__name__) or p
    )
    sites, targets = layout(rng)
    z = rng.normal(size=(2, len(sites))) + np.sin(sites.points[:, 0])
    model = sk.Gaussian(sk.Exponential(4.0), loc=1.0, scale=2.0, nugget=nugget)
    found = sk.predict(model, sk.Data(z, sites), targets, neighbors="all")
    K, c = ((1 - nugget) * np.exp(-cdist(p.points, sites.points) / 4) for p in (sites, targets))
    weights = np.linalg.solve(K + nugget * np.eye(len(K)), c.T)
    np.testing.assert_allclose(found.mean, 1 + (z - 1) @ weights, atol=1e-6)
    exact = 4 * (1 - np.sum(weights * c.T, axis=0))
    assert np.all((found.variance > exact - 1e-9) & (found.variance < 1.1 * exact + 1e-9))
    assert (used, found.neighbors) == ({kind}, None)
    assert "variances from 64 neighbours" in found.notes[0]


TILTED = sk.Anisotropic(sk.Exponential(5.0), angle=0.5, ratio=3.0)
TWO = sk.MultivariateGaussian(sk.Exponential(3.0), loc=[0.0, 1.0], cross=[[1, 0.7], [0.7, 1]])


@pytest.mark.parametrize(
    ("model", "layout", "options"),
    [
        (sk.Gaussian(TILTED, nugget=0.05), cloudy_grid, {"uncertainty": "trend"}),
        (sk.Gaussian(TILTED), scattered, {}),
        (sk.Gaussian(sk.Spherical(3.3)), scattered, {}),
        (sk.Gaussian(sk.Exponential(400.0)), on_the_globe, {}),
        (sk.TukeyH(sk.Exponential(4.0), tail=0.1), cloudy_grid, {"method": "optimal"}),
        (TWO, cloudy_grid, {}),
        (TWO, scattered, {}),
    ],
)
def test_other_models_agree_with_one_factor(model, layout, options):
    rng = np.random.default_rng(1)
    sites, targets = layout(rng)
    z = rng.normal(size=(len(sites), model.n_variables))
    z[rng.random(z.shape) < 0.2] = np.nan
    data = sk.Data(z, sites, ["a", "b"]) if model.is_multivariate else sk.Data(z[:, 0], sites)
    found, dense = (
        sk.predict(model, data, targets, neighbors=k, **options) for k in ("all", len(sites))
    )
    np.testing.assert_allclose(found.quantile(0.5), dense.quantile(0.5), atol=1e-6)


def test_it_says_so_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(iterative, "_MOST_STEPS", 0)
    rng, model = np.random.default_rng(2), sk.Gaussian(sk.Exponential(4.0))
    sites, targets = scattered(rng)
    data = sk.Data(rng.normal(size=len(sites)), sites)
    with pytest.warns(sk.InputWarning, match="did not converge in 0 steps"):
        found = sk.predict(model, data, targets, neighbors="all")
    # With no step at all, the neighbours do the whole job.
    near = sk.predict(model, data, targets, neighbors=sk.Spread(64))
    np.testing.assert_allclose(found.mean, near.mean, atol=1e-12)
    assert any("did not converge" in note for note in found.notes)


def test_what_is_refused():
    data = sk.Data(np.random.default_rng(0).normal(size=90).cumsum(), sk.Sites(x=np.arange(90.0)))
    result = sk.fit(sk.Gaussian(sk.Exponential()), data)
    with pytest.raises(sk.InputError, match="number of folds"):
        sk.cross_validate(result, neighbors="all")
    with pytest.raises(sk.InputError, match="or 'all', not 'every'"):
        result.predict(data.sites, neighbors="every")
    with pytest.raises(sk.InputError, match="A sampled law takes the nearest"):
        sk.predict(sk.StudentT(sk.Exponential()), data, data.sites, "optimal", "all")


@pytest.mark.parametrize("has_gap", [True, False])
def test_auto_takes_all_the_data_only_where_they_fill_gaps_better(has_gap, monkeypatch):
    monkeypatch.setattr(gaps, "LARGE", 0)
    monkeypatch.setattr(gaps, "SPREAD", 2)  # which all the data must beat
    x, y = (axis.ravel() for axis in np.mgrid[:36, :30])
    is_kept = (np.hypot(x - 9, y - 9) > 9) | (not has_gap)
    model = sk.Gaussian(sk.Exponential(8.0), nugget=0.2)
    data = sk.simulate(model, sk.Sites(x=x[is_kept], y=y[is_kept]), key=jax.random.key(0))
    result = sk.fit(model, data)
    assert gaps.is_grid_with_gaps(data) == has_gap
    assert gaps.all_data_do_better(result, np.random.default_rng(0)) == has_gap
