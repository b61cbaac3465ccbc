"""The optimal law and conditional draws, against pair densities and brute-force conditioning."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import example
from helpers import quick_jit
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxsk as sk
from jaxsk.prediction.predict import predict_drop_one

KEY = jax.random.key(0)
SAMPLED = ["StudentT", "SkewGaussian", "SkewT", "TwoPieceGaussian", "TwoPieceTukeyH", "TwoPieceT"]
CHANCES = [1e-3, 0.05, 0.25, 0.5, 0.75, 0.95, 0.999]
# As many particles as one run of a prediction has, so that both use one compilation.
conditional = functools.partial(sk.simulate_conditional, key=KEY, particles=64)
optimal = functools.partial(sk.predict, method="optimal")


def line(*x, **options):
    return sk.Sites(x=np.array(x, float), **options)


def plane(n, seed=0):
    x, y = np.random.default_rng(seed).random((2, n))
    return sk.Sites(x=x, y=y)


class Sinh(sk.TransformedGaussian):
    def transform(self, g):
        return jnp.sinh(g)

    def inverse(self, t):
        return jnp.arcsinh(t)


@quick_jit
def pair_over_margin(model, z1, z2, h):
    return model.pair_logpdf(z1, z2, h) - model.logpdf(z1)


@pytest.mark.parametrize("name", [*SAMPLED, "StudentT/base", "SkewGaussian/base", "TukeyH"])
def test_one_neighbour_gives_the_pair_density_over_the_margin(name, x64):
    model = example(name) if "base" in name else example(name, nugget=0.0)
    z, h = np.array([[-3.0], [-0.5], [0.6], [3.0]]), np.array([0.05, 0.4, 2.0])
    laws = [optimal(model, sk.Data(z, line(0)), line(*h), key=k) for k in jax.random.split(KEY, 6)]
    at = laws[0].quantile(CHANCES)
    density = np.mean([np.exp(law.logpdf(at)) for law in laws], axis=0)
    errors = np.abs(np.log(density) - pair_over_margin(model, z, at, h))
    if name == "TukeyH":
        assert errors.max() < 1e-9 and not laws[0].mc_error.any()
    assert errors[1:-1].max() < 0.05 and errors.max() < 0.25


def test_one_neighbour_of_another_variable(x64):
    model, z = example("MultivariateSkewGaussian"), 2.5
    prediction = optimal(model, sk.Data([[z, np.nan]], line(0), ["a", "b"]), line(0.2))
    at = prediction.quantile(CHANCES)
    pair = quick_jit(lambda: model.pair_logpdf(z, at, 0.2, (0, np.arange(2))) - model.logpdf(z)[0])
    assert np.abs(prediction.logpdf(at) - pair()).max() < 0.03


def test_an_edge_of_the_density_is_resolved(x64):
    """With a slant of 200 the density falls to nothing within a hundredth of its spread."""
    model, z = example("SkewGaussian", nugget=0.0, scale=0.01, skew=2.0), np.array([[0.5], [2.0]])
    prediction = optimal(model, sk.Data(z, line(0)), line(0.3))
    at = 0.4 + 0.01 * np.array([-1.5, 0.0, 1.0, 5.0, 100.0])[:, None, None]
    assert np.abs(prediction.logpdf(at) - pair_over_margin(model, z, at, 0.3)).max() < 0.1


def distance_of_laws(cdf, draws):
    """Kolmogorov's, less the bound that chance passes once in 1,000 times."""
    return stats.kstest(draws, cdf).statistic - 1.95 / np.sqrt(len(draws))


@pytest.mark.parametrize("name", [*SAMPLED, "SkewT/base", "TwoPieceT/base"])
def test_two_and_three_neighbours_match_brute_force(name):
    """Fields that pass near the data stand for the law given them, which the window blurs by 1%."""
    model = example(name) if "base" in name else example(name, nugget=0.0)
    sites, z = line(0, 0.5, 0.8, 0.2), np.array([-0.5, 0.9, 1.2]) - 1.4 * (name == "SkewGaussian")
    fields = sk.simulation.Simulator(model, sites).draw(KEY, 500_000)[..., 0]
    for k, window in [(3, 0.25), (2, 0.15)]:
        kept, data = (
            fields[np.all(np.abs(fields[:, :k] - z[:k]) < window, 1)],
            sk.Data(z[:k], sites[:k]),
        )
        prediction = optimal(model, data, sites[3:])
        assert len(kept) > 400
        assert distance_of_laws(lambda t, p=prediction: p.cdf(t[:, None])[:, 0], kept[:, 3]) < 0.01
    drawn = conditional(model, data, sites[2:], draws=3000).values
    for weights in [(1, 0), (0, 1), (1, 1), (1, -1)]:
        assert stats.ks_2samp(drawn @ weights, kept[:, 2:] @ weights).pvalue > 1e-4


