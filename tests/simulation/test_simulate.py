import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsk as sk
from jaxsk import models
from jaxsk.simulation import Simulator, simulate

KEY, DRAWS = jax.random.key(0), 40_000
SITES = sk.Sites(x=[0.0, 0.0, 0.3, 1.0], y=[0.0, 0.0, 0.4, 0.0])
H = SITES.distance(*np.indices((4, 4)))
LATENT = sk.Exponential(0.8)


def assert_moments(values, mean, covariance):
    """Within 4.5 standard errors, which the draws themselves give."""
    x = values.reshape(len(values), -1) - mean
    for terms, expected in [(x, 0.0), (x[:, :, None] * x[:, None], covariance)]:
        assert np.all(np.abs(terms.mean(0) - expected) < 4.5 * terms.std(0) / len(x) ** 0.5)


def own_moments(model):
    with jax.enable_x64():
        mean, variance, covariance = jax.jit(lambda m: (m.mean, m.variance, m.covariance(H)))(model)
    return np.asarray(mean), np.where(np.eye(4), variance, covariance)


class Probe(sk.Field):
    """A user's family, which is W itself."""

    df: float = sk.parameter(4.0, whole=True)

    def pair_logpdf(self, z1, z2, h):
        raise NotImplementedError

    def construct(self, draw):
        return draw.mean_square(self.df)


@pytest.mark.parametrize("nugget_on", ["all", "base"])
@pytest.mark.parametrize(
    ("family", "own"), [(sk.Gaussian, {}), (sk.SkewGaussian, {"skew": 3}), (sk.StudentT, {"df": 9})]
)
def test_draws_have_the_models_moments(family, own, nugget_on):
    model = family(LATENT, loc=5.0, scale=2.0, nugget=0.3, nugget_on=nugget_on, **own)
    assert_moments(simulate(model, SITES, key=KEY, draws=DRAWS).values, *own_moments(model))


def test_t_margin():
    values = simulate(sk.StudentT(LATENT, df=3, scale=2), SITES, key=KEY, draws=DRAWS).values
    assert stats.kstest(values[:, 2], stats.t(3, scale=2).cdf).pvalue > 1e-3


@pytest.mark.parametrize("nugget_on", ["all", "base"])
@pytest.mark.parametrize("df", [1, 40, 201, 1e6])
def test_mean_square_has_its_gamma_margin_and_squared_correlation(df, nugget_on):
    model = Probe(LATENT, df=df, nugget=0.2, nugget_on=nugget_on)
    w = simulate(model, SITES, key=KEY, draws=DRAWS).values
    r = np.where(np.eye(4), 1, (0.8 if nugget_on == "all" else 1) * np.exp(-H / 0.8))
    assert_moments(w, 1.0, 2 / df * r**2)
    assert stats.kstest(w[:, 3], stats.gamma(df / 2, scale=2 / df).cdf).pvalue > 1e-3


def test_memory_does_not_grow_with_df(monkeypatch):
    monkeypatch.setattr("jaxsk.simulation.latents._BATCH", 4000)
    peaks = []
    for df in (4, 200):
        simulator = Simulator(Probe(LATENT, df=df), SITES)
        tracemalloc.start()
        values = simulator.draw(KEY, 2500)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert len(np.unique(values[:, 0])) == 2500  # no batch repeats another
    assert peaks[1] < 2 * peaks[0]


