"""The bootstrap, the comparison of models, and the tests of nested ones."""

import dataclasses
import importlib
import json
import math

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsk as sk
from jaxsk.cli import main
from jaxsk.uncertainty.estimate import Estimate
from jaxsk.uncertainty.nested import chi_squares_beyond

KEY = jax.random.key(0)
TRUTH = sk.Gaussian(sk.Exponential(0.06), loc=1.0, beta=[0.5], nugget=0.3)
X, Y, HEIGHT = np.random.default_rng(4).uniform(size=(3, 400))
SITES, BARE = sk.Sites(x=X, y=Y, covariates={"height": HEIGHT}), sk.Sites(x=X, y=Y)


def fitted(data, model=TRUTH, pairs=4, **options):
    return sk.fit(model, data, sk.Nearest(pairs), **options)


@pytest.fixture(scope="module")
def data():
    return sk.simulate(TRUTH, SITES, key=KEY, draws=3)


@pytest.fixture(scope="module")
def result(data):
    return fitted(data)


@pytest.fixture(scope="module")
def found(result):
    return sk.godambe(result, key=KEY, draws=64)


def test_refits_to_the_same_fields_agree_with_the_sandwich(result, found):
    refits = sk.bootstrap(result, key=KEY, draws=64)
    assert refits.n_failed == 0
    assert refits.samples["beta"].shape == (64, 1)
    assert refits.plic == pytest.approx(found.plic)
    for name, error in refits.std_errors.items():
        assert error == pytest.approx(refits.samples[name].std(axis=0, ddof=1))
        assert error == pytest.approx(found.std_errors[name], rel=0.25)
        assert np.abs(refits.samples[name].mean() - result.params[name]) < 0.6 * error


def test_a_bound_does_not_shorten_the_bootstrap_interval(result):
    model = result.model.replace(nugget=0.0)
    on_bound = dataclasses.replace(result, model=model, on_bound={"nugget": "lower"})
    refits = sk.bootstrap(on_bound, key=KEY, draws=48)
    nuggets = refits.samples["nugget"]
    assert 0.25 < np.mean(nuggets == 0) < 0.75
    # Half of a normal variable has half of its mean square.
    assert refits.std_errors["nugget"] == pytest.approx(np.sqrt(2 * np.mean(nuggets**2)))


def test_failed_refits_are_counted(result, monkeypatch):
    module = importlib.import_module("jaxsk.uncertainty.bootstrap")
    refit, outcomes = module.refit, iter([True, True, False] * 4 + [False] * 12)
    monkeypatch.setattr(module, "refit", lambda *a, **k: refit(*a, **k) if next(outcomes) else None)
    with pytest.warns(sk.InputWarning, match="4 of 12 refits did not converge"):
        refits = sk.bootstrap(result, key=KEY, draws=12)
    assert (refits.n_failed, len(refits.samples["loc"])) == (4, 8)
    with pytest.raises(sk.InputError, match="12 of 12 refits"):
        sk.bootstrap(result, key=KEY, draws=12)


def test_optimism_by_refits_is_the_trace_where_there_is_no_jump(result, found, monkeypatch):
    monkeypatch.setattr(Estimate, "has_jumps", True)
    refits = sk.godambe(result, key=KEY, draws=64)
    assert "refits" in refits.source
    assert refits.effective_parameters == pytest.approx(found.effective_parameters, rel=0.15)


def test_a_jump_takes_refits():
    model = sk.TwoPieceGaussian(sk.Exponential(0.05), skew=0.5)
    data = sk.simulate(model, BARE[:200], key=KEY)
    result = fitted(data, model, fixed="nugget")
    found = sk.godambe(result, key=KEY, draws=10)
    assert found.std_errors["loc"] == pytest.approx(found.samples["loc"].std(ddof=1))
    inverse = np.linalg.inv(found.H)
    np.testing.assert_allclose(inverse @ found.J @ inverse, found.cov, rtol=1e-6)
    assert "jumps in loc and beta" in found.summary()
    assert found.effective_parameters > 4
    with pytest.raises(sk.InputError, match="jumps in loc and beta"):
        sk.godambe(result, method="subsample")