def test_two_variables_match_brute_force():
    model, z = example("MultivariateSkewGaussian", nugget=0.0), np.array([2.5, -1.5])
    fields = sk.simulation.Simulator(model, line(0, 0.2)).draw(KEY, 400_000)
    kept = fields[np.all(np.abs(fields[:, 0] - z) < 0.12, axis=1), 1]
    data = sk.Data([z], line(0), ["a", "b"])
    pit = optimal(model, data, line(0.2)).cdf(kept[:, None])[:, 0]
    assert all(distance_of_laws("uniform", column) < 0.01 for column in pit.T)
    drawn = conditional(model, data, line(0.2, 0), draws=3000).values
    assert np.all(drawn[:, 1] == z)
    for weights in [(1, 0), (0, 1), (1, 2), (1, -2)]:
        assert stats.ks_2samp(drawn[:, 0] @ weights, kept @ weights).pvalue > 1e-4


@pytest.mark.parametrize("name", ["StudentT", "SkewGaussian", "TwoPieceGaussian"])
def test_laws_are_calibrated_where_correlation_is_high_and_errors_are_as_reported(name):
    """Near sites have a latent correlation of 0.95, and there is no nugget."""
    model = example(name, nugget=0.0, lengthscale=1.0)
    data = sk.simulate(model, plane(120), key=KEY, draws=25)
    train, test = data.at(slice(100)), data.at(slice(100, None))
    one, other = (optimal(model, train, test.sites, key=jax.random.key(k)) for k in (1, 2))
    scores = sk.scores(one, test)
    assert distance_of_laws("uniform", scores["pit"].ravel()) < 0
    assert np.isfinite(scores["log_score"])
    actual = np.sqrt(np.mean(((one.mean - other.mean) / one.sd) ** 2) / 2)
    reported = np.sqrt(np.mean((one.mc_error / one.sd) ** 2))
    assert actual < 0.05 and 0.6 < reported / actual < 1.7


@functools.cache
def one_law(name):
    return optimal(example(name), sk.Data([2.0, -1.0], line(0, 0.5)), line(0.1))


@pytest.mark.parametrize("name", ["SkewT", "TwoPieceTukeyH", "TukeyH"])
def test_the_methods_of_a_law_agree_with_its_density(name):
    law, t = one_law(name), np.linspace(-9, 9, 60_001)
    z = 0.4 + np.sinh(t)
    density, cdf = (np.exp(law.logpdf(z[:, None]))[:, 0], law.cdf(z[:, None])[:, 0])
    assert np.abs(integrate.cumulative_trapezoid(density, z) - cdf[1:]).max() < 1e-4
    assert np.trapezoid(z * density, z) == pytest.approx(law.mean[0], abs=1e-3)
    assert np.trapezoid((z - law.mean) ** 2 * density, z) == pytest.approx(law.variance[0], 1e-3)
    for value in (-4.0, 1.0, 70.0):
        crps = np.trapezoid((cdf - (z >= value)) ** 2, z)
        assert law.law.crps(np.array([value]))[0] == pytest.approx(crps, 1e-3)
    assert stats.kstest(law.cdf(law.sample(KEY, 2000))[:, 0], "uniform").pvalue > 1e-3
    assert law.quantile([0, 1]).tolist() == [[-np.inf], [np.inf]]
    assert law.cdf([-1e100, 1e100]) == pytest.approx(np.array([[0], [1]]), abs=1e-99)
    assert np.isfinite(law.logpdf(np.array([[-1e9], [1e9]]))).all()


@pytest.mark.parametrize("name", ["SkewT", "TwoPieceTukeyH"])
@given(log_p=st.floats(-30, -0.01))
def test_quantiles_invert_the_tails(name, log_p):
    law, p = one_law(name), np.exp(log_p)
    assert law.cdf(law.quantile(p)) == pytest.approx(p, rel=1e-7, abs=0)
    assert law.exceedance(law.quantile(1 - p)) == pytest.approx(1 - (1 - p), rel=1e-7, abs=0)


