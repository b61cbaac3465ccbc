"""What every margin must do, present and future, alone and in a Gaussian copula."""

import jax
import numpy as np
import pytest
from helpers import central_difference, error, quick_jit, reference
from hypothesis import given
from hypothesis import strategies as st
from margin_examples import MARGINS, example
from scipy import stats

import jaxsk as sk
from jaxsk import margins

pytestmark = pytest.mark.usefixtures("x64")
H, DRAWS = 0.3, 100_000
LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


def copula(name):
    return sk.Copula(sk.Exponential(0.9), example(name), nugget=0.15)


def nodes(margin):
    """Values and weights over which a density sums to 1, and the edges of some bins of them."""
    tails = np.array([1e-13, 1e-10, 1e-7, 1e-5, 1e-3, 0.03])
    edges = np.asarray(quick_jit(lambda p: margin.quantile(p))(np.r_[LEVELS, tails, 1 - tails]))
    cuts = np.unique(edges[: len(LEVELS)])
    if margin.is_discrete:
        counts = np.arange(edges.max() + 1)
        return counts, np.ones_like(counts), cuts[cuts < counts.max()] + 0.5
    if margin.has_zeros:  # the density may have a pole at 0
        edges = np.r_[edges, edges[edges > 0].min() * 0.25 ** np.arange(24)]
    t, w = np.polynomial.legendre.leggauss(10)
    edges = np.unique(edges)
    half = np.diff(edges)[:, None] / 2
    x, weights = (edges[:-1, None] + half * (1 + t)).ravel(), (half * w).ravel()
    if margin.has_zeros:
        return np.r_[0.0, x], np.r_[1.0, weights], np.maximum(cuts, 1e-300)
    return x, weights, cuts


@pytest.mark.parametrize("name", MARGINS)
def test_density_margin_moments_and_simulation_agree(name):
    model = copula(name)
    x, w, cuts = nodes(model.margin)

    @quick_jit
    def stated(model):
        moments = model.mean, model.variance, model.covariance(H)
        return model.pair_logpdf(x[:, None], x, H), model.logpdf(x), model.cdf(cuts), moments

    joint, single, chances, (mean, variance, covariance) = jax.device_get(stated(model))
    mass, own = np.exp(joint) * w[:, None] * w, np.exp(single) * w
    assert own.sum() == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(mass.sum(1), own, atol=1e-6)
    np.testing.assert_allclose([own[x < cut].sum() for cut in cuts], chances, atol=1e-6)
    assert own @ x == pytest.approx(mean, rel=1e-4)
    assert own @ (x - mean) ** 2 == pytest.approx(variance, rel=1e-3)
    assert (x - mean) @ mass @ (x - mean) == pytest.approx(covariance, rel=2e-3)

    drawn = sk.simulate(model, sk.Sites(x=[0.0, H]), key=jax.random.key(0), draws=DRAWS).values
    bins = [np.r_[-np.inf, cuts, np.inf]] * 2
    counts = np.histogram2d(*drawn.T, bins)[0]
    grid = [each.ravel() for each in np.meshgrid(x, x, indexing="ij")]
    expected = DRAWS * np.histogram2d(*grid, bins, weights=mass.ravel())[0]
    assert stats.chi2.sf(np.sum((counts - expected) ** 2 / expected), counts.size - 1) > 1e-4


@pytest.mark.parametrize("name", MARGINS)
def test_gradients_and_hessians_agree_with_differences(name):
    model = copula(name)
    z = np.asarray(quick_jit(lambda p: model.quantile(p))(np.array([0.02, 0.2, 0.7, 0.9999])))
    names, start = list(model.params), np.array(list(model.params.values()), float)

    def total(x):
        moved = model.replace(**dict(zip(names, x, strict=True)))
        return moved.pair_logpdf(z[[0, 0, 1, 2, 0]], z[[0, 2, 2, 3, 3]], H).sum()

    @quick_jit
    def along(x, direction):
        return jax.jvp(jax.value_and_grad(total), (x,), (direction,))

    def value_and_gradient(x):
        return np.hstack(along(x, 0 * x)[0])

    slopes = central_difference(value_and_gradient, start)
    hessian = [along(start, direction)[1][1] for direction in np.eye(len(start))]
    assert error(value_and_gradient(start)[1:], slopes[0]) < 1e-6
    assert error(hessian, slopes[1:]) < 1e-5


@pytest.mark.parametrize("name", MARGINS)
def test_quantiles_and_scores_are_inverses_far_into_the_tails(name):
    margin = example(name)

    @jax.jit
    def round_trip(g):
        z = margin.from_normal_score(g)
        return z, margin.normal_score(z), margin.normal_score(z - 1)

    # Values near an end of their support that is not 0 have too few digits for more.
    @given(st.floats(-7, 7) if name in ("Beta", "GEV") else st.floats(-25, 25))
    def check(g):
        z, score, before = round_trip(np.float64(g))
        if margin.is_discrete:
            assert before < g + 1e-9 and g - 1e-9 <= score
        elif z == 0 and margin.has_zeros:
            assert g <= score
        else:
            assert score == pytest.approx(g, abs=1e-7)

    check()