def test_compare_ranks_by_plic(data, result, found):
    trendless = fitted(sk.Data(data.values, BARE), TRUTH.replace(beta=None))
    table = sk.compare({"flat": trendless, "trend": result}, key=KEY, draws=64)
    assert list(table.index) == ["trend", "flat"]
    assert table["delta_plic"].tolist() == [0, table["plic"].diff().iloc[1]]
    assert table.loc["trend", ["loglik", "plic", "blic"]].tolist() == [
        result.loglik,
        found.plic,
        found.blic,
    ]
    assert sk.compare({"trend": found}).equals(table.iloc[:1])


def test_compare_refuses_other_terms(data, result):
    pairs = result.pairs
    changes = {
        "different data": {"data": data.with_values(2 * data.values)},
        "different likelihoods": {"likelihood": "conditional"},
        "different pairs": {"pairs": pairs[1:], "n_pairs": len(pairs) - 1},
        "pairs or weights": {"pairs": pairs.with_weights(2.0)},
    }
    for message, change in changes.items():
        with pytest.raises(sk.InputError, match=message):
            sk.compare({"a": result, "b": dataclasses.replace(result, **change)}, key=KEY)
    turned = dataclasses.replace(result, pairs=sk.Pairs(pairs.j, pairs.i, pairs.distance)[::-1])
    table = sk.compare({"a": result, "b": turned}, key=KEY, draws=16)
    assert table["delta_plic"].max() < 1e-6
    with pytest.raises(sk.InputError, match="fits by name"):
        sk.compare([result], key=KEY)


def test_wald_agrees_with_the_intervals(found):
    for name, ends in found.intervals(0.9).items():
        for end in ends:
            assert sk.wald_test(found, **{name: end}).p_value == pytest.approx(0.1)
    joint = sk.wald_test(found, loc=1.0, **{"beta[height]": 0.5})
    change = np.array([found.result.params["loc"] - 1, found.result.params["beta"][0] - 0.5])
    assert joint.statistic == pytest.approx(change @ np.linalg.solve(found.cov[:2, :2], change))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"nugget": 0}, "nugget=0 is on or beyond a bound.*likelihood_ratio_test"),
        ({"lengthscale": math.inf}, "on or beyond a bound"),
        ({"scael": 1}, "Did you mean 'scale'"),
        ({"beta": [1, 2]}, "one number"),
        ({}, "Name the values"),
    ],
)
def test_wald_refuses(found, values, message):
    with pytest.raises(sk.InputError, match=message):
        sk.wald_test(found, **values)


def test_weighted_chi_squares():
    assert chi_squares_beyond(30.0, np.array([2.0])) == pytest.approx(stats.chi2.sf(15, 1))
    # Each pair of equal weights is an exponential variable.
    for x in (1.0, 20.0, 100.0):
        exact = (5 * math.exp(-x / 10) - math.exp(-x / 2)) / 4
        assert chi_squares_beyond(x, np.array([5.0, 5, 1, 1])) == pytest.approx(exact, rel=5e-3)


def test_the_calibrated_ratio_agrees_with_wald(data, result, found):
    """Two errors from the estimate, where the raw χ² law would reject by far."""
    slope = result.params["beta"][0] - 2 * found.std_errors["beta"][0]
    rest = data.values - slope * HEIGHT
    smaller = fitted(sk.Data(rest, BARE), TRUTH.replace(beta=None))
    test = sk.likelihood_ratio_test(smaller, fitted(sk.Data(rest, SITES)), key=KEY, draws=64)
    assert test.method == "weighted chi-squares"
    assert test.p_value == pytest.approx(2 * stats.norm.sf(2), rel=0.1)
    assert stats.chi2.sf(test.statistic, 1) < 1e-3
    with pytest.raises(sk.InputError, match="smaller model first"):
        sk.likelihood_ratio_test(result, result, key=KEY)


