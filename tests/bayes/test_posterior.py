import dataclasses
import re

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import ROOT
from numpyro import infer
from scipy import stats

import jaxsk as sk
from jaxsk.bayes.priors import choose_priors
from jaxsk.uncertainty.estimate import Estimate

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def page():
    """What the examples of the manual leave behind."""
    names = {}
    text = (ROOT / "docs" / "guides" / "numpyro.md").read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return names


def test_regions_share_a_prior_under_nuts(page):
    samples = page["mcmc"].get_samples()
    for name, found in page["regions"].items():
        estimate, error = found.result.params["lengthscale"], found.std_errors["lengthscale"]
        assert abs(np.median(samples[name]) - estimate) < error
        assert np.std(samples[f"{name} loc"]) == pytest.approx(found.std_errors["loc"], rel=0.2)


def test_svi_finds_the_adjusted_error(page):
    found = page["regions"]["coast"]
    fit, error = found.result, found.std_errors["loc"]

    def model():
        field = fit.model.replace(loc=numpyro.sample("loc", dist.Normal(0.0, 5.0)))
        sk.factor("field", field, fit.data, fit.pairs, found)

    guide, optimizer = infer.autoguide.AutoNormal(model), numpyro.optim.Adam(lambda k: 5 / (k + 50))
    svi = infer.SVI(model, guide, optimizer, infer.Trace_ELBO())
    params = svi.run(KEY, 3000, progress_bar=False).params
    assert params["loc_auto_loc"] == pytest.approx(fit.params["loc"], abs=error / 3)
    assert params["loc_auto_scale"] == pytest.approx(error, rel=0.2)


def test_other_data_get_their_own_errors_with_nothing_compiled(page, caplog):
    found, priors = page["regions"]["coast"], {"scale": dist.HalfNormal(3.0)}
    with jax.log_compiles():
        posterior = sk.sample_posterior(found.result, key=KEY, priors=priors, uncertainty=found)
    assert "Compiling" not in caplog.text
    assert not jax.config.jax_enable_x64
    for name, error in found.std_errors.items():
        draws = posterior.samples[name]
        assert (draws.shape, draws.dtype) == ((2000,), np.float64)
        assert draws.std() == pytest.approx(error, rel=0.15)
        assert np.median(draws) == pytest.approx(found.result.params[name], abs=0.4 * error)
    assert not posterior.faults()


def test_a_key_gives_the_same_draws_and_short_chains_warn(page):
    found = page["regions"]["coast"]
    options = {"priors": page["priors"], "uncertainty": found, "draws": 10, "chains": 2}
    with pytest.warns(sk.InputWarning, match="effective sample size"):
        first, second = (sk.sample_posterior(found.result, key=KEY, **options) for _ in "ab")
    np.testing.assert_array_equal(first.entries, second.entries)
    assert not np.any(first.entries[0] == first.entries[1])


def test_no_chain_stands_still_after_a_short_warm_up(page):
    found = page["regions"]["coast"]
    options = {"uncertainty": found, "warmup": 30, "draws": 50, "chains": 30, "adjust": "magnitude"}
    posterior = sk.sample_posterior(found.result, key=KEY, **options)
    assert np.mean(np.diff(posterior.entries[..., 0]) == 0, axis=1).max() < 0.3
    magnitude = sk.Adjustment(found, "magnitude").magnitude
    error = np.sqrt(np.linalg.inv(magnitude * found.H)[0, 0])
    assert posterior.samples["loc"].std() == pytest.approx(error, rel=0.15)


def test_the_summary_tells_of_chains_that_disagree_or_diverge(page):
    posterior = page["posterior"]
    assert re.search(r"divergences: 0\n.*R-hat +ESS.*nugget +0 +fixed", posterior.summary(), re.S)
    stuck = np.broadcast_to(posterior.entries[:, :1], posterior.entries.shape)
    figures = {"diverging": np.ones((4, 500), bool)}
    text = dataclasses.replace(posterior, entries=stuck, stats=figures).summary(0.9)
    assert "disagree on loc, scale, lengthscale" in text
    assert "2,000 of 2,000 transitions diverged" in text


