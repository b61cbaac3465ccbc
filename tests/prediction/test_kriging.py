"""Kriging against GSTools, against its definition, and on awkward input."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import data_file, error
from hypothesis import given
from hypothesis import strategies as st

import jaxsk as sk
from jaxsk.prediction.kriging.moments import Moments
from jaxsk.prediction.predict import predict_drop_one

K = 12  # one number of neighbours, so that little is compiled
BOTH = pytest.mark.parametrize("neighbors", [None, K])
GAUSSIAN = sk.Gaussian(sk.Exponential(0.3), loc=1.0, scale=2.0)
PAIR = sk.MultivariateSkewGaussian(
    sk.Exponential([0.3, 0.4]), loc=[1, -1], scale=[1, 3], skew=[1, -2], nugget=[0, 0.2], cross=0.7
)


def plane(n, seed=0, **more):
    x, y = np.random.default_rng(seed).random((2, n))
    return sk.Sites(x=x, y=y, **more)


def globe(n, seed=0, turn=0.0):
    u, v = np.random.default_rng(seed).random((2, n))
    return sk.Sites(lon=360 * u + turn, lat=np.degrees(np.arcsin(2 * v - 1)))


def noise(*shape):
    return np.random.default_rng(7).normal(size=shape)


@jax.jit
def covariance(model, h, i, j):
    return model.covariance(h, (i, j)) if model.is_multivariate else model.covariance(h)


def by_definition(model, data, targets, neighbors):
    """m + cᵀK⁻¹(z − m) and v − cᵀK⁻¹c, for one replicate, target and variable at a time."""
    n, p = data.cube.shape[1:]
    points = np.repeat(np.vstack([data.sites.points, targets.points]), p, axis=0)
    variable, h = np.arange(len(points)) % p, data.sites.space.distance(points[:, None], points)
    with jax.enable_x64():
        full = np.array(covariance(model, h, variable[:, None], variable))
        np.fill_diagonal(full, np.atleast_1d(model.variance)[variable])
        m = np.atleast_1d(model.mean)[variable]
    results = []
    for z in data.cube.reshape(-1, n * p):
        for t in range(n * p, len(points)):
            near = [k for k in np.argsort(h[t, : n * p]) if not np.isnan(z[k])]
            used = [k for a in range(p) for k in [k for k in near if k % p == a][:neighbors]]
            w = np.linalg.solve(full[np.ix_(used, used)], full[used, t])
            results.append((m[t] + w @ (z[used] - m[used]), full[t, t] - w @ full[used, t]))
    return np.transpose(results)


@pytest.mark.parametrize("nugget", [0.0, 0.25])
@pytest.mark.parametrize("sphere", [False, True])
def test_equals_gstools(nugget, sphere):
    gs = pytest.importorskip("gstools")
    sites, targets = (globe(150), globe(60, 1)) if sphere else (plane(150), plane(60, 1))
    length, values = 3000.0 if sphere else 0.3, 1 + 2 * noise(150)
    if sphere:  # GSTools measures chords
        sites = sk.Sites(**sites.coordinates, metric="chordal")
    model = GAUSSIAN.replace(lengthscale=length, nugget=nugget)
    ours = sk.predict(model, sk.Data(values, sites), targets)
    space = {"latlon": True, "geo_scale": 6371.0} if sphere else {"dim": 2}
    peer = gs.Exponential(var=4 * (1 - nugget), len_scale=length, nugget=4 * nugget, **space)
    known, new = (list(each.coordinates.values())[::-1] for each in (sites, targets))
    mean, variance = gs.krige.Simple(peer, known, values, mean=1.0)(new)
    assert error(ours.mean, mean) < 1e-8
    assert error(ours.variance, variance) < 1e-8


MODELS = {
    "t": sk.StudentT(sk.Exponential(0.3), df=4.0, loc=2.0, nugget=0.1),
    "skew": sk.SkewGaussian(sk.Askey(0.35, power=2), skew=2.0, nugget=0.1, nugget_on="base"),
    "sphere": GAUSSIAN.replace(lengthscale=9000.0),
    "pair": PAIR,
}


@BOTH
@pytest.mark.parametrize("name", MODELS)
def test_equals_the_definition_with_gaps_in_each_replicate(name, neighbors):
    model, where = MODELS[name], globe if name == "sphere" else plane
    values = noise(5, 40, model.n_variables)
    values[values > 0.9] = np.nan
    values[1], values[2, 4:], values[3] = 2 * values[0], np.nan, np.nan
    values[4, :, 1:] = np.nan
    data = sk.Data(values, where(40), list("ab")[: model.n_variables])
    ours = sk.predict(model, data, where(7, 1), neighbors=neighbors)
    mean, variance = by_definition(model, data, where(7, 1), neighbors)
    assert ours.mean.shape == ours.variance.shape == (5, 7, model.n_variables)
    assert error(ours.mean.ravel(), mean) < 1e-10
    assert error(ours.variance.ravel(), variance) < 1e-10


@pytest.mark.parametrize("name", MODELS)
def test_the_table_equals_the_model_at_all_distances(name):
    if name == "sphere":
        sites = sk.Sites(lon=np.r_[0, np.geomspace(1e-11, 180, 4000), 179.99, 179.9999], lat=0)
    else:
        sites = sk.Sites(x=np.r_[0, np.geomspace(1e-20, 1e9, 4000), np.linspace(0.3, 0.4, 500)])
    moments, j = Moments(MODELS[name], sites.space), MODELS[name].n_variables - 1
    exact = moments.conditioner.kernel.entries(sites.distance(0, slice(None)), 0, j)
    assert error(moments.conditioner.between(sites.points[0], sites.points, 0, j), exact) < 2e-13


@BOTH
def test_repeated_sites_with_a_nugget_equal_the_definition(neighbors):
    data = sk.Data(noise(23), plane(20)[np.r_[:20, 3, 3, 5]])
    model, targets = GAUSSIAN.replace(nugget=0.3), plane(20)[[3, 5, 6]]
    ours = sk.predict(model, data, targets, neighbors=neighbors)
    for t in range(3):
        order = np.argsort(data.sites.space.distance(plane(20).points, targets.points[t]))
        used = data.at(np.isin(np.r_[:20, 3, 3, 5], order[:neighbors]))
        expected = by_definition(model, used, targets[t], None)
        assert error([[ours.mean[t]], [ours.variance[t]]], expected) < 1e-11
    assert np.all(ours.variance > 0.3 * 4)


@BOTH
@pytest.mark.parametrize("model", [GAUSSIAN, MODELS["t"].replace(nugget=0, df=2.5)])
def test_no_nugget_gives_the_datum_and_the_mean_of_duplicates(model, neighbors):
    sites, values = plane(30)[np.r_[:30, 0]], noise(31)
    ours = sk.predict(model, sk.Data(values, sites), sites[:30], neighbors=neighbors)
    assert ours.mean.tolist() == [(values[0] + values[30]) / 2, *values[1:30]]
    assert not ours.variance.any()


@BOTH
@pytest.mark.parametrize("smoothness", [0.5, 2.5, 20.0])
@pytest.mark.parametrize("lengthscale", [0.05, 1e4])
def test_near_sites_and_smooth_fields_stay_sane(lengthscale, smoothness, neighbors):
    x, y = plane(60).points.T
    sites = sk.Sites(x=np.r_[x, x[:9] + 1e-9], y=np.r_[y, y[:9]])
    targets = sk.Sites(x=np.r_[x + 5e-10, x[:9] + 0.01], y=np.r_[y, y[:9]])
    values = np.r_[x + y, x[:9] + y[:9] + 0.01]
    model = sk.Gaussian(sk.Matern(lengthscale, smoothness))
    ours = sk.predict(model, sk.Data(values, sites), targets, neighbors=neighbors)
    assert np.all((ours.variance >= 0) & (ours.variance <= 1))
    assert error(ours.mean[:60], x + y) < 0.05
    assert np.abs(ours.mean).max() < 3


@BOTH
def test_a_target_out_of_range_gets_the_margin(neighbors):
    model = MODELS["skew"]
    ours = sk.predict(model, sk.Data(noise(30), plane(30)), sk.Sites(x=9, y=9), neighbors=neighbors)
    assert ours.mean == pytest.approx([2 * np.sqrt(2 / np.pi)], abs=1e-14)
    assert ours.variance == pytest.approx([1 + 4 * (1 - 2 / np.pi)], abs=1e-14)


@given(st.lists(st.integers(0, 49), max_size=9), st.sampled_from([None, K]))
def test_targets_come_back_in_the_order_given(chosen, neighbors):
    data, targets = sk.Data(noise(30), plane(30)), plane(50, 1)
    whole = sk.predict(GAUSSIAN, data, targets, neighbors=neighbors)
    part = sk.predict(GAUSSIAN, data, targets[chosen], neighbors=neighbors)
    np.testing.assert_allclose(part.mean, whole.mean[chosen], atol=1e-12, strict=True)
    assert len(part.to_frame()) == len(chosen)


@BOTH
def test_batches_give_what_single_targets_do(neighbors):
    data, targets = sk.Data(noise(400), plane(400)), plane(3001, 1)
    whole = sk.predict(GAUSSIAN, data, targets, neighbors=neighbors)
    part = sk.predict(GAUSSIAN, data, targets[::100], neighbors=neighbors)
    assert error([part.mean, part.variance], [whole.mean[::100], whole.variance[::100]]) < 1e-11


def test_large_data_get_neighbours_by_default():
    small, large = (sk.Data(noise(n), plane(n)) for n in (1000, 5000))
    assert sk.predict(GAUSSIAN, small, plane(3, 1)).neighbors is None
    assert sk.predict(GAUSSIAN, large, plane(3, 1)).neighbors == 40


@BOTH
def test_units_and_rotation_change_nothing(neighbors):
    def mean(model, values, sites):
        return sk.predict(model, sk.Data(values, sites[:30]), sites[30:], neighbors=neighbors).mean

    x, y = 5e6 + 1e3 * plane(40).points.T
    scaled = GAUSSIAN.replace(lengthscale=300.0, loc=1e-8, scale=2e-8)
    far = 1e8 * mean(scaled, 1e-8 * noise(30), sk.Sites(x=x, y=y))
    assert error(far, mean(GAUSSIAN, noise(30), plane(40))) < 1e-9
    turned = (mean(MODELS["sphere"], noise(30), globe(40, turn=turn)) for turn in (0, -211))
    assert error(*turned) < 1e-10


def test_kinds_of_array_change_nothing():
    x, values = np.arange(20), np.arange(20) % 7
    kinds = np.float64, np.int64, np.float32, list, lambda v: pd.Series(v, x[::-1])
    means = [
        sk.predict(GAUSSIAN, sk.Data(f(values), sk.Sites(x=f(x))), sk.Sites(x=2.5)).mean
        for f in kinds
    ]
    assert np.ptp(means) == 0


def test_covariates_go_by_name_and_may_vary_by_replicate():
    a, b, values = noise(2, 25), noise(25)[::-1], noise(3, 20)[1:]
    data = sk.Data(values, plane(20, covariates={"a": a[:, :20], "b": b[:20]}))
    targets = plane(5, 1, covariates={"other": np.nan, "b": b[20:], "A": a[:, 20:]})
    effect = 3 * a - 2 * b
    plain = sk.predict(GAUSSIAN, sk.Data(values - effect[:, :20], plane(20)), plane(5, 1))
    ours = sk.predict(GAUSSIAN.replace(beta=[3, -2]), data, targets)
    assert error(ours.mean, plain.mean + effect[:, 20:]) < 1e-12


@BOTH
@pytest.mark.parametrize("model", [GAUSSIAN, GAUSSIAN.replace(nugget=0.2), PAIR])
def test_drop_one_equals_real_predictions(model, neighbors):
    """With repeated sites, drop-one counts the site's own place on top of its neighbours."""
    index = np.r_[:22, 0, 0, 1] if neighbors is None else np.arange(25)
    values = noise(2, 25, model.n_variables)
    values[values > 1.2] = np.nan
    values[1, 6:, -1] = np.nan
    data = sk.Data(values, plane(25)[index], list("ab")[: model.n_variables])
    ours = predict_drop_one(model, data, neighbors=neighbors)
    for site in range(25):
        real = sk.predict(
            model, data.at(np.arange(25) != site), data.sites[site], "linear", neighbors
        )
        seen = ~np.isnan(values[:, site])
        for a, b in (ours.mean, real.mean), (ours.variance, real.variance):
            np.testing.assert_allclose(a[:, site][seen], b[:, 0][seen], atol=1e-10)