@pytest.mark.parametrize("name", ["Gaussian", "MomentMatched/SkewGaussian"])
def test_a_gaussian_field_is_kriged(name):
    model, data = example(name), sk.Data([2.0, -1.0], line(0, 0.5))
    ours, linear = optimal(model, data, line(0.1, 3)), sk.predict(model, data, line(0.1, 3))
    assert np.array_equal([ours.mean, ours.variance], [linear.mean, linear.variance])
    assert ours.to_frame()["mc_error"].tolist() == [0, 0] and linear.mc_error is None


def test_draws_of_a_users_transform_have_the_moments_of_gaussian_conditioning():
    x, g = np.array([0, 0.5, 0.9, 0.2, 0.3, 2.0]), np.array([1.0, -0.5, 0.3])
    model = Sinh(sk.Exponential(), nugget=0.1, beta=[2.0])
    sites = line(*x, covariates={"h": x})
    data = sk.Data(np.sinh(g) + 2 * x[:3], sites[:3])
    matrix = 0.9 * np.exp(-np.abs(x[:, None] - x)) + 0.1 * np.eye(6)
    weights = np.linalg.solve(matrix[:3, :3], matrix[:3, 3:]).T
    mean, covariance = weights @ g, matrix[3:, 3:] - weights @ matrix[:3, 3:]
    drawn = np.arcsinh(conditional(model, data, sites[3:], draws=40_000).values - 2 * x[3:])
    assert np.abs(drawn.mean(0) - mean).max() < 0.02
    assert np.abs(np.cov(drawn.T) - covariance).max() < 0.03
    expected = np.sinh(mean) * np.exp(covariance.diagonal() / 2) + 2 * x[3:]
    assert optimal(model, data, sites[3:]).mean == pytest.approx(expected, 1e-9)


@pytest.mark.parametrize("name", ["Gaussian", "TukeyH", "StudentT", "TwoPieceGaussian"])
def test_data_are_honoured_with_twins_gaps_replicates_and_covariates(name):
    model = example(name, nugget=0.0, beta=[0.5])
    values = [[1.0, 2.0, 4.0, 66.0], [0.3, np.nan, 0.1, -1.0], [np.nan] * 4]
    data = sk.Data(values, line(0, 1, 1, 2, covariates={"h": [0, 1, 1, 2]}))
    x = [2, 1, 0.5, 0.5, 1 + 1e-9, 1e4]
    targets = line(*x, covariates={"h": x})
    law = optimal(model, data, targets)
    assert law.mean[:2, :2] == pytest.approx(np.array([[66, 3], [-1, 0.1]]), 1e-14)
    assert not law.variance[:2, :2].any() and np.all(law.variance[:, 2:] > 0)
    assert np.all(law.sd[:2, 4] < 1e-2) and np.isfinite(law.logpdf(50.0)[:, 2:]).all()
    assert law.mean[:, 5] == pytest.approx(np.full(3, model.mean + 5e3), abs=1e-3)
    assert law.variance[2] == pytest.approx(np.full(6, model.variance), 1e-6)
    drawn = conditional(model, data, targets, draws=2).values.reshape(2, 3, 6)
    assert np.all(drawn[:, :2, :2] == law.mean[:2, :2]) and np.isfinite(drawn).all()
    assert drawn[..., 2] == pytest.approx(drawn[..., 3]) and np.all(
        drawn[0, :, 2] != drawn[1, :, 2]
    )
    assert optimal(model, data, targets[:0]).quantile(0.5).shape == (3, 0)
    assert conditional(model, data, targets[:0]).values.shape == (3, 0)


def test_a_law_depends_on_neither_the_other_targets_nor_the_units():
    model = example("StudentT")
    data, targets = sk.simulate(model, plane(40), key=KEY), plane(70, 1)
    whole = optimal(model, data, targets)
    assert optimal(model, data, targets[::-3]).mean == pytest.approx(whole.mean[::-3], 1e-9)
    tiny = model.replace(loc=0.4e-8, scale=1.3e-8)
    scaled = optimal(tiny, data.with_values(1e-8 * data.values), targets)
    assert 1e8 * scaled.sd == pytest.approx(whole.sd, 1e-6)
    assert whole.neighbors == 20 and "Monte Carlo error" in repr(whole)


