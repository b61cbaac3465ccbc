"""Every function of the package on copulas, with a user's own margin among them."""

import json
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from margin_examples import MARGINS, LogLogistic, example
from scipy import stats

import jaxsk as sk
from jaxsk import margins
from jaxsk.cli import main

KEY, LATENT = jax.random.key(0), sk.Exponential(0.08)


def scattered(n=400, exposure=False, **more):
    rng = np.random.default_rng(0)
    x, y = rng.random((2, n))
    sizes = rng.integers(1, 9, n) if exposure else None
    return sk.Sites(x=x, y=y, covariates={"c": rng.normal(size=n)}, exposure=sizes, **more)


def below(data, share):
    """The data with their lowest values reported as a limit."""
    limit = np.quantile(data.values, share)
    return sk.Data(np.maximum(data.values, limit), data.sites, censored=-1 * (data.values < limit))


def unfitted(margin):
    inner = getattr(margin, "margin", None)
    return type(margin)() if inner is None else margins.ZeroInflated(type(inner)())


@pytest.mark.parametrize("name", MARGINS)
def test_a_default_start_finds_the_truth_and_the_fit_is_saved(name, tmp_path):
    margin = example(name)
    truth = sk.Copula(LATENT, margin, beta=[0.4], nugget=0.2)
    data = sk.simulate(truth, scattered(exposure=margin.is_discrete), key=KEY, draws=20)
    result = sk.fit(sk.Copula(sk.Exponential(), unfitted(margin)), data)
    assert result.converged
    for own, value in truth.params.items():
        np.testing.assert_allclose(result.params[own], value, rtol=0.2, atol=0.05, err_msg=own)
    sk.save(result, tmp_path / "fit.jaxsk")
    again = sk.load(tmp_path / "fit.jaxsk")
    assert str(again.summary()) == str(result.summary())
    np.testing.assert_array_equal(again.data.sites.exposure, data.sites.exposure)


def cases():
    sites, counted = scattered(), scattered(exposure=True)
    return {
        "own": (LogLogistic(loc=0.4, scale=0.3), sites, 0),
        "counts": (example("NegativeBinomial"), counted, 0),
        "zeros": (example("ZeroInflated/Gamma"), sites, 0),
        "limits": (example("LogNormal"), sites, 0.4),
    }


@pytest.mark.parametrize("case", cases())
def test_every_verb(case, tmp_path):
    margin, sites, share = cases()[case]
    truth = sk.Copula(LATENT, margin, beta=[0.4], nugget=0.2)
    data = sk.simulate(truth, sites, key=KEY)
    data = below(data, share) if share else data
    start = sk.Copula(sk.Exponential(), unfitted(margin))
    result, joint = sk.fit(start, data), sk.fit(start, data, likelihood="vecchia")
    assert result.converged and joint.converged
    with jax.enable_x64():
        assert sk.loglik(result.model, data, result.pairs) == pytest.approx(result.loglik)
        terms = sk.vecchia_terms(joint.model, data)
        assert sk.loglik(joint.model, data, terms, "vecchia") == pytest.approx(
            joint.loglik, abs=0.5
        )

    for fit in (result, joint):
        errors = sk.godambe(fit, key=KEY, draws=50)
        for name, value in truth.params.items():
            assert np.all(np.abs(fit.params[name] - value) < 4 * errors.std_errors[name]), name
    refits = sk.bootstrap(result, key=KEY, draws=12)
    assert 0.4 < refits.std_errors["beta"] / errors.std_errors["beta"] < 3
    plain = sk.fit(start.replace(beta=[0.0]), data, fixed="beta")
    assert sk.compare({"plain": plain, "full": result}, key=KEY, draws=50).index[0] == "full"

    scores = sk.cross_validate(joint, thresholds=np.quantile(data.values, 0.7))
    assert stats.kstest(scores["pit"], "uniform").pvalue > 1e-3
    assert scores["crps"] < sk.cross_validate(plain)["crps"]
    assert sk.cross_validate(joint, 2, KEY)["crps"] > scores["crps"]
    targets = sk.grid(data, 8, covariates={"c": 0.0})
    prediction = joint.predict(targets)
    assert np.all(prediction.cdf(-1e-9) == 0) and np.all(prediction.mean > 0)
    drawn = joint.simulate_conditional(targets, key=KEY, draws=200).values
    assert np.mean(drawn <= prediction.quantile(0.9)) > 0.87

    sk.save(joint, tmp_path / "fit.jaxsk")
    again = sk.load(tmp_path / "fit.jaxsk", classes=[LogLogistic])
    np.testing.assert_array_equal(again.predict(targets).mean, prediction.mean)
    assert len(sk.plots.overview(joint).subfigs) == 2
    plt.close("all")


