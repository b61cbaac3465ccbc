"""Max-stable fields: their densities, draws, and distributions given neighbours."""

import jax
import mpmath
import numpy as np
import pytest
from helpers import central_difference, error, quick_jit, reference
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxsk as sk
from jaxsk.special.student_table import tabulated_student_logcdf

KEY = jax.random.key(0)
MARGIN = {"loc": 20.0, "scale": 5.0, "tail": 0.15}
GEV = stats.genextreme(-0.15, 20.0, 5.0)
MODELS = {
    "BrownResnick": sk.BrownResnick(sk.PoweredExponential(1.5, 1.2), **MARGIN, nugget=0.02),
    "ExtremalT": sk.ExtremalT(sk.PoweredExponential(4.0, 1.2), df=2.5, **MARGIN, nugget=0.02),
}
SITES = sk.Sites(x=[0.0, 0.5, 1.0, 0.2, 6.0], y=[0.0, 0.1, 0.6, 0.7, 3.0])
DISTANCES = SITES.distance(np.arange(5)[:, None], np.arange(5))
each_model = pytest.mark.parametrize("name", MODELS)


def coefficient(name, h):
    """From the papers' formulas."""
    if name == "BrownResnick":
        return 2 * stats.norm.cdf(np.sqrt(((h / 1.5) ** 1.2 - np.log(0.98)) / 2))
    r = 0.98 * np.exp(-((h / 4) ** 1.2))
    return 2 * stats.t.cdf(np.sqrt(3.5 * (1 - r) / (1 + r)), 3.5)


@each_model
def test_the_reference_table_and_the_derivatives(name, x64):
    table = reference("max_stable_logpdf").query("family == @name")
    rows = table[["tail", "df", "h", "z1", "z2"]].to_numpy()

    def density(row):
        tail, df, h, z1, z2 = row
        own = {"df": df} if name == "ExtremalT" else {}
        return getattr(sk, name)(sk.Exponential(), tail=tail, **own).pair_logpdf(z1, z2, h)

    both = quick_jit(jax.vmap(jax.value_and_grad(density)))
    values, gradients = both(rows)
    assert error(values, table["logpdf"]) < 1e-7
    differences = central_difference(lambda step: both(rows + step)[0], np.zeros(5), 1e-7)
    assert error(gradients, differences) < 1e-5


@jax.jit
def _tabulated(x, df):
    return jax.jvp(lambda df: tabulated_student_logcdf((x,), df)[0], (df,), (1.0,))


@given(st.floats(-1e4, 1e4), st.floats(1.01, 300))
def test_the_table_of_students_distribution(x, df):
    def exact(df):
        tail = mpmath.betainc(df / 2, 0.5, 0, df / (df + mpmath.mpf(x) ** 2), regularized=True) / 2
        return mpmath.log(tail if x < 0 else 1 - tail)

    with jax.enable_x64(), mpmath.workdps(40):
        value, slope = _tabulated(x, df)
        step, df = mpmath.mpf("1e-12"), mpmath.mpf(df)
        assert error(value, float(exact(df))) < 1e-12
        assert error(slope, float((exact(df + step) - exact(df - step)) / (2 * step))) < 1e-11


@pytest.mark.parametrize("smoothness", [0.3, 1.5, 20.0])
def test_the_matern_semivariogram_holds_where_the_correlation_underflows(smoothness, x64):
    h, s = np.array([1e-9, 0.3, 30.0, 499.0, 800.0, 1e5]), mpmath.mpf(smoothness)
    with mpmath.workdps(60):
        rho = [
            2 ** (1 - s) / mpmath.gamma(s) * x**s * mpmath.besselk(s, x) for x in map(mpmath.mpf, h)
        ]
        expected = [float(-mpmath.log(each)) for each in rho]
    found = quick_jit(sk.Matern.minus_log)(sk.Matern(smoothness=smoothness), h)
    assert np.allclose(found, expected, rtol=1e-9, atol=0)


