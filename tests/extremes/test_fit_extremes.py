"""`fit_extremes` as its users meet it. Nearly all fits have one shape, which is compiled once."""

import dataclasses
import inspect
import json
import shlex
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import threadpoolctl
from helpers import error
from matplotlib.figure import Figure
from scipy import stats

import jaxsk as sk
from jaxsk import plots
from jaxsk._backend.blas import one_blas_thread
from jaxsk.bayes.partitioned import checks, fit, predictive, start
from jaxsk.bayes.partitioned.chain import Chain
from jaxsk.bayes.partitioned.priors import numbers_of
from jaxsk.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:The (chains|effective):jaxsk.InputWarning")

KEY, DAYS, SITES, TARGETS = jax.random.key(0), 24, 30, 16
SAVED = Path(__file__).parents[1] / "io" / "extremes-1.jaxsk"
MODEL = sk.PartitionedSkewT(sk.Exponential(), knots=3, region=[(-50, 150), (0, 100)])
TRUTH = {"loc": 40.0, "beta": [4.0], "scale": 5.0, "skew": 1.5, "df": 6.0}
TRUTH |= {"nugget": 0.2, "lengthscale": 30.0}


@pytest.fixture(scope="module")
def whole():
    """In kilometres, with two sites 2 m apart, a day with no value and a day with no high one."""
    rng = np.random.default_rng(0)
    x, y = 100 * rng.random((2, SITES + TARGETS))
    x[1], y[1] = x[0] + 0.002, y[0]
    sites = sk.Sites(x=x, y=y, covariates={"heat": rng.normal(size=(DAYS, len(x)))})
    values = np.array(sk.simulate(MODEL.replace(**TRUTH), sites, key=KEY, draws=DAYS).values)
    values[3], values[5, :SITES] = np.nan, np.minimum(values[5, :SITES], 42.0)
    values[rng.random(values.shape) < 0.05] = np.nan
    return sk.Data(values, sites, name="ozone", replicate_labels=range(1, DAYS + 1))


@pytest.fixture(scope="module")
def data(whole):
    return whole.at(slice(SITES))


@pytest.fixture(scope="module")
def held(whole):
    return whole.at(slice(SITES, None))


def short(data, model=MODEL, **options):
    usual = {"key": KEY, "threshold": 45.0, "draws": 4, "warmup": 4, "chains": 1, "start": "quick"}
    return sk.fit_extremes(model, data, **usual | options)


@pytest.fixture(scope="module")
def posterior(data):
    with warnings.catch_warnings(action="ignore", category=sk.InputWarning):
        return short(data, draws=50, warmup=80, chains=2, keep=40)


@pytest.fixture(scope="module")
def prediction(posterior, held):
    return posterior.predict(held.sites, key=KEY)


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


def test_sweeps_have_one_blas_thread_and_the_caller_keeps_two(data, monkeypatch):
    sweep, found = Chain.sweep, set()

    def watched(chain, **options):
        found.update(blas_threads())
        return sweep(chain, **options)

    monkeypatch.setattr(Chain, "sweep", watched)
    with threadpoolctl.threadpool_limits(2):
        short(data).extend(4)
        assert found == {1}
        assert blas_threads() == {2}


def test_jobs_that_overlap_give_the_blas_threads_back_when_both_have_ended():
    with threadpoolctl.threadpool_limits(2):
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert blas_threads() == {1}
        assert blas_threads() == {2}


def test_awkward_days_and_sites_still_recover_the_truth(posterior, data):
    assert posterior.samples["beta"].shape == (100, 1)
    for name, value in TRUTH.items():
        draws = posterior.samples[name]
        assert abs(draws.mean() - np.mean(value)) < 3.5 * draws.std(), name
    assert posterior.samples["beta"].std() < 0.5
    states, hidden = posterior.states, data.values[~(data.values > 45)]
    assert np.isfinite(states.imputed).all()
    assert states.imputed[:, hidden <= 45].max() <= 45 < states.imputed[:, np.isnan(hidden)].max()
    cells = nearest(data.sites.points, states.knots)
    assert (cells[..., None] != np.arange(3)).all(axis=2).any()  # some cell was empty


def test_chains_start_with_opposite_skews_and_the_warm_up_leaves_the_wrong_one(posterior, data):
    with pytest.warns(sk.InputWarning, match="skews of opposite signs"):
        unwarmed = short(data, chains=2, warmup=0, start=MODEL.replace(**TRUTH | {"skew": -2.0}))
    assert np.sign(unwarmed.samples["skew"]).tolist() == [-1] * 4 + [1] * 4
    assert not unwarmed.converged
    assert posterior.samples["skew"].min() > 0