def test_arviz_agrees_on_the_checks(page):
    arviz, posterior = pytest.importorskip("arviz"), page["posterior"]
    converted = posterior.to_arviz()
    assert converted.posterior["loc"].shape == converted.sample_stats["diverging"].shape == (4, 500)
    assert float(arviz.ess(converted)["scale"]) == pytest.approx(posterior.ess["scale"], rel=0.15)


def test_draws_against_the_edge_of_cross_match_quadrature():
    """Two variables at one site in each replicate, so that the density is SciPy's."""
    values = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], (15, 2))
    data = sk.Data(values, sk.Sites(x=[0.0, 1e3]), ["a", "b"])
    model = sk.MultivariateGaussian(sk.Exponential([1.0, 10.0]))
    fixed = ["loc", "scale", "nugget", "lengthscale"]
    result = sk.fit(model, data, fixed=fixed, likelihood="full")
    posterior = sk.sample_posterior(result, key=KEY, priors={"cross": dist.Beta(2.0, 3.0)})

    short, middle, long = (l / (1 + (l * np.linspace(0, 5, 50_001)) ** 2) for l in (1, 5.5, 10))
    edge = np.min(np.sqrt(short * long) / middle)  # from the exponential's spectra on a line
    grid = np.linspace(0, edge, 501)[1:]
    laws = (stats.multivariate_normal(cov=[[1, r], [r, 1]]) for r in grid)
    density = np.exp([law.logpdf(values).sum() for law in laws]) * stats.beta(2, 3).pdf(grid)
    draws = posterior.samples["cross"]
    levels = np.interp(draws, grid, density.cumsum() / density.sum())
    assert 0 < draws.min() < draws.max() < edge + 1e-5
    assert stats.kstest(levels, "uniform").statistic < 1.95 / np.sqrt(posterior.ess["cross"])
    assert "were not valid fields" in posterior.summary()
    assert posterior.adjust is None


def test_default_priors_follow_the_units(page):
    result = page["result"]
    data = sk.Data(1e-8 * result.data.values + 1e-7, sk.Sites(x=1e3 * page["x"], y=1e3 * page["y"]))
    other = sk.fit(sk.Gaussian(sk.Exponential()), data, sk.Nearest(3), fixed="nugget")
    with jax.enable_x64():
        ours, theirs = (choose_priors(Estimate(each), None) for each in (result, other))
    assert theirs["loc"].law.loc == pytest.approx(1e-8 * ours["loc"].law.loc + 1e-7)
    assert theirs["scale"].law.scale / ours["scale"].law.scale == pytest.approx(1e-8)
    assert theirs["lengthscale"].law.loc - ours["lengthscale"].law.loc == pytest.approx(np.log(1e3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adjust": "curvture"}, "Did you mean 'curvature'"),
        ({"priors": {"scael": dist.HalfNormal(1.0)}}, "Did you mean 'scale'"),
        ({"priors": {"nugget": dist.Uniform(0.0, 1.0)}}, "was fixed"),
        ({"priors": {"scale": 1.0}}, "NumPyro distribution"),
        ({"priors": {"scale": dist.Uniform(-2.0, -1.0)}}, "no valid value"),
        ({"priors": {"scale": dist.HalfNormal(np.ones(2))}}, "has shape"),
        ({"draws": 0}, "draws"),
        ({"key": 0}, "random key"),
    ],
)
def test_bad_options_are_refused(page, options, message):
    with pytest.raises(sk.InputError, match=message):
        sk.sample_posterior(page["result"], **{"key": KEY} | options)


def test_the_uncertainty_of_another_fit_is_refused(page):
    coast, hills, _ = page["regions"].values()
    with pytest.raises(sk.InputError, match="another fit"):
        sk.sample_posterior(coast.result, key=KEY, uncertainty=hills)