@pytest.mark.parametrize("case", ["own", "limits"])
def test_a_posterior_holds_the_fit(case):
    margin, sites, share = cases()[case]
    data = sk.simulate(sk.Copula(LATENT, margin, beta=[0.4]), sites[:150], key=KEY)
    data = below(data, share) if share else data
    result = sk.fit(sk.Copula(sk.Exponential(), unfitted(margin)), data, sk.Nearest(3), "nugget")
    posterior = sk.sample_posterior(result, key=KEY, draws=150, warmup=100, chains=1)
    for name, (low, high) in posterior.intervals().items():
        assert np.all((low < result.params[name]) & (result.params[name] < high)), name


def test_the_full_likelihood_is_that_of_dense_algebra():
    sites = scattered(60)
    data = sk.simulate(sk.Copula(LATENT, example("Gamma"), beta=[0.4], nugget=0.2), sites, key=KEY)
    start = sk.Copula(sk.Exponential(), margins.Gamma())
    full = sk.fit(start, data, likelihood="full")
    p = full.params
    mean = np.exp(p["loc"] + sites.covariates @ p["beta"])
    law = stats.gamma(p["concentration"], scale=mean / p["concentration"])
    g, h = stats.norm.ppf(law.cdf(data.values)), sites.distance(*np.indices((60, 60)))
    matrix = (1 - p["nugget"]) * np.exp(-h / p["lengthscale"]) + p["nugget"] * np.eye(60)
    jacobian = np.sum(law.logpdf(data.values) - stats.norm.logpdf(g))
    assert full.loglik == pytest.approx(stats.multivariate_normal(cov=matrix).logpdf(g) + jacobian)
    joint = sk.fit(start, data, likelihood=sk.likelihoods.Vecchia(59))
    assert joint.loglik == pytest.approx(full.loglik, abs=1e-4)


@pytest.mark.parametrize(
    "field",
    [
        sk.StudentT(LATENT, df=4),
        sk.SkewGaussian(LATENT, skew=2.0),
        sk.TwoPieceGaussian(LATENT, skew=0.5),
        sk.ChiSquare(LATENT, df=2),
    ],
    ids=lambda field: type(field).__name__,
)
def test_another_dependence_is_recovered_and_predicts(field):
    truth = sk.Copula(field, example("Weibull"), beta=[0.4])
    data = sk.simulate(truth, scattered(), key=KEY, draws=12)
    start = sk.Copula(type(field)(sk.Exponential()), margins.Weibull())
    result = sk.fit(start, data, sk.Nearest(4), fixed="nugget")
    assert result.converged
    for name, value in truth.params.items():
        np.testing.assert_allclose(result.params[name], value, rtol=0.35, err_msg=name)
    train, test = data.at(np.arange(360)), data.at(np.arange(360, 400))
    pit = sk.scores(sk.predict(truth, train, test.sites, neighbors=8), test)["pit"]
    assert stats.kstest(pit.ravel(), "uniform").pvalue > 1e-3


def test_counts_in_space_and_time_with_anisotropy_in_single_precision():
    rng = np.random.default_rng(0)
    x, y = np.tile(rng.random((2, 150)), 10)
    sites = sk.Sites(x=x, y=y, time=np.repeat(np.arange(10.0), 150))

    def model(space, time, margin):
        return sk.Copula(sk.Separable(space, time), margin)

    space = sk.Anisotropic(sk.Exponential(0.15), angle=30, ratio=2)
    truth = model(space, sk.Exponential(1.5), margins.Poisson(loc=1.0))
    data = sk.simulate(truth, sites, key=KEY, draws=3)
    start = model(sk.Anisotropic(sk.Exponential()), sk.Exponential(), margins.Poisson())
    double, single = (
        sk.fit(start, data, sk.Cutoff(0.1, time=1), "nugget", dtype=dtype)
        for dtype in ("float64", "float32")
    )
    for name, value in truth.params.items():
        np.testing.assert_allclose(double.params[name], value, rtol=0.25, err_msg=name)
        np.testing.assert_allclose(single.params[name], double.params[name], rtol=0.01)
    prediction = double.predict(sites[-150:])
    np.testing.assert_array_equal(prediction.mean, data.values[:, -150:])


@pytest.mark.parametrize("family", [sk.Gaussian, sk.TukeyGH])
def test_a_transform_of_a_gaussian_field_takes_limits(family):
    truth = sk.Gaussian(LATENT, loc=2.0, beta=[0.4], nugget=0.2)
    data = below(sk.simulate(truth, scattered(), key=KEY, draws=10), 0.4)
    result = sk.fit(family(sk.Exponential()), data)
    for name, value in truth.params.items():
        np.testing.assert_allclose(result.params[name], value, rtol=0.15, atol=0.03, err_msg=name)