def test_what_a_posterior_tells(posterior, data):
    text = posterior.summary()
    assert (
        f"{np.sum(data.values <= 45)} of {data.n_observed} values censored at or below 45" in text
    )
    assert "beta[heat]" in text
    rates = posterior.acceptance
    assert rates.keys() == {"knots", "partitions", "gradient"}
    assert 0.1 < rates["knots"] < 0.7
    assert min(rates["partitions"], rates["gradient"]) > 0.5
    assert posterior.params["df"] == pytest.approx(posterior.samples["df"].mean())
    assert posterior.to_arviz().posterior["beta"].shape == (2, 50, 1)


def test_a_posterior_serves_where_its_model_does(posterior, data):
    again = [short(data, start=each).entries for each in (posterior, posterior.model)]
    assert np.array_equal(*again)
    chi = [sk.model_tail_dependence(each, [10.0], 1) for each in (posterior, posterior.model)]
    assert chi[0].equals(chi[1])
    trend = data.sites.covariates @ posterior.params["beta"]
    plain = sk.tail_dependence(data.with_values(data.values - trend))
    assert sk.tail_dependence(posterior).equals(plain)


def test_other_units_give_the_same_draws(data):
    x, y = 1000 * data.sites.points.T + 5e6
    sites = sk.Sites(x=x, y=y, covariates={"heat": 50 * data.sites.covariates[..., 0]})
    model = dataclasses.replace(MODEL, region=[(4.95e6, 5.15e6), (5e6, 5.1e6)])
    ours = short(data).samples
    theirs = short(sk.Data(1e-8 * (data.values + 300), sites), model, threshold=345e-8).samples
    theirs["loc"] -= 300e-8
    factors = {"loc": 1e-8, "scale": 1e-8, "beta": 1e-8 / 50, "lengthscale": 1000}
    for name, draws in ours.items():
        assert error(theirs[name] / factors.get(name, 1), draws) < 1e-7, name


def test_censored_values_leave_no_trace_and_a_quantile_is_a_threshold(data, monkeypatch):
    fitted = []

    def pairwise(model, data, **options):
        fitted.append(data)
        return SimpleNamespace(model=model.replace(loc=np.nanmean(data.values)), message="")

    monkeypatch.setattr(start, "fit", pairwise)
    level = np.nanquantile(data.values, 0.7)
    floored = data.with_values(np.where(data.values <= level, -1e15, data.values))
    by_share = short(data, threshold=None, threshold_quantile=0.7, start="pairwise")
    assert by_share.threshold == level
    assert np.array_equal(
        by_share.entries, short(floored, threshold=level, start="pairwise").entries
    )
    assert np.array_equal(fitted[0].censored < 0, data.values <= level)


def test_a_saved_run_goes_on_as_if_it_had_not_stopped(data, tmp_path):
    priors = {"df": dist.LogNormal(2.0, 0.5)}
    whole = short(data, draws=12, chains=2, keep=6, priors=priors)
    sk.save(short(data, chains=2, keep=6, priors=priors), tmp_path / "p")
    longer = sk.load(tmp_path / "p").extend(8, priors=priors)
    assert error(longer.entries, whole.entries) < 1e-9
    assert longer.summary() == whole.summary()
    assert np.abs(longer.states.rows - whole.states.rows).max() <= 1
    same = longer.states.rows == whole.states.rows
    assert same.sum() == 4  # one from each part of each chain
    assert error(longer.states.imputed[same], whole.states.imputed[same]) < 1e-9
    for other in (None, {"df": dist.LogNormal(2.000001, 0.5)}):
        with pytest.raises(sk.InputError, match=r"df had LogNormal\(loc=2, scale=0.5\)"):
            longer.extend(priors=other)
    with pytest.raises(sk.InputError, match="to have 20 draws at least"):
        longer.extend(8, max_draws=15, priors=priors)


def test_priors_are_known_again_in_a_process_that_orders_their_leaves_otherwise(monkeypatch):
    def numbers(a, b):
        law = dist.TransformedDistribution(dist.Beta(a, b), dist.transforms.AffineTransform(2, 9))
        return numbers_of({"df": law}).tolist()

    before, fields = numbers(2.0, 5.0), dist.Distribution.gather_pytree_data_fields.__func__
    backwards = classmethod(lambda cls: fields(cls)[::-1])
    monkeypatch.setattr(dist.Distribution, "gather_pytree_data_fields", backwards)
    assert before == numbers(2.0, 5.0) != numbers(5.0, 2.0)