def test_a_known_minimum_helps_to_predict_the_maximum():
    path = data_file("global_tmin_tmax_20110705.csv")
    data = sk.read_csv(path, value=["tmin", "tmax"], lon="lon", lat="lat")
    model = sk.MultivariateGaussian(
        sk.Exponential(3000.0), loc=[15, 26], scale=[7, 8], nugget=0.05, cross=0.6
    )
    held, values = np.arange(len(data.sites)) % 10 == 0, data.values.copy()
    values[held, 1] = np.nan
    both = sk.predict(model, data.with_values(values), data.sites[held], neighbors=K)
    alone = sk.Data(values[:, 1], data.sites)
    single = sk.predict(
        sk.Gaussian(sk.Exponential(3000.0), loc=26, scale=8, nugget=0.05),
        alone,
        data.sites[held],
        neighbors=K,
    )
    truth = data.values[held, 1]
    assert np.mean((both.mean[:, 1] - truth) ** 2) < np.mean((single.mean - truth) ** 2)


class Box(sk.Correlation):
    def __call__(self, h):
        return jnp.where(self.scaled(h) < 1, 1 - 0.01 * self.scaled(h), 0.0)


DATA = sk.Data(noise(30), plane(30, covariates={"height": np.arange(30)}))
SLOPED = GAUSSIAN.replace(beta=[1.0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((SLOPED, DATA, plane(2)), "covariate 'height'"),
        ((SLOPED, DATA, plane(2, covariates={"height": [1, None]})), "missing at 1 target"),
        ((SLOPED, DATA, plane(2, covariates={"height": np.ones((3, 2))})), "3 replicates"),
        ((GAUSSIAN, DATA, sk.Sites(x=[1, np.nan], y=0)), "coordinate x is missing"),
        ((GAUSSIAN, sk.Data(noise(9), globe(9)), plane(2)), "lon= and lat="),
        ((GAUSSIAN, DATA, sk.Sites(x=0)), "x= and y="),
        ((GAUSSIAN, DATA, [[0, 0]]), "Expected a Sites"),
        ((GAUSSIAN, DATA, plane(2), "liner"), "Did you mean 'linear'"),
        ((GAUSSIAN, DATA, plane(2), "linear", 0), "neighbors must be"),
        ((GAUSSIAN, DATA.with_values(np.full(30, np.nan)), plane(2)), "Every value is missing"),
        ((sk.Gaussian(Box(0.3)), DATA, plane(2)), "not positive definite"),
        (
            (sk.Gaussian(Box(0.3)), DATA, plane(2), "linear", K),
            "not positive definite",
        ),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(sk.InputError, match=message):
        sk.predict(*arguments)
