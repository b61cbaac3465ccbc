"""`auto` on simulated fields whose best model is known, and `jaxsk map`."""

import html.parser
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from scipy import stats

import jaxsk as sk
from jaxsk import margins
from jaxsk.cli import main
from jaxsk.selection.candidates import Candidates, read_kind
from jaxsk.selection.sample import sample_of

KEY, N = jax.random.key(0), 300
X, Y, C = np.random.default_rng(0).random((3, N + 1000))
SITES = sk.Sites(x=X, y=Y)


def halves(data):
    return data.at(slice(N)), data.at(slice(N, None))


@pytest.fixture(scope="module")
def skewed():
    latent = sk.Anisotropic(sk.Exponential(0.25), angle=60, ratio=5)
    truth = sk.Copula(latent, margins.LogNormal(scale=0.8), beta=[1.5], nugget=0.05)
    train, test = halves(sk.simulate(truth, sk.Sites(x=X, y=Y, covariates={"c": C}), key=KEY))
    return truth, train, test, sk.auto(train, key=KEY)


def test_it_finds_the_margin_the_covariate_and_the_direction(skewed):
    truth, train, test, chosen = skewed
    assert chosen.kind == "positive" and isinstance(chosen.result.model.margin, margins.LogNormal)
    assert chosen.result.params["angle"] == pytest.approx(60, abs=8) and chosen.uses_covariates
    assert chosen.table["weight"].sum() == pytest.approx(1)
    prediction = chosen.predict(test.sites)
    ours, best = (sk.scores(p, test) for p in (prediction, sk.predict(truth, train, test.sites)))
    assert ours["crps"] < 1.03 * best["crps"] and 0.86 < ours["coverage90"] < 0.94
    assert np.all(prediction.cdf(-1e-12) == 0)
    np.testing.assert_allclose(prediction.cdf(prediction.quantile(0.05)), 0.05, rtol=1e-6)
    assert np.all(chosen.predict(test.sites, noise=False).sd <= prediction.sd)
    assert "log-normal distribution" in " ".join(str(chosen.summary()).split())


def test_a_saved_choice_predicts_the_same(skewed, tmp_path):
    _, _, test, chosen = skewed
    sk.save(chosen, tmp_path / "auto.jaxsk")
    again = sk.load(tmp_path / "auto.jaxsk")
    assert str(again.summary()) == str(chosen.summary())
    ours, theirs = (each.predict(test.sites[:20]) for each in (again, chosen))
    pd.testing.assert_frame_equal(ours.to_frame([0.9]), theirs.to_frame([0.9]))


def test_a_plain_field_keeps_the_plain_model_and_white_noise_is_called_so():
    train, _ = halves(sk.simulate(sk.Gaussian(sk.Exponential(0.1), nugget=0.2), SITES, key=KEY))
    chosen = sk.auto(train)
    assert chosen.rows[0][:3] == ("Gaussian", "constant", "exponential")
    assert chosen.calibrations[0][1:4] == (1.0, 1.0, 0)
    with pytest.warns(sk.InputWarning, match="next to nothing"):
        sk.auto(train.with_values(np.random.default_rng(0).normal(size=N)))
    with pytest.warns(sk.InputWarning, match="value 500 lies far beyond"):
        sk.auto(sk.Data(np.r_[500, train.values[:29]], SITES[:30]))


def test_intervals_follow_a_roughness_that_varies():
    g = sk.simulate(sk.Gaussian(sk.Exponential(0.3), nugget=0.02), SITES, key=KEY).values
    smooth = 8 * np.sin(4 * Y)
    train, test = halves(sk.Data(smooth + g * np.where(X > 0.5, 3.0, 0.5), SITES))
    chosen = sk.auto(train)
    prediction = chosen.predict(test.sites)
    stationary = sk.fit(sk.Gaussian(sk.Exponential()), train, likelihood="vecchia")
    ours, even = (sk.scores(p, test) for p in (prediction, stationary.predict(test.sites)))
    assert "linearly varying" in chosen.table["correlation"][0]
    calm, rough = X[N:] < 0.35, X[N:] > 0.65
    assert prediction.sd[rough].mean() > 3 * prediction.sd[calm].mean()
    assert ours["crps"] < 0.95 * even["crps"]
    assert np.mean(np.abs(ours["pit"][rough] - 0.5) < 0.45) == pytest.approx(0.9, abs=0.04)
    z, one = np.linspace(-60, 60, 6001), chosen.predict(test.sites[:1])
    density = np.exp(one.logpdf(z))[:, 0]
    assert np.trapezoid(density, z) == pytest.approx(1, abs=1e-4)
    assert np.trapezoid(density * (z - one.mean) ** 2, z) == pytest.approx(one.variance[0], 1e-3)


def test_fifteen_sites_get_wider_intervals_than_known_parameters_give():
    shares = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        sites = sk.Sites(x=rng.random(65), y=rng.random(65))
        data = sk.simulate(
            sk.Gaussian(sk.Exponential(0.2), nugget=0.1), sites, key=jax.random.key(seed)
        )
        with warnings.catch_warnings(action="ignore"):
            prediction = sk.auto(data.at(slice(15)), kind="real").predict(sites[15:])
        shares.append(sk.scores(prediction, data.at(slice(15, None)))["coverage90"])
    assert abs(np.mean(shares) - 0.9) < 3 * stats.sem(shares)


def test_large_data_choose_on_a_sample_and_fit_all(monkeypatch):
    monkeypatch.setitem(sk.auto.__globals__, "_SAMPLE", 300)
    data = sk.simulate(sk.Gaussian(sk.Exponential(0.05), nugget=0.2), SITES, key=KEY)
    chosen = sk.auto(data, key=KEY)
    assert chosen.scores["n"] <= 300 and chosen.result.data.n_observed == len(SITES)
    assert chosen.result.params["lengthscale"] == pytest.approx(0.05, rel=0.35)