def test_a_run_that_does_not_converge_stops_at_its_limit(data):
    with pytest.warns(sk.InputWarning, match="Stopped at the limit of 13 draws"):
        assert short(data, max_draws=13).entries.shape[1] == 13


def test_ctrl_c_keeps_the_draws_so_far(data, held, monkeypatch):
    sweep, left = Chain.sweep, iter(range(10))

    def interrupted(chain, **options):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return sweep(chain, **options)

    monkeypatch.setattr(Chain, "sweep", interrupted)
    with pytest.warns(sk.InputWarning, match="Interrupted after 6 of 1,000 draws"):
        found = short(data, draws=1000)
    assert np.isfinite(found.predict(held.sites).mean).all()
    with pytest.raises(KeyboardInterrupt):  # there is nothing to keep in the warm-up
        short(data)


@pytest.fixture(scope="module")
def on_the_sphere():
    rng = np.random.default_rng(1)
    sites = sk.Sites(lon=rng.uniform(170, 190, 12), lat=rng.uniform(-10, 10, 12))
    model = sk.Gaussian(sk.Exponential(800.0), loc=3.0, scale=2.0, nugget=0.1)
    options = {
        "fixed": ["scale", "nugget", "lengthscale"],
        "priors": {"loc": dist.Normal(0.0, 1.0)},
    }
    return model, sk.simulate(model, sites, key=KEY, draws=4), options


def test_a_gaussian_field_on_the_sphere_has_its_exact_posterior(on_the_sphere):
    model, data, options = on_the_sphere
    sites, pairs = data.sites, np.indices((12, 12))
    found = short(data, model, threshold=None, draws=600, warmup=40, start="pairwise", **options)
    covariance = 4 * (0.9 * np.exp(-sites.distance(*pairs) / 800) + 0.1 * np.eye(12))
    weights = np.linalg.solve(covariance, np.ones(12))
    precision = 1 + 4 * weights.sum()
    exact = stats.norm((data.values @ weights).sum() / precision, precision**-0.5)
    assert stats.kstest(found.samples["loc"], exact.cdf).pvalue > 0.001


def test_a_run_goes_on_until_it_has_converged_unless_its_draws_are_given(on_the_sphere):
    model, data, options = on_the_sphere
    options = options | {"threshold": None, "warmup": 20}
    assert inspect.signature(sk.fit_extremes).parameters["draws"].default is fit.DEFAULT_DRAWS
    found = short(data, model, draws=type(fit.DEFAULT_DRAWS)(20), **options)
    assert not found.faults()
    assert 20 < found.entries.shape[1] < 1000
    assert short(data, model, draws=20, **options).entries.shape[1] == 20


def nearest(points, knots):
    return np.linalg.norm(points[:, None] - knots[..., None, :, :], axis=-1).argmin(axis=-1)


def test_prediction_is_the_mixture_of_each_states_kriging(posterior, prediction, whole, data):
    points, heat = whole.sites.points, whole.sites.covariates[..., 0]
    distance, means, sds = np.linalg.norm(points[:, None] - points, axis=-1), [], []
    for row, sigma, z, knots, imputed in zip(*posterior.states, strict=True):
        p = {name: draws[row] for name, draws in posterior.samples.items()}
        sigma, z = (np.take_along_axis(each, nearest(points, knots), 1) for each in (sigma, z))
        centre, values = p["loc"] + p["beta"] * heat + p["skew"] * z, data.values.copy()
        values[~(values > 45)] = imputed
        c = np.where(distance > 0, (1 - p["nugget"]) * np.exp(-distance / p["lengthscale"]), 1)
        weights = np.linalg.solve(c[:SITES, :SITES], c[:SITES, SITES:])
        g = (values - centre[:, :SITES]) / sigma[:, :SITES]
        means.append(centre[:, SITES:] + sigma[:, SITES:] * (g @ weights))
        sds.append(sigma[:, SITES:] * np.sqrt(1 - np.sum(weights * c[:SITES, SITES:], axis=0)))
    parts = stats.norm(np.array(means), np.array(sds))
    assert error(prediction.mean, np.mean(means, axis=0)) < 1e-10
    assert error(prediction.exceedance(60), parts.sf(60).mean(axis=0)) < 1e-10
    assert error(parts.cdf(prediction.quantile(0.99)).mean(axis=0), 0.99) < 1e-10
    assert abs(np.mean(prediction.sample(KEY, 400) > prediction.quantile(0.8)) - 0.2) < 0.01