@pytest.mark.parametrize("name", ["TukeyH", "StudentT", "StudentT/base"])
def test_drop_one_is_prediction_from_the_other_sites(name):
    model = example(name) if "base" in name else example(name, nugget=0.0)
    data = sk.Data([1.0, 2.0, 4.0, 0.5, -1.0], line(0, 1, 1, 1.4, 2))
    dropped = predict_drop_one(model, data, "optimal")
    for site in range(5):
        alone = optimal(model, data.at(np.arange(5) != site), data.sites[site : site + 1])
        assert abs(dropped.mean[site] - alone.mean[0]) <= 0.06 * alone.sd[0] + 1e-12
        assert dropped.sd[site] == pytest.approx(alone.sd[0], 0.08)


@pytest.mark.parametrize("kind", ["direction", "time"])
def test_neighbours_and_correlations_follow_direction_and_time(kind, x64):
    """The second site is farther away, and yet the more correlated with the target."""
    if kind == "direction":
        latent, lag = sk.Anisotropic(sk.Exponential(3.0), angle=0.0, ratio=20.0), sk.Lag(y=1.0)
        sites = sk.Sites(x=[0.5, 0, 0], y=[0, 1, 0])
    else:
        latent, lag = sk.Separable(sk.Exponential(0.2), sk.Exponential(9.0)), sk.Lag(0.0, time=2.0)
        sites = sk.Sites(x=[0.5, 0, 0], y=0.0, time=[2, 0, 2])
    model, data = sk.TwoPieceGaussian(latent, skew=0.4), sk.Data([-2.0, 1.0], sites[:2])
    law = optimal(model, data, sites[2:], neighbors=1)
    at = law.quantile(CHANCES)
    assert np.abs(law.logpdf(at) - pair_over_margin(model, 1.0, at, lag)).max() < 0.05
    drawn = conditional(model, data, sites[2:], draws=2000, neighbors=1).values
    assert distance_of_laws("uniform", law.cdf(drawn)[:, 0]) < 0


def test_a_fractional_df_is_rounded_and_that_is_said():
    data = sk.Data([2.0, -1.0], line(0, 0.5))
    with pytest.warns(sk.InputWarning, match="df=7, the nearest whole"):
        law = optimal(example("StudentT", df=6.8), data, line(0.1))
    assert law.mean == one_law("StudentT").mean and "df=7" in repr(law)


def test_a_users_family_declares_its_form():
    class Heavy(sk.Field):
        pair_logpdf = None
        latent_form = property(lambda self: sk.models.LatentForm(self.scale, df=7))

    model = Heavy(sk.Exponential(0.9), loc=0.4, scale=1.3, nugget=0.15)
    law = optimal(model, sk.Data([2.0, -1.0], line(0, 0.5)), line(0.1))
    assert law.quantile(0.9) == pickle.loads(pickle.dumps(one_law("StudentT"))).quantile(0.9)


def test_runs_that_disagree_widen_the_law_and_are_reported():
    model = sk.SkewGaussian(sk.Cauchy(0.5, shape=2.0), skew=1.8)
    noise = sk.Data(np.random.default_rng(0).normal(size=60), plane(60))
    with pytest.warns(sk.InputWarning, match="more particles"):
        law = optimal(model, noise, plane(20, 1))
    assert np.all(law.mc_error < 1.2 * law.sd)


def test_refusals(monkeypatch):
    model, data = example("StudentT"), sk.Data(np.arange(300.0) / 300, plane(300))
    partitioned = sk.PartitionedSkewT(sk.Exponential(), knots=2)
    for message, call in {
        "no `latent_form`": lambda: optimal(partitioned, data, plane(1)),
        "how to condition": lambda: conditional(partitioned, data, plane(1)),
        "particles belongs": lambda: sk.predict(model, data, plane(1), particles=9),
        "particles": lambda: optimal(model, data, plane(1), particles=0),
        "too much memory": lambda: optimal(model, data, plane(1), particles=10**9),
        "under 256 neighbours": lambda: optimal(model, data, plane(1), neighbors=300),
        "JAX random key": lambda: conditional(model, data, plane(1), key=0),
        "draw in batches": lambda: conditional(model, data, plane(1), draws=10**12),
    }.items():
        with pytest.raises(sk.InputError, match=message):
            call()
    monkeypatch.setattr("jaxsk._backend.memory.machine_memory", lambda: 1000)
    with pytest.raises(sk.InputError, match="in parts"):
        optimal(model, data, plane(5))