def test_a_sample_keeps_rare_classes_and_rare_values():
    x, row = np.arange(50_000.0), np.arange(50_000)
    soil = np.where(row == 7, "clay", np.where(row % 2, "peat", "sand"))
    data = sk.Data(1.0 * (row == 30_000), sk.Sites(x=x, covariates={"soil": soil}))
    sample = sample_of(data, 500, np.random.default_rng(0))
    assert len(sample.sites) < 510 and {7.0, 30_000.0} <= set(sample.sites.coordinates["x"])


def test_counts_get_a_margin_of_counts():
    truth = sk.Copula(sk.Exponential(0.3), margins.NegativeBinomial(loc=2.0, concentration=1.5))
    line = sk.Sites(x=10 * X[:190])
    data = sk.simulate(truth, line, key=KEY)
    chosen = sk.auto(data.at(slice(90)))
    assert chosen.rows[0][0] == "negative binomial"
    prediction = chosen.predict(line[90:])
    high = prediction.quantile(0.9)
    assert np.all(
        (prediction.cdf(high) >= 0.9) & (prediction.cdf(high - 1) < 0.9) & (high % 1 == 0)
    )
    assert sk.scores(prediction, data.at(slice(90, None)))["coverage90"] > 0.8


@pytest.mark.parametrize(
    ("values", "exposure", "first", "absent"),
    [
        (C - 0.5, None, "Gaussian", "gamma"),
        (np.exp(5 * C), None, "log-normal", "Gaussian"),
        (np.round(100 + 900 * C), None, "log-normal", "Poisson"),
        (C, None, "beta", "gamma"),
        (np.maximum(C - 0.2, 0), None, "zero-inflated beta", "Box-Cox"),
        (np.maximum(9 * C - 2, 0), None, "zero-inflated gamma", "gamma"),
        (np.round(C), None, "binomial", "Poisson"),
        (np.round(9 * C), None, "Poisson", "binomial"),
        (np.round(9 * C), 9, "binomial", "negative binomial"),
        (np.round(9 * C), 2.5, "Poisson", "binomial"),
    ],
)
def test_the_kind_of_values_decides_the_margins(values, exposure, first, absent):
    data = sk.Data(values, sk.Sites(x=X, exposure=exposure))
    names = Candidates(data, read_kind(data, None)).margins
    assert names[0] == first and absent not in names


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (sk.Data(C[:5], SITES[:5]), {}, "takes 8"),
        (sk.Data(np.c_[X, Y], SITES, ["a", "b"]), {}, "one variable"),
        (sk.Data(0 * C, SITES), {}, "equal"),
        (sk.Data(C - 0.5, SITES), {"kind": "positive"}, "outside its support"),
        (sk.Data(C, SITES), {"kind": "posative"}, "Did you mean 'positive'"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(sk.InputError, match=message):
        sk.auto(data, **options)


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_one_command_writes_the_map_and_a_page_that_keeps_names_as_text(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    name, other = "<script>alert(1)</script>$x_$", "<b>&amp;"
    z = sk.simulate(sk.Gaussian(sk.Exponential(0.3), nugget=0.05), SITES[:35], key=KEY).values
    pd.DataFrame({other: 4e5 + 1e3 * X[:35], "y": 5e6 + 500 * Y[:35], name: z}).to_csv("f.csv")
    columns = ["--value", name, "--x", other, "--y", "y", "--crs", "EPSG:32633"]
    assert main(["map", "f.csv", *columns, "--out", "f.csv"]) == 2
    assert main(["map", "f.csv", *columns, "--out", "m.tif", "--save", "m.jaxsk"]) == 0
    assert "predicted from the others" in capsys.readouterr().out
    with rasterio.open("m.tif") as file:
        assert file.crs.to_epsg() == 32633 and file.res[0] == pytest.approx(file.res[1], rel=0.03)
        assert file.descriptions[:5] == ("mean", "variance", "sd", "quantile_0.05", "quantile_0.95")
        assert file.descriptions[5].startswith("exceedance_")
        assert np.ptp(file.read(1)) > 0.7 * np.ptp(z)
    page = Page((tmp_path / "m.html").read_text(encoding="utf-8"))
    assert not {"script", "b"} & set(page.tags) and name in page.text
    assert len(page.sources) == 9 and all(s.startswith("data:image/png") for s in page.sources)
    assert main(["predict", "m.jaxsk", "--grid", "3", "--no-noise", "--out", "p.csv"]) == 0
    assert main(["validate", "m.jaxsk"]) == 0


def test_longitudes_get_their_anisotropy_on_a_projection():
    latent = sk.Anisotropic(sk.Exponential(2.0), angle=60, ratio=6)
    z = sk.simulate(sk.Gaussian(latent, nugget=0.05), SITES[:N], key=KEY).values
    sites = sk.Sites(lon=179.5 + X[:N], lat=Y[:N])
    chosen = sk.auto(sk.Data(z, sites))
    assert chosen.result.params["angle"] == pytest.approx(60, abs=10)
    planar = sk.predict(sk.Gaussian(latent, nugget=0.05), sk.Data(z, SITES[:N]), SITES[:N])
    assert np.corrcoef(chosen.predict(sites).mean, planar.mean)[0, 1] > 0.98
    whole = sk.predict_blocks(chosen, shapely.box(179.5, 0, 180.5, 1), key=KEY)
    assert whole.mean[0] == pytest.approx(chosen.predict(sk.grid(sites, 20)).mean.mean(), abs=0.05)
