"""What surfaces evaluate to, where they are valid, and what is refused."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nonstationary import correlations, linear, sites_of
from scipy.special import expit

import jaxsk as sk
from jaxsk import margins
from jaxsk._backend.settings import own_settings
from jaxsk.correlations.located import lag_of, with_ends
from jaxsk.data.binding import bind_to_data
from jaxsk.models.local_field import dependence_columns, with_local_correlation

SITES = sites_of(30)
X, Y, HEIGHT = *SITES.points.T, SITES.covariates[:, 0]


def mlp(inputs=2, outputs="scalar"):
    return eqx.nn.MLP(inputs, outputs, 8, 1, key=jax.random.key(0))


def test_the_link_follows_the_support():
    model = sk.TukeyH(
        sk.Exponential(linear(0.1, 0.2)),
        loc=linear(1.0, 2.0, 3.0, names=("height", "y")),
        scale=linear(2.0, -1.0, link="identity"),
        tail=linear(-1.0, 2.0),
    )
    found = model.at(SITES)
    assert np.allclose(found["loc"], 1 + 2 * HEIGHT + 3 * Y, rtol=1e-14)
    assert np.allclose(found["lengthscale"], np.exp(0.1 + 0.2 * X), rtol=1e-14)
    assert np.allclose(found["scale"], 2 - X, rtol=1e-14)
    assert np.allclose(found["tail"], expit(2 * X - 1) / 2, rtol=1e-14)
    assert found["nugget"].tolist() == [0.0] * 30
    assert model.params["loc"].tolist() == [1, 2, 3]


def test_at_adds_the_covariates_and_lets_the_skew_follow_the_scale():
    model = sk.SkewGaussian(sk.Exponential(), beta=[0.5], skew=3.0, scale=linear(0.0, 1.0))
    found = model.at(SITES)
    assert np.allclose(found["loc"], 0.5 * HEIGHT)
    assert np.allclose(found["skew"], 3 * np.exp(X - X.mean()))


def test_classes_dates_and_the_names_of_axes_are_inputs():
    days = np.array(["1970-01-02", "1970-01-11", "1970-01-03"], "datetime64[D]")
    sites = sk.Sites(
        x=[0, 1, 2], time=days, axis_names=["east", "day"], covariates={"soil": list("abc")}
    )
    latent = sk.Separable(sk.Exponential(), sk.Exponential())
    model = sk.Gaussian(latent, loc=linear(1, 10, 20, 100, 0.5, names=("soil", "east", "time")))
    assert model.at(sites)["loc"].tolist() == [1.5, 116.0, 222.0]
    assert bind_to_data(model.replace(loc=sk.Linear("soil")), sites).params["loc"].shape == (3,)


def test_a_bound_surface_reads_longitudes_in_either_convention():
    model = sk.Gaussian(sk.Exponential(), loc=linear(0.0, 1.0, names=("lon",)))
    bound = bind_to_data(model, sk.Sites(lon=[-110.0, -100.0], lat=40.0))
    assert bound.at(sk.Sites(lon=[255.0], lat=40.0))["loc"].tolist() == [-105.0]


def test_a_network_is_its_module_of_the_standardised_inputs():
    module, inputs = mlp(), np.c_[X, HEIGHT]
    model = sk.Gaussian(sk.Exponential(), scale=sk.Network(module, "x", "height"))
    expected = jax.vmap(module)((inputs - inputs.mean(axis=0)) / inputs.std(axis=0))
    assert np.allclose(np.log(model.at(SITES)["scale"]), expected, atol=1e-6)
    assert np.array_equal(model.scale.module.layers[0].weight, module.layers[0].weight)


def test_a_smooth_surface_is_a_sum_of_cosines_and_level_far_out():
    table = np.random.default_rng(0).normal(size=(5, 5))
    surface = sk.Smooth("x", "y", knots=5, coefficients=table.ravel())
    model = bind_to_data(sk.Gaussian(sk.Exponential(), loc=surface), SITES)
    u, v = (((x - x.min()) / np.ptp(x) + 0.15) / 1.3 for x in (X, Y))
    modes = [np.cos(np.pi * np.outer(x, range(5))) for x in (u, v)]
    assert np.allclose(model.at(SITES)["loc"], np.einsum("na,ab,nb->n", modes[0], table, modes[1]))
    assert np.ptp(model.at(sk.Sites(x=[2.0, 50.0], y=0.5))["loc"]) < 1e-12


def test_replace_takes_coefficients_a_number_or_a_surface():
    model = sk.Gaussian(sk.Exponential(), scale=sk.Linear("x"))
    assert np.allclose(model.replace(scale=[0.0, 1.0]).at(SITES)["scale"], np.exp(X))
    assert model.replace(scale=2.0).scale == 2.0
    assert np.allclose(model.replace(nugget=sk.Linear("y")).at(SITES)["nugget"], 0.5)


@jax.jit
def _matrix(model, points, values):
    space = sk.correlations.Space(points.shape[1])
    field = with_local_correlation(model, space, {})
    columns = dependence_columns(model, space, values, {})
    ends = {n: tuple(jnp.broadcast_arrays(x[:, None], x)) for n, x in columns.items()}
    h = with_ends(lag_of(field.latent, points[:, None], points, space), ends)
    return jnp.where(jnp.eye(len(points)), 1.0, field.latent(h)), 1 - field.latent.complement(h)


@given(
    st.integers(0, 2**31),
    st.sampled_from([(1, False), (2, False), (3, False), (2, True), (3, True)]),
)
def test_the_correlation_is_that_of_the_paper_and_positive_definite(seed, shape):
    """Each site draws its own parameters, which is as rough as a surface can be."""
    (dim, is_anisotropic), rng, any_surface = shape, np.random.default_rng(seed), sk.Linear("x")
    points, latent = rng.random((40, dim)), sk.Matern(any_surface, 1.5)
    values = {"lengthscale": np.exp(rng.normal(-1, 1.5, 40)), "nugget": rng.beta(0.1, 5, 40)}
    if is_anisotropic:
        latent = sk.Anisotropic(latent, angle=any_surface, ratio=any_surface)
        values |= {"angle": rng.uniform(-400, 400, 40), "ratio": np.exp(rng.normal(0, 1.5, 40))}
    with own_settings():
        ours, from_complement = _matrix(sk.Gaussian(latent, nugget=any_surface), points, values)
    theirs = correlations(values, points, lambda x: (1 + x) * np.exp(-x))
    assert np.allclose(ours, theirs, rtol=0, atol=1e-10)
    assert np.allclose(np.tril(from_complement, -1), np.tril(theirs, -1), rtol=0, atol=1e-10)
    assert np.linalg.eigvalsh(ours)[0] > -1e-10


LINE = sk.Linear("x")
REFUSED = {
    "df cannot vary.*Give it one number": lambda: sk.StudentT(sk.Exponential(), df=LINE),
    "skew cannot vary.*TukeyGH": lambda: sk.SkewGaussian(sk.Exponential(), skew=LINE),
    "smoothness cannot vary.*let lengthscale": lambda: sk.Matern(smoothness=LINE),
    "valid in every dimension": lambda: sk.Wendland(LINE),
    "angle cannot vary.*every dimension": lambda: sk.Anisotropic(sk.Spherical(), angle=LINE),
    "Use Separable": lambda: sk.Gneiting(sk.Exponential(LINE)),
    "time_lengthscale cannot": lambda: sk.Separable(sk.Exponential(), sk.Exponential(LINE)),
    "weights cannot vary": lambda: sk.Nested(sk.Exponential(), sk.Exponential(), weights=LINE),
    "leave beta out": lambda: sk.Gaussian(sk.Exponential(), loc=LINE, beta=[1.0]),
    "give loc a surface": lambda: sk.Copula(sk.Exponential(), margins.Gamma(), beta=LINE),
    "leave nugget_on out": lambda: sk.StudentT(sk.Exponential(), nugget=LINE, nugget_on="base"),
    "one variable": lambda: sk.MultivariateGaussian(sk.Exponential(), scale=LINE),
    "df cannot vary": lambda: sk.Copula(sk.StudentT(sk.Exponential()), margins.Gamma()).replace(
        df=LINE
    ),
    "surfaces to the margin": lambda: sk.Copula(
        sk.Gaussian(sk.Exponential(), scale=LINE), margins.Gamma()
    ),
    "plain numbers": lambda: sk.Warped(sk.Exponential(LINE), mlp(2, 2)),
    r"give Network\(module": lambda: sk.Gaussian(sk.Exponential(), loc=mlp()),
    "does not suit a parameter": lambda: sk.Exponential(sk.Linear("x", link="logit")),
    "no link 'probit'": lambda: sk.Linear("x", link="probit"),
    "takes the names": lambda: sk.Linear(),
    "Expected an Equinox module": lambda: sk.Network("x", "y"),
    "fewer knots": lambda: sk.Smooth("x", "y", "z", knots=100),
    "penalty is a finite": lambda: sk.Smooth("x", penalty=-1),
    r"model.at\(sites\)": lambda: sk.Gaussian(sk.Exponential(), scale=LINE).logpdf(0.0),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_model_that_is_no_field_is_refused_with_the_way_out(message):
    with pytest.raises(sk.InputError, match=message):
        REFUSED[message]()


@pytest.mark.parametrize(
    ("surface", "message"),
    [
        (sk.Linear("hieght"), "no input 'hieght'. Did you mean 'height'"),
        (sk.Linear("lon"), "The choices are: height, x, y"),
        (linear(1.0, 2.0, 3.0), r"shape \(3,\): give 2 \(intercept, x\)"),
        (linear(0.5, -1.0, link="identity"), "leaves its support.*leave out link='identity'"),
        (sk.Network(mlp(3), "x", "y"), "in_size=2"),
        (sk.Network(mlp(2, 2), "x", "y"), "must give one"),
    ],
)
def test_a_surface_that_does_not_suit_the_sites_is_refused(surface, message):
    model, data = sk.Gaussian(sk.Exponential(), scale=surface), sk.Data(np.sin(9 * X), SITES)
    for verb in (lambda: sk.fit(model, data), lambda: model.at(SITES)):
        with pytest.raises(sk.InputError, match=message):
            verb()


def test_what_a_varying_correlation_asks_of_the_sites():
    model, key = sk.Gaussian(sk.Exponential(sk.Linear("rain"))), jax.random.key(0)
    with pytest.raises(sk.InputError, match='metric="chordal"'):
        sk.simulate(model, sk.Sites(lon=[0, 1], lat=0, covariates={"rain": [1, 2]}), key=key)
    with pytest.raises(sk.InputError, match="differs between replicates"):
        sk.simulate(model, sk.Sites(x=[0, 1], covariates={"rain": [[1, 2], [3, 4]]}), key=key)
    with pytest.raises(sk.InputError, match="same everywhere"):
        sites = sk.Sites(x=[0, 1, 2], covariates={"rain": [1, 1, 2]})
        sk.simulate(model, sites, key=key, method="circulant")


def test_what_a_fit_cannot_do_with_surfaces_is_refused():
    data = sk.Data(np.sin(9 * X), SITES.with_covariates({"one": np.ones(30)}))
    plain = sk.Gaussian(sk.Exponential(), loc=LINE)
    for model, options, message in [
        (plain.replace(scale=sk.Linear("one")), {}, "is 1 at every site"),
        (plain, {"dtype": "float32"}, "float64 on one device"),
        (plain.replace(scale=sk.Smooth("x")), {"likelihood": "full"}, "likelihood='vecchia'"),
        (plain, {"batch": 0}, "batch must be a whole number"),
    ]:
        with pytest.raises(sk.InputError, match=message):
            sk.fit(model, data, **options)