def test_scores_and_the_map(prediction, held):
    found = sk.scores(prediction, held, thresholds=[55, 60], quantiles=[0.9])
    share = np.mean(held.values[~np.isnan(held.values)] > 55)
    assert found["brier"][0] < 0.8 * share * (1 - share)
    assert 0.82 < found["coverage90"] < 0.97
    assert len(prediction.to_frame(quantiles=[0.9], exceedance=[60])) == DAYS * TARGETS
    chances = prediction.exceedance(55)
    for options, shown in [({"replicate": 2}, chances[1]), ({"average": True}, chances.mean(0))]:
        ax = plots.exceedance(prediction, 55, Figure().add_subplot(), **options)
        assert error(ax.collections[0].get_array(), shown) < 1e-12


def test_batches_and_counts_of_targets_change_nothing(posterior, prediction, held, monkeypatch):
    monkeypatch.setattr(predictive, "_PARTS", 7 * 40 * DAYS)
    batched = posterior.predict(held.sites[::-1])
    levels = np.linspace(40, 60, TARGETS)
    assert error(batched.exceedance(levels[::-1])[:, ::-1], prediction.exceedance(levels)) < 1e-12
    assert posterior.predict(held.at(slice(1))).quantile([0.5, 0.9]).shape == (2, DAYS, 1)
    assert posterior.predict(held.sites[:0]).exceedance(50).shape == (DAYS, 0)
    with pytest.raises(sk.InputError, match="uses the covariate 'heat'"):
        posterior.predict(sk.Sites(x=[1.0], y=[1.0]))


def test_saving_and_loading(posterior, prediction, held, tmp_path):
    sk.save(posterior, tmp_path / "p")
    again = sk.load(tmp_path / "p")
    assert again.summary() == posterior.summary()
    assert np.array_equal(again.predict(held.sites).exceedance(55), prediction.exceedance(55))
    states = posterior.states._replace(imputed=posterior.states.imputed[:, 1:])
    sk.save(dataclasses.replace(posterior, states=states), tmp_path / "p")
    with pytest.raises(sk.InputError, match="do not belong"):
        sk.load(tmp_path / "p")
    sk.save(dataclasses.replace(posterior, entries=-posterior.entries), tmp_path / "p")
    with pytest.raises(sk.InputError, match="outside its support"):
        sk.load(tmp_path / "p")
    checkpoint = posterior.checkpoint._replace(a=-posterior.checkpoint.a)
    sk.save(dataclasses.replace(posterior, checkpoint=checkpoint), tmp_path / "p")
    with pytest.raises(sk.InputError, match="do not belong"):
        sk.load(tmp_path / "p")


def test_a_file_of_the_first_release_still_loads(held):
    old = sk.load(SAVED)
    assert (old.threshold, old.model.knots, old.entries.shape) == (45, 3, (2, 10, 10))
    assert old.params["persistence_z"] == pytest.approx(old.samples["persistence_z"].mean())
    assert old.predict(held.sites).exceedance(55).mean() == pytest.approx(
        0.12877026148862736, rel=1e-9
    )
    with pytest.raises(sk.InputError, match="start=posterior"):
        old.extend()