def test_moment_matched_is_gaussian_with_the_wrapped_moments():
    model = sk.SkewGaussian(LATENT, skew=3.0, loc=-2.0, nugget=0.2)
    values = simulate(models.MomentMatched(model), SITES, key=KEY, draws=DRAWS).values
    mean, covariance = own_moments(model)
    assert_moments(values, mean, covariance)
    assert stats.kstest(values[:, 0], stats.norm(mean, covariance[0, 0] ** 0.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize("wrap", [lambda model: model, models.MomentMatched])
def test_several_variables(wrap):
    model = sk.MultivariateSkewGaussian(
        sk.Exponential([0.6, 0.9]), loc=[1, 9], skew=[1, -2], nugget=[0.1, 0.4], cross=0.7
    )
    data = simulate(wrap(model), SITES, key=KEY, draws=DRAWS, variables=["low", "high"])
    assert data.variables == ("low", "high")
    components = np.arange(2)[:, None, None], np.arange(2)
    with jax.enable_x64():
        mean, variance, covariance = jax.jit(
            lambda m: (m.mean, m.variance, m.covariance(H[:, None, :, None], components))
        )(model)
    covariance = np.where(np.eye(8), np.tile(variance, 4), covariance.reshape(8, 8))
    assert_moments(data.values, np.tile(mean, 4), covariance)


def test_shapes_and_names():
    one, two = sk.Gaussian(LATENT), sk.MultivariateGaussian(LATENT, cross=0.3)
    assert simulate(one, SITES, key=KEY).values.shape == (4,)
    assert simulate(one, SITES, key=KEY).values.dtype == np.float64
    assert simulate(one, SITES, key=KEY, draws=1).values.shape == (1, 4)
    assert simulate(one, SITES, key=KEY, variables="tmax").name == "tmax"
    assert simulate(two, SITES, key=KEY).variables == ("value_0", "value_1")
    assert simulate(two, SITES, key=KEY, variables=list("abc")).values.shape == (4, 3)
    assert Simulator(one, SITES).draw(KEY, 3).shape == (3, 4, 1)


@pytest.mark.parametrize("method", ["auto", "cholesky", "circulant", "sequential"])
def test_few_and_coincident_sites(method):
    model, sites = sk.StudentT(LATENT), sk.Sites(x=[2.0, 2.0, 1.0, 0.0])
    for n in range(5):
        values = simulate(model, sites[:n], key=KEY, method=method).values
        assert values.shape == (n,) and len(set(values)) == n - (n > 1)


@pytest.mark.parametrize("method", ["cholesky", "circulant", "sequential"])
def test_the_same_key_gives_the_same_draw(method):
    simulator = Simulator(sk.StudentT(LATENT), sk.Sites(x=np.arange(50)), method, 3)
    first = simulator.draw(KEY, 2)
    for key in (KEY, jax.random.PRNGKey(0), np.asarray(jax.random.PRNGKey(0))):
        np.testing.assert_array_equal(simulator.draw(key, 2), first)
    assert not np.any(simulator.draw(jax.random.key(1), 2) == first)


def test_covariates_shift_the_location():
    height = np.arange(12.0).reshape(3, 4)
    sites = sk.Sites(**SITES.coordinates, covariates={"height": height, "slope": H[0]})
    plain, effect = sk.Gaussian(LATENT), 2 * height - H[0]
    model = plain.replace(beta=[2.0, -1.0])
    noise = simulate(plain, SITES, key=KEY, draws=3).values
    np.testing.assert_allclose(simulate(model, sites, key=KEY).values, noise + effect)
    shift = Simulator(model, sites).draw(KEY, 6) - Simulator(plain, SITES).draw(KEY, 6)
    np.testing.assert_allclose(shift[..., 0], np.tile(effect, (2, 1)), atol=1e-12)
    with pytest.raises(sk.InputError, match="3 replicates"):
        simulate(model, sites, key=KEY, draws=2)


def test_a_site_without_a_coordinate_is_left_out():
    with pytest.warns(sk.InputWarning, match="Left out 1 row"):
        data = simulate(sk.Gaussian(LATENT), sk.Sites(x=[0, np.nan, 1]), key=KEY)
    assert data.n_observed == len(data.sites) == 2


@pytest.mark.parametrize("method", ["cholesky", "sequential"])
def test_other_parameter_values_compile_nothing(method, caplog):
    def draw(lengthscale, smoothness, df):
        model = sk.StudentT(sk.Matern(lengthscale, smoothness), df=df, nugget=1 / df, scale=df)
        return Simulator(model, SITES, method).draw(KEY, 7)

    draw(1.0, 0.5, 4)
    with jax.log_compiles():
        draw(2.0, 1.3, 6)
        assert not caplog.records
        jax.jit(lambda x: x + 1)(jnp.zeros(()))
        assert caplog.records


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 7}, r"jax.random.key\(7\)"),
        ({"model": sk.StudentT(LATENT, df=4.3)}, r"replace\(df=4\)"),
        ({"model": sk.Gaussian(LATENT, beta=[1.0])}, "no covariates"),
        ({"model": sk.Gaussian}, "the class Gaussian"),
        ({"sites": np.zeros((3, 2))}, "Expected a Sites"),
        ({"model": sk.Gaussian(sk.Matern(1, 2)), "sites": sk.Sites(lon=0, lat=0)}, "chordal"),
        ({"method": "colesky"}, "Did you mean 'cholesky'"),
        ({"draws": 0}, "draws"),
        ({"draws": 10**14}, "in batches"),
        ({"neighbors": 2.5}, "neighbors"),
        ({"variables": ["a", "b"]}, "one variable"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(sk.InputError, match=message):
        simulate(**{"model": sk.Gaussian(LATENT), "sites": SITES, "key": KEY} | change)


def test_a_family_needs_a_finite_construction():
    class Bare(sk.Field):
        pair_logpdf = Probe.pair_logpdf

    class Broken(Bare):
        def construct(self, draw):
            return jnp.log(draw.base())

    with pytest.raises(sk.InputError, match="no `construct`"):
        simulate(Bare(LATENT), SITES, key=KEY)
    with pytest.raises(sk.InputError, match="not finite"):
        simulate(Broken(LATENT), SITES, key=KEY, draws=50)