def test_a_bound_takes_the_bootstrap(data, result):
    without = fitted(data, TRUTH.replace(nugget=0.0), fixed="nugget")
    test = sk.likelihood_ratio_test(without, result, key=KEY, draws=9)
    assert (test.method, test.p_value) == ("bootstrap", 0.1)
    assert "nugget=0 is on or beyond a bound" in repr(test)


def test_no_skew_is_a_singular_point():
    model = sk.SkewGaussian(sk.Exponential(0.05), skew=3.0)
    data, fixed = sk.simulate(model, BARE, key=KEY), ["nugget", "lengthscale"]
    skewed = fitted(data, model, fixed=fixed)
    with pytest.raises(sk.InputError, match="singular at skew=0"):
        sk.wald_test(sk.godambe(skewed, key=KEY, draws=16), skew=0)
    plain = fitted(data, sk.Gaussian(model.latent), fixed=fixed)
    test = sk.likelihood_ratio_test(plain, skewed, key=KEY, draws=9)
    assert (test.method, test.p_value) == ("bootstrap", 0.1)
    assert "singular at skew=0" in test.notes[0]


@pytest.fixture
def command(data, tmp_path):
    data.to_frame().to_csv(tmp_path / "data.csv", index=False)
    options = "--value value --x x --y y --covariates height --replicate replicate --nearest 4"
    return [str(tmp_path / "data.csv"), *options.split(), "--draws", "64"]


def test_fit_prints_errors(command, found, capsys):
    texts = []
    for extra in ([], [], ["--seed", "1"]):
        assert main(["fit", *command, "--errors", "--json", *extra]) == 0
        texts.append(capsys.readouterr().out)
    assert texts[0] == texts[1] != texts[2]
    assert json.loads(texts[0])["plic"] == pytest.approx(found.plic, abs=30)
    assert main(["fit", *command, "--errors"]) == 0
    assert "std error" in capsys.readouterr().out


def test_compare_takes_models_or_saved_fits(command, data, result, tmp_path, capsys):
    models = ["--models", "gaussian", "moment-matched-tukey-h"]
    fixed = [f"--fix={each}" for each in ("tail=0.2", "nugget=0.3", "lengthscale=0.06")]
    assert main(["compare", *command, *models, *fixed, "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert [row["model"] for row in rows] == models[1:]
    assert main(["compare", *command, *models, "--fix", "tial=0.2"]) == 2
    assert "Did you mean 'tail'" in capsys.readouterr().err

    paths = [str(tmp_path / name) for name in ("without.jaxsk", "with.jaxsk")]
    sk.save(fitted(data, TRUTH.replace(nugget=0.0), fixed="nugget"), paths[0])
    sk.save(result, paths[1])
    assert main(["compare", *paths]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()[1:]] == paths[::-1]
    assert main(["compare", command[0]]) == 2


def test_a_region_of_few_ranges_gets_intervals_that_reach_towards_longer_ones():
    x, y = np.random.default_rng(0).random((2, 300))
    key, sites = jax.random.key(0), sk.Sites(x=x, y=y)
    for lengthscale, is_small in [(0.02, False), (0.2, True)]:
        data = sk.simulate(sk.Gaussian(sk.Exponential(lengthscale)), sites, key=key)
        result = sk.fit(sk.Gaussian(sk.Exponential()), data, sk.Nearest(4), fixed="nugget")
        ours, plain = (sk.godambe(result, key=key, calibrate=c) for c in (True, False))
        assert ours.std_errors == plain.std_errors
        assert (ours.intervals() != plain.intervals()) == is_small
    for name in ("loc", "lengthscale"):
        assert ours.intervals()[name][1] > plain.intervals()[name][1]
        for end in ours.intervals()[name]:
            assert sk.wald_test(ours, **{name: end}).p_value == pytest.approx(0.05)
