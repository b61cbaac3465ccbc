"""Fits of maxima: the Swiss rainfall beside other programs, and all that takes such a fit."""

import functools
import json
import shlex

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, data_file
from scipy import stats

import jaxsk as sk
from jaxsk.cli import main

KEY, ALL = jax.random.key(0), sk.Cutoff(1000.0)
TRENDS = {"loc": sk.Linear("x", "y"), "scale": sk.Linear("x", "y", link="identity")}
# The standard errors of SpatialExtremes 2.1-0. Those of `shape` rest on another estimate of H.
THEIR_ERRORS = {
    "BrownResnick": {"lengthscale": 7.7, "tail": 0.047, "loc": [7.4, 0.0099, 0.017]},
    "ExtremalT": {"lengthscale": 102, "shape": 0.068, "df": 0.94, "tail": 0.050},
}


@functools.cache
def swiss():
    path = data_file("swiss_rainfall_maxima.csv")
    return sk.read_csv(path, value="rain", x="x_km", y="y_km", replicate="year")


@functools.cache
def swiss_fit(name):
    return sk.fit(getattr(sk, name)(sk.PoweredExponential(), **TRENDS), swiss(), ALL, ["nugget"])


@pytest.mark.parametrize("name", THEIR_ERRORS)
def test_the_swiss_rows_of_the_reference(name):
    rows = json.loads((ROOT / "tests" / "reference" / "margin_fits.json").read_text())
    (row,), result = (row for row in rows if row["model"].startswith(name)), swiss_fit(name)
    assert result.converged and abs(result.loglik - row["loglik"]) < 0.01
    for each, value in row["params"].items():
        assert np.allclose(result.params[each], value, rtol=1e-3)
    errors = sk.godambe(result)
    assert errors.source == "47 replicates"
    for each, value in THEIR_ERRORS[name].items():
        assert np.allclose(errors.std_errors[each], value, rtol=0.25)


def test_margins_by_ranks_give_the_published_likelihood():
    model = sk.ExtremalT(sk.Matern(50.1976, 0.3713), df=1)
    result = sk.fit(model, swiss(), ALL, list(model.params), margins="ranks")
    assert -2 * result.loglik == pytest.approx(1_136_863, abs=1)


def test_return_levels_and_the_madogram_of_the_swiss_fit():
    result, sites = swiss_fit("BrownResnick"), swiss().sites[:3]
    errors, design = sk.godambe(result), np.c_[np.ones(3), sites.points]

    def level(vector):
        return stats.genextreme.isf(0.01, -vector[6], design @ vector[:3], design @ vector[3:6])

    at = np.concatenate([np.ravel(result.params[name]) for name in ("loc", "scale", "tail")])
    slopes = np.array([(level(at + e) - level(at - e)) / 2e-7 for e in 1e-7 * np.eye(7)])
    found = sk.return_levels(errors, 100, sites)
    assert np.allclose(found.mean, level(at))
    assert np.allclose(found.variance, np.diag(slopes.T @ errors.cov[:7, :7] @ slopes), rtol=1e-3)
    table = sk.madogram(result, 5)
    assert np.abs(table["extremal_coefficient"] - table["fitted"]).max() < 0.08
    assert np.array_equal(sk.plots.madogram(result, bins=5).lines[0].get_ydata(), table["fitted"])
    plt.close("all")


def test_a_trend_over_the_years_with_gaps_and_the_rival_copula(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng, years = np.random.default_rng(0), np.arange(1950, 2020)
    x, y = 10 * rng.random((2, 25))
    sites = sk.Sites(x=x, y=y, covariates={"year": np.tile(years[:, None], 25)})
    loc = sk.Linear("year", coefficients=[-170.0, 0.1])
    truth = sk.BrownResnick(sk.Exponential(5.0), loc=loc, scale=4.0, tail=0.1)
    values = sk.simulate(truth, sites, key=KEY).values
    rows = np.flatnonzero(rng.random(values.size) > 0.1)
    table = {
        "x": np.tile(x, 70),
        "y": np.tile(y, 70),
        "year": years.repeat(25),
        "z": values.ravel(),
    }
    pd.DataFrame(table).iloc[rows].to_csv("maxima.csv", index=False)

    options = "--value z --x x --y y --replicate year --vary loc=year --fix nugget=0"
    assert (
        main(shlex.split(f"fit maxima.csv {options} --model brown-resnick --errors --save f")) == 0
    )
    assert "Errors from 70 replicates" in capsys.readouterr().out
    result = sk.load("f")
    errors = sk.godambe(result)
    for name, error in errors.std_errors.items():
        assert np.all(np.abs(result.params[name] - truth.params[name]) < 3 * error)
    rival = sk.Copula(sk.Exponential(), sk.margins.GEV(loc=sk.Linear("year")))
    fits = {"rival": sk.fit(rival, result.data, result.pairs, ["nugget"]), "max-stable": result}
    assert sk.compare(fits).index[0] == "max-stable"

    pd.DataFrame({"x": [5.0, 5.0], "y": [5.0, 6.0], "year": [1950, 2020]}).to_csv(
        "at.csv", index=False
    )
    assert main(shlex.split("predict f --at at.csv --return-level 50 --out levels.csv")) == 0
    rise = pd.read_csv("levels.csv")["mean"].diff().iloc[1]
    assert rise == pytest.approx(70 * result.params["loc"][1])


DAYS = pd.date_range("2000-01-01", "2002-12-31")
DAILY = np.random.default_rng(0).gamma(1, size=(len(DAYS), 2))


def test_block_maxima_of_dated_replicates_and_of_dated_sites():
    frame = pd.DataFrame(DAILY, DAYS)
    sites = sk.Sites(x=[0, 1], covariates={"height": [5, 7], "wind": DAILY**2})
    yearly = sk.block_maxima(sk.Data(DAILY, sites, replicate_labels=DAYS.strftime("%Y-%m-%d")))
    assert yearly.replicate_labels == (2000, 2001, 2002)
    assert yearly.sites.covariate_names == ("height",)
    assert np.array_equal(yearly.values, frame.resample("YE").max())
    timed = sk.Data(DAILY.ravel(), sk.Sites(x=np.tile([0, 1], len(DAYS)), time=DAYS.repeat(2)))
    assert np.array_equal(sk.block_maxima(timed, "month").values, frame.resample("ME").max())


def test_a_season_across_the_new_year_and_blocks_that_are_short():
    data = sk.Data(DAILY, sk.Sites(x=[0, 1]), replicate_labels=DAYS)
    with pytest.warns(sk.InputWarning, match="Left out 4 maximum values"):
        winters = sk.block_maxima(data, months=[12, 1, 2])
    assert winters.replicate_labels == (2001, 2002)
    assert np.array_equal(winters.values[0], pd.DataFrame(DAILY, DAYS)["2000-12":"2001-02"].max())
    with pytest.raises(sk.InputError, match="needs dates"):
        sk.block_maxima(sk.Data(DAILY, sk.Sites(x=[0, 1])))