def test_the_command(data, held, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data.to_frame().to_csv("data.csv", index=False)
    held.sites.to_frame().assign(replicate=lambda f: f["replicate"] + 1).to_csv("new.csv")
    command = shlex.split(
        "extremes data.csv --value ozone --x x --y y --replicate replicate --covariates heat "
        "--correlation exponential --knots 3 --threshold 45 --draws 4 --warmup 2 --start quick"
    )
    status = main([*command, "--prior", "df=LogNormal(3, 0.01)", "--json", "--save", "p"])
    report, saved = json.loads(capsys.readouterr().out), sk.load("p")
    assert status == (not report["converged"])
    assert report["params"]["df"] == saved.params["df"]
    assert saved.priors["df"] == "LogNormal(loc=3, scale=0.01) on (0, inf)"
    main(["extremes", "p", "--extend", "--draws", "5", "--prior", "df=LogNormal(3, 0.01)"])
    assert "2 × 9 draws" in capsys.readouterr().out
    predict = "predict p --at new.csv --replicate replicate --exceedance 55 --out out.csv"
    assert main(predict.split()) == 0
    assert pd.read_csv("out.csv")["exceedance_55"].between(0, 1).sum() == DAYS * TARGETS
    pd.read_csv("new.csv").iloc[: 2 * TARGETS : TARGETS].to_csv("two_days.csv")
    assert main(["predict", "p", "--at", "two_days.csv"]) == 0
    assert "name their column by --replicate" in capsys.readouterr().err
    for words, cause in [
        ([*command, "--prior", "df=Gama(2,1)"], "Did you mean 'Gamma'"),
        ([*command, "--prior", "df=Gamma(-2,1)"], "Cannot read the prior"),
        ([*predict.split(), "--neighbors", "3"], "is for a fit"),
        ([*predict.split(), "--spread"], "is for a fit"),
        (["extremes", "p", "--extend", "--warmup", "4"], "leave out --warmup"),
        (["extremes", "data.csv"], "by --value"),
        (["validate", "p"], "posterior of extremes"),
    ]:
        assert main(words) == 2
        assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"threshold": 500}, "above all the data"),
        ({"threshold": [40, 50]}, "one number"),
        ({"threshold": np.nan}, "one number"),
        ({"threshold_quantile": 0.9}, "not both"),
        ({"threshold": None, "threshold_quantile": 90}, "share below 1"),
        ({"model": dataclasses.replace(MODEL, knots=31)}, r"more knots \(31\) than sites \(30\)"),
        ({"model": sk.StudentT(sk.Exponential())}, "not StudentT"),
        ({"model": sk.MomentMatched(sk.StudentT(sk.Exponential()))}, "not MomentMatched"),
        ({"model": sk.Gaussian(sk.Anisotropic(sk.Exponential()))}, "distance alone"),
        ({"model": sk.Gaussian(sk.Exponential()), "autoregressive": True}, "has none"),
        ({"fixed": ["skw"]}, "Did you mean 'skew'"),
        ({"fixed": {"persistence_z": 1.5}, "autoregressive": True}, "outside its support"),
        ({"fixed": TRUTH}, "Every parameter is fixed"),
        ({"priors": {"range": dist.Normal()}}, "no parameter 'range'"),
        ({"priors": {"df": 4.0}}, "NumPyro distribution"),
        ({"start": "fast"}, "no start 'fast'"),
        ({"draws": 0}, "draws must be"),
        ({"draws": 9, "max_draws": 8}, "raise max_draws"),
        ({"key": 0}, "JAX random key"),
    ],
)
def test_bad_arguments_are_refused(data, options, cause):
    with pytest.raises(sk.InputError, match=cause):
        short(data, **options)


def test_bad_data_are_refused(data, monkeypatch):
    x, y = data.sites.points.T
    with pytest.raises(sk.InputError, match="single day"):
        short(sk.Data(data.values[0], sk.Sites(x=x, y=y)))
    with pytest.raises(sk.InputError, match="1 pair of sites"):
        short(data.at([0, 0, 2, 3, 4]), fixed={"nugget": 0})
    with pytest.raises(sk.InputError, match="explain the values exactly"):
        short(data.with_values(1 + 2 * data.sites.covariates[..., 0]), threshold=-9)
    with pytest.raises(sk.InputError, match="days in order"):
        labels = range(DAYS, 0, -1)
        short(sk.Data(data.values, data.sites, replicate_labels=labels), autoregressive=True)
    with pytest.warns(sk.InputWarning, match="give threshold_quantile=0.9"):
        checks.read_threshold(data, 0.9, None)
    monkeypatch.setattr("jaxsk._backend.memory.machine_memory", lambda: 10**5)
    with pytest.raises(sk.InputError, match="30 sites and 24 days would take"):
        short(data)


def test_chi_between_days_follows_the_persistence(posterior):
    """With one knot and φ near 1, two days are like two far sites that share their cell."""
    lag = sk.Lag(0, time=[1, 10**8])
    model = sk.PartitionedSkewT(sk.Exponential(), region=posterior.model.region, skew=2, df=4)
    names = "persistence_variance", "persistence_z", "persistence_knots"
    linked = dataclasses.replace(posterior, model=model, persistence=dict.fromkeys(names, 1 - 1e-6))
    shared = sk.model_tail_dependence(model, 1e3, 0.9)["chi"][0]
    np.testing.assert_allclose(
        sk.model_tail_dependence(linked, lag, 0.9)["chi"], [shared, 0.1], atol=0.015
    )
    # Three knots that fall anew each day keep a place's cell one time in three.
    model = dataclasses.replace(model, knots=3)
    moving = dataclasses.replace(
        linked, model=model, persistence=linked.persistence | {names[2]: 0.0}
    )
    chi = sk.model_tail_dependence(moving, lag[:1], 0.9)["chi"]
    np.testing.assert_allclose(chi, (shared + 2 * 0.1) / 3, atol=0.015)
    ax = plots.tail_dependence_in_time(posterior, Figure().subplots(), lags=2, level=0.8)
    assert any("fitted" in line.get_label() for line in ax.lines)
    with pytest.raises(sk.InputError, match="in space alone"):
        sk.model_tail_dependence(model, lag)