SCIPY = {
    "Normal": stats.norm(0.4, 1.3),
    "LogNormal": stats.lognorm(0.7, scale=np.exp(0.4)),
    "Gamma": stats.gamma(1.7, scale=np.exp(0.4) / 1.7),
    "Weibull": stats.weibull_min(1.7, scale=np.exp(0.4) / stats.weibull_min(1.7).mean()),
    "Beta": stats.beta(6 / (1 + np.exp(0.4)), 6 / (1 + np.exp(-0.4))),
    "GEV": stats.genextreme(-0.1, 0.4, 1.3),
    "Poisson": stats.poisson(np.exp(1.1)),
    "NegativeBinomial": stats.nbinom(2.5, 2.5 / (2.5 + np.exp(1.1))),
    "Binomial": stats.bernoulli(1 / (1 + np.exp(0.4))),
}


@pytest.mark.parametrize("name", SCIPY)
def test_a_margin_is_scipys(name):
    margin, law = example(name), SCIPY[name]
    z = law.ppf([1e-9, 0.01, 0.5, 0.9, 1 - 1e-9])
    density, chance = quick_jit(lambda z: (margin.logpdf(z), margin.cdf(z)))(z)
    assert error(density, law.logpmf(z) if margin.is_discrete else law.logpdf(z)) < 1e-10
    np.testing.assert_allclose(chance, law.cdf(z), rtol=1e-9)


TABLE = reference("copula_logpdf")


@pytest.mark.parametrize(
    ("name", "is_inflated"), sorted({*zip(TABLE["margin"], TABLE["zero"] > 0, strict=True)})
)
def test_the_copula_table(name, is_inflated):
    rows = TABLE[(TABLE["margin"] == name) & ((TABLE["zero"] > 0) == is_inflated)]
    kind, loglik = getattr(margins, name), quick_jit(sk.loglik)
    for row in rows.to_dict("records"):
        margin = kind(**{own: row[own] for own in kind().params})
        margin = margins.ZeroInflated(margin, row["zero"]) if is_inflated else margin
        exposure = [row["exposure"]] * 2 if margin.is_discrete else None
        sites = sk.Sites(x=[0.0, row["h"]], exposure=exposure)
        flags = [row["censored1"], row["censored2"]]
        data = sk.Data([row["z1"], row["z2"]], sites, censored=flags)
        ours = loglik(sk.Copula(sk.Exponential(1.0), margin), data, sk.Nearest(1).select(data))
        assert error(ours, row["logpdf"]) < 1e-7, row


def test_the_chi_square_table():
    rows = reference("chi_square_logpdf")

    def pair(df, z1, z2, h):
        return sk.ChiSquare(sk.Exponential(1.0), df=df).pair_logpdf(z1, z2, h)

    ours = quick_jit(jax.vmap(pair))(*rows[["df", "z1", "z2", "h"]].to_numpy().T)
    assert error(ours, rows["logpdf"]) < 1e-7


DEPENDENCES = {
    "t": sk.StudentT(sk.Exponential(0.9), df=5),
    "skew-gaussian": sk.SkewGaussian(sk.Exponential(0.9), skew=1.5),
    "two-piece": sk.TwoPieceGaussian(sk.Exponential(0.9), skew=0.4),
    "chi-square": sk.ChiSquare(sk.Exponential(0.9), df=2),
}


@pytest.mark.parametrize("name", DEPENDENCES)
def test_another_dependence_keeps_the_margin_and_matches_its_simulation(name):
    model = sk.Copula(DEPENDENCES[name], margins.Weibull(loc=0.4, concentration=1.7), nugget=0.15)
    x, w, cuts = nodes(model.margin)
    joint = quick_jit(lambda model: model.pair_logpdf(x[:, None], x, H))(model)
    mass = np.exp(joint) * w[:, None] * w
    np.testing.assert_allclose(mass.sum(1), SCIPY["Weibull"].pdf(x) * w, atol=1e-6)

    drawn = sk.simulate(model, sk.Sites(x=[0.0, H]), key=jax.random.key(0), draws=DRAWS).values
    bins = [np.r_[-np.inf, cuts, np.inf]] * 2
    grid = [each.ravel() for each in np.meshgrid(x, x, indexing="ij")]
    expected = DRAWS * np.histogram2d(*grid, bins, weights=mass.ravel())[0]
    counts = np.histogram2d(*drawn.T, bins)[0]
    assert stats.chi2.sf(np.sum((counts - expected) ** 2 / expected), counts.size - 1) > 1e-4