@each_model
def test_draws_have_the_margins_and_the_extremal_coefficients(name, x64):
    draws = sk.simulate(MODELS[name], SITES, key=KEY, draws=40_000).values
    assert min(stats.kstest(column, GEV.cdf).pvalue for column in draws.T) > 1e-3
    i, j = np.triu_indices(5, 1)
    expected, exponential = coefficient(name, DISTANCES[i, j]), -GEV.logcdf(draws)
    assert error(MODELS[name].extremal_coefficient(DISTANCES[i, j]), expected) < 1e-12
    assert np.allclose(
        1 / np.minimum(exponential[:, i], exponential[:, j]).mean(axis=0), expected, rtol=0.02
    )
    found = sk.madogram(sk.Data(draws[:, :2], SITES[:2]))
    assert found["extremal_coefficient"].item() == pytest.approx(expected[0], abs=0.01)


def test_smiths_field_is_drawn_with_its_direction():
    """Its Gaussian field has two degrees of freedom, however many the sites."""
    latent = sk.Anisotropic(sk.PoweredExponential(2.0, 2.0), angle=90, ratio=3)
    sites = sk.Sites(x=[0.0, 1.0, 0.0, 1.0, 0.0], y=[0.0, 0.0, 1.0, 1.0, 0.0])
    exponential = np.exp(-sk.simulate(sk.BrownResnick(latent), sites, key=KEY, draws=40_000).values)
    found = 1 / np.minimum(exponential[:, :1], exponential[:, 1:3]).mean(axis=0)
    assert np.allclose(found, 2 * stats.norm.cdf(np.array([0.5, 1.5]) / np.sqrt(2)), rtol=0.02)
    assert np.allclose(exponential[:, 0], exponential[:, 4], rtol=1e-5)


@each_model
def test_the_chance_that_several_sites_exceed_a_level(name):
    model, theta = MODELS[name], coefficient(name, DISTANCES[0, 1])
    assert GEV.sf(model.return_level([2, 1e6])) == pytest.approx([0.5, 1e-6])
    rare = sk.joint_exceedance(model, SITES[:2], model.return_level(1e6), key=KEY)
    assert np.all(np.abs(rare["chance"] - 1e-6 * np.array([theta, 2 - theta])) < 4 * rare["error"])
    assert np.all(rare["error"] < 0.01 * rare["chance"])
    levels = GEV.isf([0.3, 0.1, 0.2, 0.4, 0.2])
    common = sk.joint_exceedance(model, SITES, levels, key=KEY)
    counts = np.sum(sk.simulate(model, SITES, key=KEY, draws=100_000).values > levels, axis=1)
    assert np.allclose(common["chance"], [np.mean(counts >= k) for k in range(1, 6)], atol=0.006)
    assert sk.joint_exceedance(model, SITES, -1e3, key=KEY, draws=100)["chance"].min() == 1


@each_model
def test_given_one_neighbour_the_distribution_is_that_of_the_pair_density(name, x64):
    model, z = MODELS[name], np.linspace(8, 400, 40_001)
    for value, h in [(45.0, 0.05), (16.0, 2.0)]:
        found = sk.predict(model, sk.Data([value], sk.Sites(x=[0.0])), sk.Sites(x=[h]))
        log_density = quick_jit(type(model).pair_logpdf)(model, value, z, h) - GEV.logpdf(value)
        cdf = integrate.cumulative_trapezoid(np.exp(log_density), z, initial=0)
        chances = np.array([0.001, 0.1, 0.5, 0.9, 0.99])
        levels = np.interp(chances, cdf, z)[:, None]
        assert np.abs(found.cdf(levels)[:, 0] - chances).max() < 0.004
        assert found.logpdf(levels[2]) == pytest.approx(
            np.interp(levels[2], z, log_density), abs=0.03
        )