@pytest.mark.parametrize(
    ("margin", "values", "words"),
    [
        (margins.Poisson(), {3: -1}, r"3.*negative"),
        (margins.NegativeBinomial(), {3: 1.5, 7: 0.2}, r"3.*7.*whole number"),
        (margins.Binomial(), {3: 9}, r"3.*trials"),
        (margins.Gamma(), {3: 0}, r"3.*ZeroInflated"),
        (margins.LogNormal(), {3: -2}, r"3.*support"),
        (margins.ZeroInflated(margins.Gamma()), {3: -2}, r"3.*negative"),
    ],
)
def test_an_impossible_value_is_refused_by_its_row(margin, values, words):
    z = 1.0 + np.arange(20) % 3
    z[list(values)] = list(values.values())
    data = sk.Data(z, sk.Sites(x=np.arange(20), exposure=4 if margin.is_discrete else None))
    for verb in (sk.fit, lambda *both: sk.predict(*both, data.sites)):
        with pytest.raises(sk.InputError, match=words):
            verb(sk.Copula(LATENT, margin), data)


def test_intervals_need_gaussian_dependence_and_some_values():
    t, sites, z = sk.StudentT(LATENT), sk.Sites(x=np.arange(20)), np.arange(20.0)
    with pytest.raises(sk.InputError, match="Gaussian dependence"):
        sk.Copula(t, margins.Poisson())
    with pytest.raises(sk.InputError, match="Gaussian dependence"):
        sk.fit(sk.Copula(t, margins.ZeroInflated(margins.Gamma())), sk.Data(z, sites))
    with pytest.raises(sk.InputError, match="Gaussian dependence"):
        sk.fit(t, sk.Data(z, sites, censored=-1 * (z < 3)))
    with pytest.raises(sk.InputError, match=r"All values .* are censored"):
        sk.fit(sk.Gaussian(LATENT), sk.Data(z, sites, censored=-np.ones(20, int)))


def test_a_margin_whose_density_and_cdf_disagree_is_refused():
    class Careless(LogLogistic):
        def logpdf(self, z):
            return jax.scipy.stats.logistic.logpdf(jax.numpy.log(z), self.loc, self.scale)

    with pytest.raises(sk.InputError, match="disagree"):
        sk.fit(sk.Copula(LATENT, Careless()), sk.Data(1.0 + np.arange(400), scattered()))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda z: np.maximum(z - np.quantile(z, 0.1), 0), "ZeroInflated"),
        (lambda z: np.maximum(z, np.quantile(z, 0.1)), "censored="),
        (lambda z: np.floor(z / 2), "NegativeBinomial"),
        (lambda z: 1.0 * (z > 1), "Binomial"),
    ],
)
def test_a_continuous_family_names_the_margin_for_its_ties(change, words):
    data = sk.simulate(sk.Copula(LATENT, example("Gamma")), scattered(), key=KEY)
    notes = sk.fit(sk.Gaussian(sk.Exponential()), data.with_values(change(data.values))).notes
    assert any(words in note for note in notes)
    assert not any("equal" in note for note in sk.fit(sk.Gaussian(sk.Exponential()), data).notes)


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        with warnings.catch_warnings():
            assert main(line.split()) == 0
        return capsys.readouterr().out

    run(
        "simulate --random 400 --margin zero-inflated-gamma --set zero=0.3 --set loc=1 "
        "--set concentration=2 --set lengthscale=0.05 --out rain.csv"
    )
    columns = "--value value --x x --y y"
    assert "zero-inflated-gamma" in run(f"explore rain.csv {columns}")
    found = json.loads(run(f"fit rain.csv {columns} --margin ZeroInflatedGamma --json --save f"))
    for name, value in {"zero": 0.3, "loc": 1, "concentration": 2}.items():
        assert found["params"][name] == pytest.approx(value, rel=0.3)
    run("predict f --grid 5 --exceedance 0 --out map.csv")
    assert pd.read_csv("map.csv").iloc[:, -1].between(0.05, 1).all()
    assert 0.85 < json.loads(run("validate f --json"))["coverage90"] < 0.95

    table = pd.read_csv("rain.csv").assign(area=2.0)
    table.assign(value=table["value"].round()).to_csv("counts.csv", index=False)
    counts = f"counts.csv {columns} --exposure area"
    assert "per exposure" in run(f"explore {counts} --plot counts.png")
    ranks = json.loads(run(f"compare {counts} --margins poisson negative-binomial --json"))
    assert next(iter(ranks[0].values())) == "negative-binomial"
    table.assign(value=table["value"].mask(table["value"] < 1, "<1")).to_csv("low.csv", index=False)
    assert "limits" in run(f"explore low.csv {columns} --censored")
    assert "censored" in run(f"fit low.csv {columns} --censored --margin log-normal")
    assert main(f"fit low.csv {columns} --censored --margin gama".split()) == 2
    assert "gamma" in capsys.readouterr().err
