"""What every family must do, present and future: its density is that of its own construction."""

import jax
import numpy as np
import pytest
from families import FAMILIES, example
from helpers import quick_jit
from scipy import stats

import jaxsk as sk

pytestmark = pytest.mark.usefixtures("x64")
# Gaussian, Tukey, partitioned and chi-square fields have one kind of latent field for the nugget.
WITH_BASE = [
    f"{name}/base"
    for name in FAMILIES
    if {"skew", "df"} & example(name).params.keys()
    and not example(name).transforms_gaussian
    and name not in ("PartitionedSkewT", "ChiSquare")
]
H, DRAWS = 0.3, 100_000


def nodes(model, levels):
    """Gauss-Legendre nodes and weights between quantiles, split at `loc` where densities jump."""
    tails = np.array([1e-11, 1e-8, 1e-5, 1e-3, 0.03])
    edges = np.asarray(quick_jit(lambda p: model.quantile(p))(np.r_[levels, tails, 1 - tails]))
    cuts = edges[: len(levels)]
    edges = np.unique(np.r_[edges, model.loc])
    t, w = np.polynomial.legendre.leggauss(10)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + t)).ravel(), (half * w).ravel(), cuts


@pytest.mark.parametrize("name", [*FAMILIES, *WITH_BASE, "MomentMatched/SkewGaussian"])
def test_density_margin_moments_and_simulation_agree(name):
    model, levels = example(name), np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    i, j = (0, 1) if model.is_multivariate else (0, 0)
    extra = {"components": (i, j)} if model.is_multivariate else {}
    one, two = model.marginal(i), model.marginal(j)
    x, wx, cuts_x = nodes(one, levels)
    y, wy, cuts_y = nodes(two, levels) if i != j else (x, wx, cuts_x)

    @quick_jit
    def stated(model):
        first, second = model.marginal(i), model.marginal(j)
        return (
            model.pair_logpdf(x[:, None], y, H, **extra),
            (first.logpdf(x), second.logpdf(y), first.cdf(cuts_x)),
            (first.mean, second.mean, first.variance, model.covariance(H, **extra)),
        )

    joint, (log_x, log_y, chances), (mean_x, mean_y, variance, covariance) = jax.device_get(
        stated(model)
    )
    mass = np.exp(joint) * wx[:, None] * wy

    np.testing.assert_allclose(mass.sum(1), np.exp(log_x) * wx, atol=1e-6)
    np.testing.assert_allclose(mass.sum(0), np.exp(log_y) * wy, atol=1e-6)
    np.testing.assert_allclose(chances, levels, atol=1e-9)
    np.testing.assert_allclose([mass[x < cut].sum() for cut in cuts_x], levels, atol=1e-5)
    assert mass.sum(1) @ x == pytest.approx(mean_x, abs=1e-4)
    assert mass.sum(1) @ (x - mean_x) ** 2 == pytest.approx(variance, rel=1e-4)
    assert (x - mean_x) @ mass @ (y - mean_y) == pytest.approx(covariance, rel=1e-4)

    cube = sk.simulate(model, sk.Sites(x=[0.0, H]), key=jax.random.key(0), draws=DRAWS).cube
    bins = [np.r_[-np.inf, cuts, np.inf] for cuts in (cuts_x, cuts_y)]
    counts = np.histogram2d(cube[:, 0, i], cube[:, 1, j], bins)[0]
    grid = [each.ravel() for each in np.meshgrid(x, y, indexing="ij")]
    expected = DRAWS * np.histogram2d(*grid, bins, weights=mass.ravel())[0]
    assert stats.chi2.sf(np.sum((counts - expected) ** 2 / expected), counts.size - 1) > 1e-4


LIMITS = [
    ("StudentT", {"df": 1e9}, "Gaussian"),
    ("StudentT/base", {"df": 1e9}, "Gaussian"),
    ("SkewGaussian", {"skew": 0}, "Gaussian"),
    ("SkewT", {"skew": 0}, "StudentT"),
    ("TukeyH", {"tail": 0}, "Gaussian"),
    ("TwoPieceTukeyH", {"skew": 0.4, "tail": 0}, "TwoPieceGaussian"),
    ("TwoPieceT", {"skew": 0.4, "df": 1e9}, "TwoPieceGaussian"),
    ("MomentMatched/Gaussian", {}, "Gaussian"),
]


@pytest.mark.parametrize(("name", "changes", "limit"), [x for x in LIMITS if x[2] in FAMILIES])
def test_a_family_reduces_to_its_limit(name, changes, limit):
    z1, z2, h = np.array([[-3.0, 0.2, 2.5, 1.0], [1.0, 0.3, 4.0, -0.5], [2.0, 0.01, 0.3, 0.1]])
    laws = quick_jit(lambda model: (model.pair_logpdf(z1, z2, h), model.logpdf(z1)))
    np.testing.assert_allclose(laws(example(name, **changes)), laws(example(limit)), atol=1e-5)


def test_two_piece_without_skew_has_the_gaussian_margin():
    z = np.linspace(-4, 4, 9)
    ours = example("TwoPieceGaussian", skew=0).logpdf(z)
    np.testing.assert_allclose(ours, stats.norm(0.4, 1.3).logpdf(z))


def test_a_parameter_outside_its_support_is_refused():
    with pytest.raises(sk.InputError, match=r"df=2.0 is outside .* \(2, inf\)"):
        sk.StudentT(sk.Exponential(), df=2)
    for name in FAMILIES:
        for changes in ({"scale": -1}, {"nugget": 1}, {"lengthscale": 0}, {"loc": np.nan}):
            with pytest.raises(sk.InputError, match="outside its support"):
                example(name, **changes)
    with pytest.raises(sk.InputError, match="such as Exponential"):
        sk.Gaussian(1.0)
    with pytest.raises(sk.InputError, match="Did you mean 'lengthscale'"):
        example("Gaussian", lenghtscale=2)