def test_given_two_neighbours_it_follows_from_the_exponent_of_three_sites():
    gamma = (DISTANCES[:3, :3] / 1.5) ** 1.2 - np.log(0.98) * (1 - np.eye(3))

    def cdf(u):
        """That of Hüsler and Reiss, on the Gumbel scale."""
        total = 0.0
        for j in range(3):
            rest = np.delete(range(3), j)
            g = gamma[j, rest]
            normal = stats.multivariate_normal(-g, g[:, None] + g - gamma[np.ix_(rest, rest)])
            total += np.exp(-u[j]) * normal.cdf(u[rest] - u[j])
        return np.exp(-total)

    def density(t):
        corners = [
            (a * b, np.array([1.5 + a / 50, 0.2 + b / 50, t])) for a in (-1, 1) for b in (-1, 1)
        ]
        return sum(sign * cdf(u) for sign, u in corners)

    model, at = (
        MODELS["BrownResnick"].replace(loc=0, scale=1, tail=0),
        np.array([-0.8, 0.0, 0.8, 3.0]),
    )
    found = sk.predict(model, sk.Data([1.5, 0.2], SITES[:2]), SITES[2:3]).cdf(at[:, None])[:, 0]
    assert np.abs(found - [density(t) / density(40.0) for t in at]).max() < 0.004


@each_model
def test_given_three_neighbours_simulated_values_have_uniform_ranks(name):
    values = sk.simulate(MODELS[name], SITES[:4], key=KEY, draws=600).values
    known = values[:, 1:].copy()
    known[0], known[1, 0] = np.nan, np.nan
    found = sk.predict(MODELS[name], sk.Data(known, SITES[1:4]), SITES[:1])
    assert stats.kstest(found.cdf(values[:, :1]).ravel(), "uniform").pvalue > 0.01
    assert np.mean(found.logpdf(values[:, :1]) - GEV.logpdf(values[:, :1])) > 0.4
    assert found.mean[0, 0] == pytest.approx(GEV.mean(), rel=1e-3)


def test_without_a_nugget_a_site_gets_its_datum():
    data = sk.Data([18.0, 31.0, 25.0], SITES[:3])
    found = sk.predict(MODELS["BrownResnick"].replace(nugget=0), data, SITES[:3])
    assert np.allclose(found.mean, data.values) and not found.variance.any()


def test_what_is_refused():
    model, data = MODELS["BrownResnick"], sk.Data(np.arange(20.0, 25.0), SITES)
    for message, call in {
        "use Exponential, PoweredExponential": lambda: sk.BrownResnick(sk.Spherical()),
        "or else ExtremalT": lambda: sk.BrownResnick(sk.Nested(sk.Exponential(), sk.Cauchy())),
        "no known semivariogram": lambda: sk.BrownResnick(sk.Exponential(sk.Linear("x"))),
        "df cannot vary": lambda: sk.ExtremalT(sk.Exponential(), df=sk.Linear("x")),
        "above 1": lambda: model.return_level(1),
        "give the sites": lambda: model.replace(beta=[1.0]).return_level(10),
        "up to 5 neighbours": lambda: sk.predict(model, data, SITES, neighbors=20),
        "method='optimal'": lambda: sk.predict(model, data, SITES, "linear"),
        "no joint draws": lambda: sk.simulate_conditional(model, data, SITES, key=KEY),
        "leave method out": lambda: sk.simulate(model, SITES, key=KEY, method="sequential"),
        "coarser grid": lambda: sk.simulate(model, sk.Sites(x=np.arange(1e4)), key=KEY),
        "likelihood='pairwise'": lambda: sk.fit(model, data, likelihood="vecchia"),
        "give the years as replicate": lambda: sk.fit(model, data, margins="ranks"),
        "one for each of the 5": lambda: sk.joint_exceedance(model, SITES, [1, 2], key=KEY),
    }.items():
        with pytest.raises(sk.InputError, match=message):
            call()
